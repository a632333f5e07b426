"""Draws a `Chart` in the report's style."""

import base64
import io
import threading
import warnings
from typing import Any

import matplotlib
from cycler import cycler
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogFormatter, NullFormatter

from .blocks import ACCENT, ALERT, GOOD, MUTED, PRIMARY, Chart

_WIDTH = 8.5  # inches
_LETTERS = 140  # that fit in that width
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": MUTED,
    "axes.axisbelow": True,
    "axes.prop_cycle": cycler(color=[PRIMARY, ACCENT, GOOD, ALERT, "#6b4c9a", "#3a9bc1", MUTED, "#8c5a3c"]),
    "grid.color": "#e6e9ed",
    "legend.frameon": False,
    "svg.hashsalt": "obligor",
    "text.parse_math": False,  # a dollar sign in a name is not the start of a formula
}
_style_lock = threading.Lock()  # matplotlib's settings are global


def chart_uri(chart: Chart) -> str:
    """The chart as an SVG data URI."""
    with _style_lock, matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(_WIDTH, chart.height), layout="constrained")
        chart.draw(figure)
        _plain_log_ticks(figure)
        _lift_legends(figure)
        image = io.BytesIO()
        figure.savefig(image, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def _lift_legends(figure: Figure) -> None:
    """A legend that was given no place of its own goes above its axes, where it hides no data."""
    for axes in figure.axes:
        legend = axes.get_legend()
        if legend is None or legend.get_bbox_to_anchor() is not axes.bbox or not legend.get_texts():
            continue
        labels = [text.get_text() for text in legend.get_texts()]
        room = _LETTERS * axes.get_position().width
        columns = max(1, min(len(labels), int(room // (max(map(len, labels)) + 7))))
        handles: list[Any] = legend.legend_handles
        axes.legend(
            handles, labels, ncols=columns, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.2
        )
        axes.set_title(axes.get_title(), pad=10 + 14 * -(-len(labels) // columns))


def _plain_log_ticks(figure: Figure) -> None:
    """The default labels of a log axis are formulas, which the style switches off."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if isinstance(axis.get_major_formatter(), LogFormatter):
                axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            if isinstance(axis.get_minor_formatter(), LogFormatter):
                axis.set_minor_formatter(NullFormatter())
