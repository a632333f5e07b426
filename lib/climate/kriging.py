"""Gap filling by kriging: the conditional mean, plus a reference day's residual under the same mask.

Residuals persist. So where an earlier or a later day shows part of the gaps, its residual under this mask
moves the mean, and the spread shrinks by the share of the variance that this explains. The sea changes
little overnight, so what such a day hides is first taken from the day beside it, where that has other gaps.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.chunks import split
from .anomalies import Anomalies
from .calibration import LAGS
from .covariance import Kriger
from .learning import Model
from .simd import LANES, Singles

_LEAST_PERSISTENCE = 0.1  # a day further off would explain under 1% of the variance
_LEAST_SHOWN = 0.05  # of the gaps, by a day that helps
_MOST_EXPLAINED = 0.95


class Surroundings(NamedTuple):
    """For each of some days with one mask, the nearest days before and after that show part of its gaps."""

    values: Singles  # (helping day, cell)
    beside: Singles  # likewise, the next day towards those that it helps
    rows: Ints  # (day, side): of `values`, or -1 for none
    lags: Ints  # (day, side), in days
    unrest: Floats  # the model's, on each day


def surroundings(model: Model, anomalies: Anomalies, days: Ints, missing: Bools) -> Surroundings:
    reach = int(np.count_nonzero(model.persistence[1:] >= _LEAST_PERSISTENCE)) if missing.any() else 0
    near = np.setdiff1d(np.add.outer(days, np.arange(-reach, reach + 1)), days)
    near = near[(near >= 0) & (near < len(anomalies.cube.dates))]
    shown = [
        1 - anomalies.gaps(near[part.start : part.stop]).compress(missing, axis=1).mean(axis=1)
        for part in split(len(near), 32)
    ]
    never = len(anomalies.cube.dates) + LAGS + 1
    helping = np.r_[-never, near[np.concatenate([np.empty(0), *shown]) >= _LEAST_SHOWN], never]
    nearest = helping[np.searchsorted(helping, days)[:, None] + [-1, 0]]
    lags = np.abs(nearest - days[:, None])
    used = lags <= reach
    pairs, numbers = np.unique(
        np.stack([nearest, nearest + np.array([1, -1])])[:, used], axis=1, return_inverse=True
    )
    rows, needed = np.full(lags.shape, -1), np.unique(pairs)
    rows[used] = numbers
    values = anomalies.read(needed) if len(needed) else np.empty((0, len(missing)), np.float32)
    helpers, beside = values[np.searchsorted(needed, pairs)]
    return Surroundings(helpers, beside, rows, lags, model.unrest[days])


class KrigingFiller:
    """Fills days that share a mask, as `GapFiller` does. The reference days must have no gaps."""

    def __init__(self, model: Model, days: Singles, around: Surroundings, weeks: Ints):
        """`weeks` are the middle days of the reference weeks, whose years may have been calmer than these."""
        self._kriger = kriger = Kriger(model.covariance, np.isnan(days[0]))
        self.gaps = kriger.gaps
        self._centres = np.ascontiguousarray(kriger.predict(np.ascontiguousarray(days.T)).T)
        self._scales = np.full_like(self._centres, model.inflation)
        unrest = around.unrest / model.unrest[weeks].mean()
        hints, known = _hints(model, kriger, around)
        for day, (rows, lags) in enumerate(zip(around.rows, around.lags, strict=True)):
            weights, explained = helping_weights(model.persistence, lags, known[rows])
            self._centres[day] += (weights * hints[rows]).sum(axis=0)
            self._scales[day] *= np.sqrt((1 - explained) * unrest[day])

    def fill(self, references: Singles, days: Ints, slots: Ints, lowest: Singles) -> None:
        _lower(self._kriger.residuals(references), self._centres, self._scales, days, slots, lowest[0])


def helping_weights(persistence: Floats, lags: Ints, known: Singles) -> tuple[Floats, Floats]:
    """The (side, gap) regression of a residual on the hints of two days, and the share that it explains.

    A hint is the expected residual of its day, and holds the share `known` of that residual's variance.
    """
    own, between = persistence[np.minimum(lags, LAGS), None], persistence[min(lags.sum(), LAGS)]
    between = min(max(between, own.prod()), _MOST_EXPLAINED)  # so that they form a covariance
    weights = (own - between * (known * own)[::-1]) / (1 - between**2 * known.prod(axis=0))
    return weights, np.clip((weights * own * known).sum(axis=0), 0, _MOST_EXPLAINED)


def _hints(model: Model, kriger: Kriger, around: Surroundings) -> tuple[Singles, Singles]:
    """Each helping day's hint and its share known, as (day, gap). A last row of zeros stands for no day.

    The share is measured on the donors, which are seen through the same two masks.
    """
    hints, known = np.zeros((2, len(around.values) + 1, len(kriger.gaps)), np.float32)
    if len(around.values):
        first, second = np.ascontiguousarray(model.donors[:2, :, :LANES])
        whole = kriger.residuals(first)
        variance = (whole**2).sum(axis=1) + 1e-12
        for row, (day, beside) in enumerate(zip(around.values, around.beside, strict=True)):
            fields, unseen = np.column_stack([day, first]), np.isnan(day)
            fields[unseen] = np.column_stack([beside[unseen], second[unseen]])
            both = Kriger(model.covariance, np.isnan(fields[:, 0]))
            fields[both.gaps] = both.predict(fields)
            seen = kriger.residuals(fields)
            hints[row] = seen[:, 0]
            known[row] = np.clip(1 - ((whole - seen[:, 1:]) ** 2).sum(axis=1) / variance, 0, 1)
    return hints, known


@njit(nogil=True, cache=True)
def _lower(
    residuals: Singles, centres: Singles, scales: Singles, days: Ints, slots: Ints, lowest: Singles
) -> None:
    for turn in range(len(days)):
        for cell in range(len(residuals)):
            centre, scale = centres[days[turn], cell], scales[days[turn], cell]
            low, own = lowest[slots[turn], cell], residuals[cell]
            for lane in range(len(low)):
                low[lane] = min(low[lane], centre + scale * own[lane])
