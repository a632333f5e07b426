"""How a comparison of models is shown. The tables follow Tables 3 and 4 of Saidane (2023)."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...analysis import Result
from ...backtest.battery import ES_TESTS, TESTS, VAR_TESTS, Battery
from ...backtest.comparison import CONFIDENCE_SET_SIZE, ModelRecord
from ...backtest.verdict import RULE, judge
from ...credit.forecasting import Backtestable
from ...formats import level_key, level_label, number
from ...numerics.arrays import Floats
from ..blocks import MUTED, PRIMARY, Chart, Headline, Section, Table, Verdict
from .backtest import draw_breaches, label_periods, p_text, starred

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...backtest.analysis import ComparisonResult

_SHORT = {"mcneil_frey": "McF", "nolde_ziegel": "NZ", "bayer_dimitriadis": "BD", "acerbi_szekely": "AS"}
_SHORT |= {name: name.upper()[:3] for name in VAR_TESTS} | {"excess": "EX"}
_MOST_LINES, _MOST_PAIRS = 8, 6


def section(result: ComparisonResult, first: str | None = None) -> Section:
    """`first` is the model to lead with, if the study uses it."""
    used = sorted((result.chosen, *result.also_used), key=lambda name: name != first)
    blocks: list[Table | Chart | Verdict] = [verdict_on(result, name) for name in used]
    blocks += [_var_table(result), _es_table(result), _overall_table(result)]
    if len(result.ranking.mean_quantile_loss) > 1:
        blocks.append(_ranking_table(result))
    tested = {name: record for name, record in result.models.items() if record.batteries}
    blocks.append(Chart("Losses against VaR", partial(_draw_losses, tested), height=0.5 + 1.7 * len(tested)))
    for name, record in tested.items():
        groups = _grouped(record.parameters)
        observed, implied = groups.pop("observed correlation", {}), groups.pop("correlation", {})
        if groups:
            draw = partial(_draw_parameters, groups, record)
            note = f"Only the first {_MOST_LINES} are drawn." * (max(map(len, groups.values())) > _MOST_LINES)
            blocks.append(
                Chart(f"Rolling parameters: {name}", draw, note, 0.4 + 1.5 * len(groups), detail=True)
            )
        if implied and name == result.chosen:
            note = "Between segments' default counts in each window, for the most correlated pairs."
            draw = partial(_draw_correlations, implied, observed, record)
            height = 2.4 if len(implied) <= 3 else 4.0
            blocks.append(Chart(f"Rolling default correlations: {name}", draw, note, height, detail=True))
    blocks.append(_asymptotic_table(result))
    failures = [
        [name, ", ".join(period for period, cause in record.failures.items() if cause == why), why]
        for name, record in result.models.items()
        for why in dict.fromkeys(record.failures.values())
    ]
    if failures:
        blocks.append(
            Table("Windows without a forecast", ["Model", "Periods", "Cause"], failures, detail=True)
        )
    assumptions = [
        f"Each model is refitted to the last {result.window} periods and forecasts the next one's defaults. "
        "The test is of default counts, not of a portfolio's exposures or LGDs.",
        "A breach is a count strictly above the VaR. Breaches due, the traffic light and finite-sample "
        "p-values use each forecast's own chance of that, which for counts is below 1 - level.",
        RULE + " The overall verdict divides the 5% among the levels too.",
    ]
    return Section("Backtest", _headlines(result, used), blocks, result.warnings, assumptions)


def led_by_capital(results: Mapping[str, Result]) -> dict[str, Section]:
    from ...backtest.analysis import ComparisonResult
    from ...portfolio.result import CapitalResult

    backtest, capital = results["backtest"], results["capital"]
    fit = results.get(capital.model) if isinstance(capital, CapitalResult) else None
    if isinstance(backtest, ComparisonResult) and isinstance(fit, Backtestable):
        return {"backtest": section(backtest, fit.chosen_forecaster)}
    return {}


def _headlines(result: ComparisonResult, used: Sequence[str]) -> list[Headline]:
    headlines, losses = [], result.ranking.mean_quantile_loss
    for name in (each for each in used if result.models[each].batteries):
        battery = result.models[name].batteries[-1]
        sample = battery.sample
        headlines.append(
            Headline(
                f"Breaches at {level_label(sample.level)}" + f", {name}" * (len(used) > 1),
                f"{sample.breaches:,}",
                f"{name}: {len(sample):,} forecasts, {number(battery.expected_breaches, 2)} due",
                f"{name}.{level_key(sample.level)}.breaches",
            )
        )
    if len(losses) > 1:
        best = min(losses, key=losses.__getitem__)
        note = f"a mean of {number(losses[best])}"
        note += f"; without {' and '.join(apart)}" if (apart := _unranked(result)) else ""
        headlines.append(Headline("Lowest quantile loss", best, note))
    else:
        headlines += [Headline("Mean quantile loss", number(loss), name) for name, loss in losses.items()]
    return headlines


def _unranked(result: ComparisonResult) -> list[str]:
    tested = [name for name, record in result.models.items() if record.batteries]
    return [name for name in tested if name not in result.ranking.mean_quantile_loss]


def verdict_on(result: ComparisonResult, model: str) -> Verdict:
    record, ranking, subject = result.models[model], result.ranking, f"The {model} model"
    if not record.batteries:
        return Verdict(f"{subject} could not be fitted in any window, so it is untested.", "bad")
    ending = f" {len(record.failures)} of its windows could not be fitted." if record.failures else ""
    losses = ranking.mean_quantile_loss
    if len(losses) > 1 and model == result.chosen:
        best = min(losses, key=losses.__getitem__)
        worse = [name for name, value in ranking.p_values.items() if value < CONFIDENCE_SET_SIZE]
        clearly = f"clearly ahead of {' and '.join(worse)}" if worse else "but not by a clear margin"
        ending += f" The forecaster named '{best}' has the lowest quantile loss, {clearly}."
    overall, alone = (
        judge(*record.batteries),
        {level_label(b.sample.level): judge(b) for b in record.batteries},
    )
    if overall.status == "rejected":
        failed = ", ".join(map(level_label, overall.levels))
        return Verdict(
            f"{subject} fails the backtest at {failed}: {'; '.join(overall.faults)}.{ending}", "bad"
        )
    count = f"{len(record.periods):,} forecast{'' if len(record.periods) == 1 else 's'}"
    if doubts := [level for level, finding in alone.items() if finding.status == "rejected"]:
        return Verdict(
            f"{subject} is not rejected overall on {count}, but is doubtful at {', '.join(doubts)}.{ending}"
        )
    if overall.status == "too short":
        return Verdict(
            f"{subject} is not rejected, but with {count} the sample is too short to tell: a doubled breach "
            f"rate would be caught {overall.power:.0%} of the time.{ending}"
        )
    short = [level for level, finding in alone.items() if finding.status == "too short"]
    caveat = f", though the sample is too short to tell at {', '.join(short)}" if short else ""
    return Verdict(
        f"{subject} passes the backtest on {count}{caveat}.{ending}", "neutral" if record.failures else "good"
    )


def _by_level(result: ComparisonResult) -> Iterator[tuple[list[str], int, Battery]]:
    """Each row's first two cells, its level's position, and its battery."""
    tested = [(name, record) for name, record in result.models.items() if record.batteries]
    for index, level in enumerate(result.levels):
        for row, (name, record) in enumerate(tested):
            yield ["" if row else level_label(level), name], index, record.batteries[index]


def _var_table(result: ComparisonResult) -> Table:
    rows, sets = [], result.ranking.p_values_by_level
    for start, index, battery in _by_level(result):
        kept = bool(sets) and sets[index].get(start[1], 0.0) >= CONFIDENCE_SET_SIZE
        counts = [f"{battery.sample.breaches:,}", number(battery.expected_breaches, 2)]
        loss = number(battery.quantile_loss, 3) + ("+" if kept else "")
        tests = [starred(battery.tests[name]) for name in VAR_TESTS]
        rows.append([*start, *counts, *tests, loss, battery.traffic_light.zone])
    header = ["VaR", "Model", "Hits", "Due", *(_SHORT[name] for name in VAR_TESTS), "AQL", "Light"]
    note = (
        "Finite-sample p-values: * rejected at 5%, - undefined on this sample. DUR is the duration test, "
        "AQL the average quantile loss; + marks the 90% model confidence set. A verdict shares the 5% "
        "among all tests and levels, so a star alone need not reject a model."
    )
    if apart := _unranked(result):
        note += f" The AQL of {' and '.join(apart)} is on other data, and cannot be set against the rest."
    return Table("VaR backtests", header, rows, note)


def _es_table(result: ComparisonResult) -> Table:
    rows = [
        [
            *start,
            *(starred(battery.tests[name]) for name in ES_TESTS),
            number(battery.fz0_loss),
            judge(battery).status,
        ]
        for start, _, battery in _by_level(result)
    ]
    header = ["ES", "Model", *(_SHORT[name] for name in ES_TESTS), "FZ0 loss", "VaR and ES"]
    return Table("ES backtests", header, rows, ", ".join(ES_TESTS.values()) + ".")


def _overall_table(result: ComparisonResult) -> Table:
    findings = {name: judge(*record.batteries) for name, record in result.models.items() if record.batteries}
    rows = [[name, f.status, f"{f.size:.1%}", f"{f.power:.0%}"] for name, f in findings.items()]
    note = (
        "Size is how often this verdict rejects a right model; power, one breached twice as often as it says."
    )
    return Table("Verdict over all levels", ["Model", "Verdict", "Size", "Power"], rows, note)


def _asymptotic_table(result: ComparisonResult) -> Table:
    names = [name for name in TESTS if name not in ("acerbi_szekely", "excess")]
    rows = [[*start, *(p_text(b.tests[name].p_value) for name in names)] for start, _, b in _by_level(result)]
    note = "These take the chance of a breach to be 1 - level, and are unreliable in short samples."
    return Table(
        "Asymptotic p-values", ["Level", "Model", *(_SHORT[n] for n in names)], rows, note, detail=True
    )


def _ranking_table(result: ComparisonResult) -> Table:
    ranking = result.ranking
    rows = [
        [name, number(loss), p_text(ranking.p_values.get(name))]
        for name, loss in sorted(ranking.mean_quantile_loss.items(), key=lambda item: item[1])
    ]
    note = (
        f"Over all levels and {ranking.periods:,} periods. A p-value below 0.1 marks a clearly worse model."
    )
    return Table("Ranking", ["Model", "Mean quantile loss", "Confidence set p"], rows, note)


def _grouped(parameters: Mapping[str, Floats]) -> dict[str, dict[str, Floats]]:
    """A parameter named "loading: retail" is the line "retail" in the panel "loading"."""
    groups: dict[str, dict[str, Floats]] = {}
    for name, values in parameters.items():
        panel, _, line = name.partition(": ")
        groups.setdefault(panel, {})[line] = values
    return groups


def _draw_losses(records: Mapping[str, ModelRecord], figure: Figure) -> None:
    shared = len({record.periods for record in records.values()}) == 1
    panels = figure.subplots(len(records), sharex=shared, sharey=shared, squeeze=False)[:, 0]
    for axes, (name, record) in zip(panels, records.items(), strict=True):
        draw_breaches(axes, record.batteries[-1].sample, legend=axes is panels[0])
        axes.set_ylabel(f"{name}: defaults")


def _draw_parameters(groups: Mapping[str, Mapping[str, Floats]], record: ModelRecord, figure: Figure) -> None:
    panels, named = figure.subplots(len(groups), sharex=True, squeeze=False)[:, 0], False
    for axes, (panel, lines) in zip(panels, groups.items(), strict=True):
        shown = [*lines][:_MOST_LINES]
        drawn = [
            axes.plot(lines[name], linewidth=1.1, marker="." * (len(record.periods) < 20))[0]
            for name in shown
        ]
        axes.set_ylabel(textwrap.fill(panel, 16))
        if any(shown) and not named:
            figure.legend(drawn, [name[:24] for name in shown], loc="outside right upper", frameon=False)
            named = True
    label_periods(panels[-1], record.periods, most=7)


def _draw_correlations(
    implied: Mapping[str, Floats], observed: Mapping[str, Floats], record: ModelRecord, figure: Figure
) -> None:
    pairs = sorted(implied, key=lambda pair: -np.nan_to_num(implied[pair]).mean())[:_MOST_PAIRS]
    columns, first = min(len(pairs), 3), None
    for place, pair in enumerate(pairs, start=1):
        axes = figure.add_subplot(-(-len(pairs) // columns), columns, place, sharey=first)
        if pair in observed:
            axes.plot(observed[pair], color=MUTED, linewidth=1, label="Observed")
        axes.plot(implied[pair], color=PRIMARY, linewidth=1.3, label="Model")
        axes.set_title(" / ".join(name[:19] for name in pair.split(" / ")), fontsize=8.5)
        label_periods(axes, record.periods, most=3)
        if first is None:
            first = axes
            axes.legend(frameon=False)
