"""The charts of a valuation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...formats import amount
from ...numerics.arrays import Floats
from ...valuation.capital import CapitalLosses
from ..blocks import ACCENT, GOOD, MUTED, PRIMARY

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_pd_errors(by_method: Mapping[str, Floats], figure: Figure) -> None:
    """Each method's errors are (grades, periods)."""
    axes = figure.subplots()
    for method, errors in by_method.items():
        periods = np.arange(1, errors.shape[1] + 1)
        axes.semilogy(periods, np.maximum(100 * errors.mean(axis=0), 1e-4), ".-", label=method)
    axes.set(xlabel="Periods after the horizon", ylabel="Mean relative error (%)")
    axes.locator_params(axis="x", integer=True)
    axes.grid(True)
    figure.legend(loc="outside right center")


def draw_cumulative_pd(curves: Floats, grades: Sequence[str], per_year: int, figure: Figure) -> None:
    """`curves` is (grades, periods)."""
    axes, years = figure.subplots(), np.arange(1, curves.shape[1] + 1) / per_year
    lines = axes.plot(years, np.where(curves > 0, 100 * curves, np.nan).T)
    axes.set(xlabel="Years", ylabel="Cumulative PD (%)", yscale="log" if curves.any() else "linear")
    axes.locator_params(axis="x", integer=True)
    axes.grid(True)
    figure.legend(lines, grades, loc="outside right center", ncols=1 + len(curves) // 13)


def draw_tails(losses: CapitalLosses, level: float, figure: Figure) -> None:
    axes, chances = figure.subplots(), np.geomspace(0.9, (1 - level) / 10, 150)
    laws = {"Total": losses.total, "Default": losses.default, "Migration": losses.migration}
    for (name, law), colour in zip(laws.items(), (PRIMARY, ACCENT, GOOD), strict=True):
        axes.semilogy([law.var(1 - chance) for chance in chances], 100 * chances, color=colour, label=name)
    axes.axhline(100 * (1 - level), color=MUTED, linestyle=":")
    axes.xaxis.set_major_formatter(lambda value, _: amount(value))
    axes.set(xlabel="Loss at the horizon", ylabel="Chance (%)")
    axes.grid(True)
    axes.legend()
