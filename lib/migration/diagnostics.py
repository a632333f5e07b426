"""What a reader of a fit should be warned about."""

import numpy as np

from ...schemas.settings.calibrate import CalibrateSettings
from ..io.faults import listing
from ..notes import Note
from ..numerics.arrays import Floats
from .fitting import Fit
from .macro import Macro
from .models import LogitModel

_POOR_FIT = 3.0  # times the multinomial variance


def diagnose(fit: Fit, counts: Floats, macro: Macro | None, settings: CalibrateSettings) -> list[Note]:
    grades, totals, notes = np.array(fit.model.grades), counts.sum(axis=0), []
    if (unseen := ~totals.any(axis=1)).any():
        notes.append(
            Note(
                "empty-grade",
                f"No cohort starts in {listing(list(grades[unseen]))}, so the model keeps obligors there.",
            )
        )
    if (safe := totals[:, -1] == 0).any() and not settings.pd_floor:
        notes.append(
            Note(
                "no-defaults",
                f"No default was seen in {listing(list(grades[safe]))}, so the fitted PD for one period is "
                "zero there. --pd-floor sets a least value.",
            )
        )
    for estimate in fit.estimates:
        what = f"The {estimate.kind} ({estimate.name})"
        if estimate.on_bound:
            notes.append(
                Note("on-bound", f"{what} is on its bound, {estimate.value:.3f}, and has no standard error.")
            )
        elif estimate.kind == "loading" and not estimate.value > 2 * estimate.error:
            notes.append(
                Note(
                    "undetermined",
                    f"{what} cannot be told from zero: its cycle and asset correlation are unreliable.",
                )
            )
        elif estimate.kind in ("autocorrelation", "factor correlation") and np.isnan(estimate.error):
            notes.append(Note("undetermined", f"{what} is not determined by the data."))
    if isinstance(fit.model, LogitModel) and not safe.all() and not fit.model.loadings[:, -1].any():
        notes.append(
            Note(
                "undetermined",
                "Defaults occur in too few periods to get a loading, so they hardly follow the cycle.",
            )
        )
    dispersion = _dispersion(fit, counts, macro)
    if (dispersion > _POOR_FIT).any():
        notes.append(
            Note(
                "overdispersed",
                f"Given the cycle, the counts of {listing(list(grades[dispersion > _POOR_FIT]))} vary up to "
                f"{dispersion.max():.1f} times as much as the model allows, so its standard errors are too "
                "small. Check those rows, or try the logit model with more factors.",
            )
        )
    return notes


def _dispersion(fit: Fit, counts: Floats, macro: Macro | None) -> Floats:
    """Each grade's Pearson statistic per cell, over the cells that expect at least two obligors."""
    chances = fit.model.matrices(fit.cycle, macro.values if macro else None)
    expected = counts.sum(axis=2, keepdims=True) * chances
    used = (expected >= 2) & (chances < 0.5)
    squares = np.where(used, (counts - expected) ** 2 / (expected * (1 - chances)).clip(min=1), 0)
    dispersion: Floats = squares.sum(axis=(0, 2)) / used.sum(axis=(0, 2)).clip(min=10)
    return dispersion
