"""How the backtest of one series is shown."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..report.blocks import (
    ACCENT,
    ALERT,
    MUTED,
    PRIMARY,
    Chart,
    Headline,
    Section,
    Table,
    amount,
    level_label,
    number,
)
from .battery import TESTS, Battery
from .sample import Outcome, Sample
from .verdict import RULE, fails_alone, verdict_on

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def single_section(battery: Battery, warnings: Sequence[str]) -> Section:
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
            Chart("Losses against VaR", lambda figure: draw_breaches(figure.add_subplot(), sample)),
        ],
        warnings,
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
