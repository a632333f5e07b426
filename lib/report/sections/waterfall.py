"""The waterfall chart."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ...formats import amount
from ...portfolio.walk import Figure
from ..blocks import ALERT, GOOD, MUTED, PRIMARY
from ..scales import on_one_scale
from .capital import with_error
from .capital_charts import label_amounts

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_waterfall(axes: Axes, figures: Sequence[Figure | None]) -> None:
    drawn = {row: figure for row, figure in enumerate(figures) if figure is not None}
    labels = [
        [amount(each.value) if each.change is None else with_error(each.change, 0.0, signed=True)]
        for each in drawn.values()
    ]
    for (row, figure), (text,) in zip(drawn.items(), on_one_scale(labels), strict=True):
        if figure.change is None:
            start, colour = 0.0, PRIMARY
        else:
            start, colour = figure.value - figure.change, ALERT if figure.change > 0 else GOOD
        axes.barh(row, figure.value - start, 0.64, left=start, color=colour)
        if row < len(figures) - 1:
            axes.plot([figure.value] * 2, [row - 0.32, row + 1.32], color=MUTED, linewidth=0.7)
        place = (max(start, figure.value), row)
        axes.annotate(text, place, (4, 0), textcoords="offset points", va="center", fontsize="small")
    axes.grid(visible=False, axis="y")
    label_amounts(axes.xaxis)
