"""The fan charts of a stress test."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ...formats import amount
from ...io.periods import period_time
from ...numerics.arrays import Floats, Ints
from ...stress.drivers import describe
from ...stress.result import StressResult
from ..blocks import MUTED

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PANELS, _COLUMNS = 12, 4


def height(panels: int) -> float:
    return 0.6 + 1.9 * math.ceil(min(panels, MOST_PANELS) / _COLUMNS) + 0.5 * (panels < 3)


def _panels(figure: Figure, titles: list[str]) -> list[Axes]:
    from textwrap import fill

    from matplotlib.ticker import MaxNLocator

    titles, found = titles[:MOST_PANELS], []
    rows = math.ceil(len(titles) / _COLUMNS)
    columns = math.ceil(len(titles) / rows)
    for position, title in enumerate(titles, 1):
        found.append(axes := figure.add_subplot(rows, columns, position, title=fill(title, 100 // columns)))
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
        axes.ticklabel_format(useOffset=False)
        axes.grid(axis="y")
    return found


def _legend(figure: Figure, axes: Axes) -> None:
    lines = axes.get_lines()  # named outright, since a label that starts with an underscore would be dropped
    figure.legend(lines, [str(line.get_label()) for line in lines], loc="outside lower center", ncols=4)


def _times(result: StressResult, periods: Ints) -> Floats:
    return np.array([period_time(int(period), result.link.history.unit) for period in periods])


def draw_rates(result: StressResult, figure: Figure) -> None:
    history, ahead = result.link.history, _times(result, result.periods)
    size, panels = 1 if history.kind == "counts" else 100, _panels(figure, list(result.segments))
    recent = history.periods >= result.periods[0] - 2 * max(len(ahead), 3)  # more would squeeze the fans
    for i, axes in enumerate(panels):
        past = size * history.rates[:, i] * history.scale[i]
        axes.axhline(
            float(np.nanmax(past, initial=0)), color=MUTED, linewidth=0.9, linestyle=":", label="Past peak"
        )
        if recent.any():
            axes.plot(_times(result, history.periods[recent]), past[recent], color=MUTED, label="History")
        for colour, (name, found) in enumerate(result.scenarios.items()):
            mean, low, high = (size * values[:, i] for values in vars(found.projection.rates).values())
            axes.plot(ahead, mean, color=f"C{colour}", label=name, marker="." * (len(ahead) == 1))
            axes.fill_between(ahead, low, high, color=f"C{colour}", alpha=0.2, linewidth=0)
    figure.supylabel("Defaults" if size == 1 else "Percent per period", fontsize="medium")
    _legend(figure, panels[0])


def draw_drivers(result: StressResult, figure: Figure) -> None:
    link = result.link
    panels = _panels(figure, [describe(driver) for driver in link.drivers])
    for j, axes in enumerate(panels):
        axes.plot(_times(result, link.history.periods), link.past[:, j], color=MUTED, label="Fitted history")
        for colour, (name, found) in enumerate(result.scenarios.items()):
            axes.plot(_times(result, result.periods), found.drivers[:, j], color=f"C{colour}", label=name)
    _legend(figure, panels[0])


def draw_book(result: StressResult, figure: Figure) -> None:
    losses, provisions, tails = _panels(figure, ["Loss per period", "Provisions", "Chance of a greater loss"])
    dates = _times(result, np.append(result.periods[0] - 1, result.periods))
    for colour, (name, found) in enumerate(result.scenarios.items()):
        if (book := found.book) is not None:
            losses.plot(dates[1:], book.losses.mean, color=f"C{colour}", label=name)
            losses.fill_between(
                dates[1:], book.losses.low, book.losses.high, color=f"C{colour}", alpha=0.2, linewidth=0
            )
            provisions.plot(dates, book.dates["provisions"], color=f"C{colour}")
            sizes = np.linspace(0, book.distribution.var(0.998), 200)
            tails.semilogy(sizes, book.distribution.exceedance(sizes), color=f"C{colour}")
    for axis in (losses.yaxis, provisions.yaxis, tails.xaxis):
        axis.set_major_formatter(lambda value, _: amount(value))
    _legend(figure, losses)
