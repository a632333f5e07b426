"""The report section of `[backtest_pd]`."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...backtest.ratings.analysis import Cohort, Group, PdBacktestResult
from ...formats import level_label, number, percent
from ..blocks import ACCENT, PRIMARY, Chart, Headline, Section, Table, Verdict
from .backtest import label_periods, p_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def section(result: PdBacktestResult) -> Section:
    pooled, settings = result.pooled, result.settings
    whole, fit = pooled.portfolio, pooled.hosmer_lemeshow
    seen = f"{whole.defaults:,} of {whole.obligors:,}" + (f"; PD {percent(whole.pd)}" if fit else "")
    headlines = [
        Headline("Default rate", percent(whole.defaults / whole.obligors), seen, "default_rate"),
        Headline("AUC", number(pooled.auc, 3), f"standard error {number(pooled.auc_se, 2)}", "auc"),
    ]
    blocks: list[Table | Chart | Verdict] = []
    if fit:
        note = f"{p_text(fit.p_value_exact)} at this sample size; independent defaults"
        headlines.append(Headline("Hosmer-Lemeshow p", p_text(fit.p_value), note, "hosmer_lemeshow"))
        blocks.append(_calibration(pooled, "The PDs", settings.asset_correlation))
        for label, latest in [*result.periods.items()][-1:]:
            blocks.append(_calibration(latest, f"In {label} alone, the PDs", settings.asset_correlation))
    if pooled.auc is not None and pooled.auc_se is not None and pooled.auc - 1.645 * pooled.auc_se <= 0.5:
        blocks.append(Verdict("The grades are not shown to rank borrowers better than chance.", "bad"))
    if fit:
        rows = [[name, *_tests(group)] for name, group in (*pooled.grades.items(), ("All", whole))]
        header = ["Grade", "PD", "Default rate", "Jeffreys", "Binomial", "Jeffreys, corr.", "Binomial, corr."]
        blocks.append(
            Table("Is the PD too low?", header, rows, "One-sided p-values; corr. with correlation.")
        )
    blocks += [_bounds(result), Chart("Default rates by grade", partial(_draw, pooled))]
    if result.periods:
        blocks.append(_periods(result))
    assumptions = [
        f"Correlated tests and bounds take one factor with an asset correlation of "
        f"{percent(settings.asset_correlation, 0)}, drawn afresh in each period.",
        "The verdict shares 5% among the binomial tests of the grades and of their total.",
    ]
    return Section("PD backtest", headlines, blocks, result.warnings, assumptions)


def _calibration(cohort: Cohort, subject: str, correlation: float) -> Verdict:
    allowing = f"an asset correlation of {percent(correlation, 0)}"
    if failed := cohort.too_low(correlated=True):
        return Verdict(f"{subject} are too low for {_joined(failed)}, even with {allowing}.", "bad")
    if failed := cohort.too_low(correlated=False):
        return Verdict(
            f"{subject} are too low for {_joined(failed)} if defaults are independent, though bad luck "
            f"could explain it with {allowing}."
        )
    if cohort.hosmer_lemeshow and cohort.hosmer_lemeshow.p_value_exact <= 0.05:
        return Verdict(f"{subject} are not shown to be too low, but fail the two-sided Hosmer-Lemeshow test.")
    return Verdict(f"{subject} are not shown to be too low in any grade.", "good")


def _joined(names: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _tests(group: Group) -> list[str]:
    tests = group.tests
    assert tests is not None
    values = (tests.jeffreys, tests.binomial, tests.jeffreys_correlated, tests.binomial_correlated)
    return [percent(group.pd), percent(group.defaults / group.obligors), *map(p_text, values)]


def _bounds(result: PdBacktestResult) -> Table:
    rows = [
        [name, f"{group.obligors:,}", f"{group.defaults:,}", *map(percent, result.bounds[name])]
        for name, group in result.pooled.grades.items()
    ]
    note = (
        f"Pluto-Tasche bounds at {level_label(result.settings.confidence)} pool each grade with all worse "
        "ones. They are meant for portfolios with few defaults."
    )
    return Table(
        "Grades, best first", ["Grade", "Obligors", "Defaults", "PD at most", "With corr."], rows, note
    )


def _periods(result: PdBacktestResult) -> Table:
    rows = []
    for label, cohort in result.periods.items():
        change, whole = result.changes.get(label), cohort.portfolio
        moves = change.moves if change else None
        since = [f"{change.psi:.3f}", p_text(change.auc_fall)] if change else ["-", "-"]
        counts = [f"{whole.obligors:,}", percent(whole.defaults / whole.obligors), number(cohort.auc, 3)]
        rows.append(
            [label, *counts, *since, percent(moves.unchanged if moves else None, 0), cohort.verdict or "-"]
        )
    header = ["Period", "Obligors", "Default rate", "AUC", "PSI", "AUC fell, p", "Same grade", "PDs"]
    note = (
        "Changes are since the period before. A population stability index (PSI) above 0.25 is a large shift."
    )
    return Table("By period", header, rows, note).without_blank_columns()


def _draw(cohort: Cohort, figure: Figure) -> None:
    axes, groups = figure.add_subplot(), cohort.grades.values()
    places = np.arange(len(groups))
    axes.bar(
        places, [100 * group.defaults / group.obligors for group in groups], color=PRIMARY, label="Observed"
    )
    if cohort.portfolio.pd is not None:
        axes.plot(places, [100 * (group.pd or 0.0) for group in groups], "o", color=ACCENT, label="PD")
    label_periods(axes, [name[:12] for name in cohort.grades], most=15)
    axes.set_ylabel("Default rate, %")
    axes.legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, frameon=False)
