"""The charts of a calibration."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...credit.history import DefaultHistory
from ...migration.fitting import Fit
from ...numerics.arrays import Floats
from ..blocks import ACCENT, MUTED, PRIMARY

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_cycle(history: DefaultHistory, fit: Fit, figure: Figure) -> None:
    names = fit.model.factor_names
    panels = figure.subplots(len(names), 1, sharex=True, squeeze=False)[:, 0]
    for axes, name, mean, sd in zip(panels, names, fit.cycle.T, fit.cycle_sd.T, strict=True):
        for width in (1.96, 1.0):
            axes.fill_between(
                history.times, mean - width * sd, mean + width * sd, color=PRIMARY, alpha=0.13, lw=0
            )
        axes.axhline(0, color=MUTED, lw=0.8)
        axes.plot(history.times, mean, color=PRIMARY)
        axes.set_ylabel(name)
        axes.locator_params(axis="x", integer=True)


def draw_default_rates(history: DefaultHistory, fitted: Floats, figure: Figure) -> None:
    axes, sizes = figure.subplots(), history.exposure
    total = np.where(sizes.any(axis=1), sizes.sum(axis=1), np.nan)
    axes.plot(history.times, 100 * history.totals / total, "o", color=ACCENT, ms=4, label="observed")
    axes.plot(
        history.times, 100 * (sizes * fitted[..., -1]).sum(axis=1) / total, color=PRIMARY, label="fitted"
    )
    axes.set_ylabel("default rate, %")
    axes.locator_params(axis="x", integer=True)
    axes.legend()


def draw_heat_maps(matrices: dict[str, Floats], grades: Sequence[str], figure: Figure) -> None:
    from matplotlib.colors import LogNorm

    panels = figure.subplots(1, len(matrices), squeeze=False)[0]
    size, numbered = 8 if len(grades) <= 10 else 6, len(grades) * len(matrices) <= 20
    for axes, (title, matrix) in zip(panels, matrices.items(), strict=True):
        shown = np.ma.masked_equal(matrix, 0)
        axes.imshow(shown, cmap="Blues", norm=LogNorm(1e-4, 1, clip=True), aspect="auto")
        axes.set_xticks(
            range(len(grades) + 1), [*grades, "default"], fontsize=size, rotation=0 if numbered else 90
        )
        axes.set_yticks(range(len(grades)), grades, fontsize=size)
        axes.set(title=title, xlabel="to")
        axes.grid(False)
        for (row, column), chance in np.ndenumerate(matrix):
            if numbered and chance > 0:
                colour = "white" if chance > 0.03 else "black"
                axes.text(
                    column, row, f"{100 * chance:.2f}", ha="center", va="center", fontsize=7, color=colour
                )
    panels[0].set_ylabel("from")


def draw_term_structures(
    today: Floats, long_run: Floats, grades: Sequence[str], per_year: int | None, figure: Figure
) -> None:
    from matplotlib import colormaps

    axes, ahead = figure.subplots(), (np.arange(len(today)) + 1) / (per_year or 1)
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(grades)))
    for grade, colour, now, usual in zip(grades, colours, today.T, long_run.T, strict=True):
        if now.any():
            axes.plot(
                ahead, np.where(now > 0, 100 * now, np.nan), color=colour, label=grade, marker=".", ms=3
            )
            axes.plot(ahead, np.where(usual > 0, 100 * usual, np.nan), color=colour, ls="--", lw=1)
    axes.set(xlabel="years ahead" if per_year else "periods ahead", ylabel="cumulative PD, %", yscale="log")
    axes.set_ylim(bottom=max(axes.get_ylim()[0], 1e-3), top=min(axes.get_ylim()[1], 120))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.tick_params(axis="y", which="minor", labelleft=False)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), ncols=1 + len(grades) // 12, fontsize=8)
