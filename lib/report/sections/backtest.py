"""How the backtest of one series is shown."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...backtest.battery import TESTS, Battery
from ...backtest.sample import Outcome, Sample
from ...backtest.single import BacktestResult
from ...backtest.verdict import RULE, Finding, fails_alone, judge
from ...formats import amount, level_label, number
from ..blocks import ACCENT, ALERT, MUTED, PRIMARY, Chart, Headline, Section, Table, Verdict

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def section(result: BacktestResult) -> Section:
    battery = result.battery
    sample, light = battery.sample, battery.traffic_light
    due = f"in {len(sample):,} periods, {number(battery.expected_breaches, 2)} due"
    headlines = [
        Headline(f"Breaches at {level_label(sample.level)}", f"{sample.breaches:,}", due, "breaches"),
        Headline("Traffic light", light.zone, f"cumulative probability {light.probability:.2%}"),
        Headline("Quantile loss", number(battery.quantile_loss), "lower is better", "quantile_loss"),
    ]
    if battery.fz0_loss is not None:
        headlines.append(Headline("FZ0 loss", number(battery.fz0_loss), "VaR and ES jointly", "fz0_loss"))
    rows = [
        [
            TESTS[name],
            number(test.statistic),
            number(test.df),
            p_text(test.p_value),
            starred(test),
            test.reason or test.method or "",
        ]
        for name, test in battery.tests.items()
    ]
    header = ["Test", "Statistic", "df", "Asymptotic p", "Finite-sample p", "How, or why not"]
    return Section(
        "Backtest",
        headlines,
        [
            verdict_on(battery),
            Table(
                "Tests", header, rows, "* rejected at 5%. In a short sample, trust the finite-sample p-value."
            ),
            reliability(judge(battery)),
            Chart("Losses against VaR", lambda figure: draw_breaches(figure.add_subplot(), sample)),
        ],
        result.warnings,
        [
            "A breach is a loss strictly above the VaR.",
            RULE,
            "Simulated p-values of VQ and the ES tests take losses beyond the VaR to be generalised Pareto.",
        ],
    )


def p_text(value: float | None) -> str:
    return "-" if value is None else "<0.001" if value < 0.001 else f"{value:.3f}"


def starred(test: Outcome) -> str:
    return p_text(test.p_value_exact) + ("*" if fails_alone(test) else "")


def label_periods(axes: Axes, labels: Sequence[str], most: int = 9) -> None:
    """Name some of the positions 0, 1, 2, ... on the horizontal axis."""
    ticks = range(0, len(labels), -(-len(labels) // most))
    axes.set_xticks(ticks, [labels[tick] for tick in ticks])


def draw_breaches(axes: Axes, sample: Sample, legend: bool = True) -> None:
    places, level = np.arange(len(sample)), level_label(sample.level)
    axes.plot(places, sample.loss, ".", color=MUTED, markersize=7 if len(sample) < 200 else 3, label="Loss")
    width = 1.3 if len(sample) < 300 else 0.7
    axes.step(places, sample.var, where="mid", color=PRIMARY, linewidth=width, label=f"VaR {level}")
    if sample.es is not None:
        axes.step(places, sample.es, where="mid", color=ACCENT, linewidth=0.7 * width, label=f"ES {level}")
    axes.plot(
        places[sample.breached],
        sample.loss[sample.breached],
        "o",
        color=ALERT,
        markersize=4.5,
        label="Breach",
    )
    label_periods(axes, sample.periods)
    axes.yaxis.set_major_formatter(lambda value, _: amount(value) if abs(value) >= 1e6 else f"{value:,.6g}")
    if legend:
        axes.legend(ncols=4, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, frameon=False)


def verdict_on(battery: Battery) -> Verdict:
    finding, subject = judge(battery), f"The {level_label(battery.sample.level)} forecasts"
    count = _breaches_in_words(battery)
    if finding.status == "rejected":
        return Verdict(f"{subject} fail the backtest: {'; '.join(finding.faults)} ({count}).", "bad")
    alone = [TESTS[name] for name, test in battery.tests.items() if fails_alone(test)]
    doubts = f" Taken alone, these tests fail at 5%: {', '.join(alone)}." if alone else ""
    if finding.status == "too short":
        return Verdict(
            f"At {level_label(battery.sample.level)} the sample is too short to tell: {count}. A doubled "
            f"breach rate would be caught only {finding.power:.0%} of the time.{doubts}"
        )
    if doubts:
        return Verdict(f"{subject} are not rejected overall: {count}.{doubts}")
    return Verdict(f"{subject} pass the backtest: {count}.", "good")


def reliability(finding: Finding) -> str:
    return (
        f"This verdict rejects right forecasts {finding.size:.1%} of the time, and those that are breached "
        f"twice as often as they say {finding.power:.0%} of the time."
    )


def _breaches_in_words(battery: Battery) -> str:
    sample = battery.sample
    return (
        f"{sample.breaches:,} breach{'' if sample.breaches == 1 else 'es'} in {len(sample):,} "
        f"period{'' if len(sample) == 1 else 's'}, against {number(battery.expected_breaches, 2)} due"
    )
