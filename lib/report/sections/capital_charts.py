"""The charts of `[capital]`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from ...credit.distribution import LossDistribution
from ...formats import amount, level_label
from ..blocks import ACCENT, ALERT, MUTED, PRIMARY

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_BINS, _BARS = 90, 10


def label_amounts(axis: Axis) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(5))
    axis.set_major_formatter(lambda value, _: short_amount(value))


def short_amount(value: float) -> str:
    """As `amount`, without trailing zeros."""
    figure, space, unit = amount(value).partition(" ")
    return (figure.rstrip("0").rstrip(".") if "." in figure and "e" not in figure else figure) + space + unit


def draw_distribution(law: LossDistribution, levels: Sequence[float], label: str, figure: Figure) -> None:
    body, tail = figure.subplots(1, 2, width_ratios=[3, 2])
    level = levels[-1]
    low = min(0.0, law.var(0.001))
    high = max(low + 1.15 * (law.es(level) - low), law.var(1 - (1 - level) / 8))
    high = high if high > low else low + 1
    edges = np.linspace(low, high, _BINS + 1)
    if (law.losses == law.losses.round()).all():  # whole numbers need bins of a whole width
        edges = np.arange(low - 0.5, high + 1, np.ceil((high - low) / _BINS))
    body.stairs(np.histogram(law.losses, edges, weights=law.weights)[0], edges, fill=True, color=PRIMARY)
    marks = [("Mean", law.mean, MUTED), (f"VaR {level_label(level)}", law.var(level), ACCENT)]
    for name, value, colour in [*marks, (f"ES {level_label(level)}", law.es(level), ALERT)]:
        body.axvline(value, color=colour, linewidth=1.4, label=f"{name}: {amount(value)}")
        tail.axvline(value, color=colour, linewidth=1.0)
    figure.legend(loc="outside upper center", ncols=3)
    body.set_ylabel("Probability")
    body.yaxis.set_major_formatter(lambda value, _: f"{100 * value:g}%")

    grid = np.linspace(low, high, 400)
    floor = (1 - level) / 10
    tail.semilogy(grid, np.maximum(law.exceedance(grid), floor / 10), color=PRIMARY)
    tail.plot([law.var(q) for q in levels], [1 - q for q in levels], "o", color=ACCENT, markersize=4)
    tail.set(ylim=(floor, 1.2), ylabel="Chance of more")
    tail.yaxis.set_major_formatter(lambda value, _: f"{100 * value:.6g}%")
    tail.minorticks_off()
    for axes in (body, tail):
        axes.set_xlabel(label)
        label_amounts(axes.xaxis)


def draw_shares(tables: Mapping[str, pl.DataFrame], exposure: float, figure: Figure) -> None:
    """Each table's largest rows: their share of ES beside their share of exposure."""
    for axes, (name, table) in zip(
        figure.subplots(1, len(tables), squeeze=False)[0], tables.items(), strict=True
    ):
        top = table.head(_BARS)
        rows = np.arange(top.height)
        axes.barh(rows - 0.2, top["es_share"], 0.4, color=PRIMARY, label="Share of ES")
        axes.barh(rows + 0.2, top["ead"] / exposure, 0.4, color=MUTED, label="Share of exposure")
        axes.set_yticks(rows, [text if len(text) <= 24 else text[:22] + "…" for text in top[name]])
        axes.set_title("Largest names" if name == "obligor" else f"By {name.replace('_', ' ')}")
        axes.xaxis.set_major_formatter(lambda value, _: f"{100 * value:.3g}%")
        axes.grid(visible=False, axis="y")
        axes.invert_yaxis()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
