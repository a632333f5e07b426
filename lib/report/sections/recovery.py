"""The report section of `[recovery]`."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...formats import number, percent
from ...io.periods import period_label
from ...recovery.workouts.checks import REINFORCEMENTS, Check, Checks, endings, incidence
from ...recovery.workouts.law import WorkoutLaw
from ...recovery.workouts.model import RecoveryModel
from ..blocks import ACCENT, PRIMARY, Chart, Headline, Section, Table, Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...recovery.workouts.analysis import RecoveryResult

_LAW_HEADER = ["Median months", "90% within", "Mean recovery", "Full recovery", "LGD"]


def section(result: RecoveryResult) -> Section:
    model, law, settings = result.model, result.law, result.model.settings
    fitted = model.fitted.frame
    headlines = [
        Headline(
            "Mean recovery", percent(law.mean_recovery, 1), "of the exposure at default", "mean_recovery"
        ),
        Headline(
            "Median workout",
            f"{law.median_months} months",
            f"{fitted.height:,} workouts, {(~fitted['closed']).sum():,} censored",
            "median_months",
        ),
        Headline(
            "Mean LGD",
            percent(law.mean_lgd, 1),
            f"discounted at {percent(settings.discount_rate, 1)}",
            "mean_lgd",
        ),
    ]
    rows = [[name, number(len(w)), *_law_cells(model.predict(name))] for name, w in model.classes.items()]
    blocks: list[Table | Chart | Verdict | str] = [
        Chart("The next default", partial(_draw, model, law), "Observed figures allow for censoring."),
        Table("The next default, by class", ["Class", "Workouts", *_LAW_HEADER], rows),
    ]
    if result.under_way:
        title = (
            f"A workout open after {settings.elapsed} months, with {percent(settings.recovered, 0)} recovered"
        )
        rows = [[name, *_law_cells(each)] for name, each in result.under_way.items()]
        blocks.append(Table(title, ["Class", *_LAW_HEADER], rows, "Months count from the default."))
    prior = "an expert's" if settings.expert else f"the {settings.prior}"
    assumptions = [
        f"Workouts within a class are exchangeable. The urns start from {prior} prior at strength "
        f"{settings.strength:g}, with reinforcement {settings.reinforcement:g}.",
        "Recoveries are net of costs and lie between 0 and 100%.",
        "That a workout is censored says nothing of how it will end.",
    ]
    blocks += _check_blocks(result.checks, model.recipe.scale.labels)
    return Section("Recovery", headlines, blocks, result.warnings, assumptions)


def _law_cells(law: WorkoutLaw) -> list[str]:
    rates = (law.mean_recovery, float(law.levels[-1]), law.mean_lgd)
    return [str(law.median_months), str(law.months_quantile(0.9)), *(percent(rate, 1) for rate in rates)]


def _check_blocks(checks: Checks, labels: list[str]) -> list[Table | Verdict]:
    blocks: list[Table | Verdict] = []
    where = "in sample"
    if checks.in_sample:
        blocks.append(_check_table("In sample", checks.in_sample, labels, detail=bool(checks.out_of_sample)))
    if checks.validation_from is not None:
        where, month = "out of sample", period_label(checks.validation_from, "month")
        blocks.append(_check_table(f"Out of sample: loans from {month}", checks.out_of_sample, labels))
        if checks.fails_out_of_sample:
            text = f"Loans from {month} do not recover like the earlier ones. {_worst(checks.out_of_sample)}"
            blocks.append(Verdict(text, "bad"))
    if checks.priors:
        rows = [
            [prior, *(f"{c.months_p_value:.3f} / {c.level_p_value:.3f}" for c in row)]
            for prior, row in checks.priors.items()
        ]
        header = ["Prior", *(f"r = {reinforcement:g}" for reinforcement in REINFORCEMENTS)]
        note = f"P-values for months / level, {where}, with the classes pooled."
        blocks.append(Table("Other priors and reinforcements", header, rows, note, detail=True))
    return blocks


def _worst(checks: dict[str, Check]) -> str:
    name, c = min(checks.items(), key=lambda item: min(item[1].months_p_value, item[1].level_p_value))
    subject = "They" if len(checks) == 1 else f"Those of class {name}"
    if c.level_p_value <= c.months_p_value:
        what, distance = f"recover {'more' if c.level_gap > 0 else 'less'}", c.level_distance
    else:
        what, distance = "take another time to close", c.months_distance
    return (
        f"{subject} {what}: the two distributions are up to {100 * distance:.0f} points apart. "
        "The fitted law blends both."
    )


def _check_table(title: str, checks: dict[str, Check], labels: list[str], detail: bool = False) -> Table:
    rows = [
        [
            *(name, number(c.workouts), str(c.median_months), number(c.observed_median_months)),
            f"{c.months_p_value:.3f}",
            labels[c.median_level],
            "-" if c.observed_median_level is None else labels[c.observed_median_level],
            f"{c.level_p_value:.3f}",
        ]
        for name, c in checks.items()
    ]
    header = ["Class", "Workouts", "Median months", "Observed", "p", "Median recovery", "Observed", "p"]
    return Table(
        title, header, rows, "p is of the Kolmogorov-Smirnov test of the whole distribution.", detail
    )


def _draw(model: RecoveryModel, law: WorkoutLaw, figure: Figure) -> None:
    left, right = figure.subplots(1, 2)
    scale, fitted = model.recipe.scale, model.fitted
    observed = 100 * incidence(endings(fitted, scale, int(fitted.frame["months"].to_numpy().max()) + 1))
    for closing, style in (
        (100 * law.months, {"color": PRIMARY, "label": "Predicted"}),
        (observed.sum(axis=1), {"color": ACCENT, "label": "Observed", "linestyle": ":"}),
    ):
        left.step(np.arange(len(closing)), 100 - closing.cumsum(), where="post", **style)
    left.set(xlabel="Months since default", ylabel="Still open, %", xlim=(0, law.months_quantile(0.995) + 1))
    left.legend()
    levels = np.arange(len(scale))
    right.bar(levels, 100 * law.levels, color=PRIMARY)
    right.plot(levels, observed.sum(axis=0), "o", color=ACCENT, markersize=4)
    every = 1 + len(levels) // 15
    right.set_xticks(levels[::every], scale.labels[::every], rotation=45, ha="right", rotation_mode="anchor")
    right.set(xlabel="Final recovery", ylabel="Workouts, %")
