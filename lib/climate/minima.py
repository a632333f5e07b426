"""Minima over discs, their empirical distribution, and its score.

The threshold-weighted continuous ranked probability score of a CDF F for an outcome y is

    twCRPS = 0.01 * sum over x = -0.99, -0.98, ..., 3 of (F(x) - 1{y <= x})^2 Phi((x - 1.5) / 0.4),

as in the EVA 2019 data competition.
"""

from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import ndtr

from ..numerics.arrays import Floats, Ints
from .simd import Indices, Singles

THRESHOLDS = np.arange(-99, 301) / 100
_SCORE_WEIGHTS = 0.01 * ndtr((THRESHOLDS - 1.5) / 0.4)
_WEIGHT_BELOW = np.r_[0, np.cumsum(_SCORE_WEIGHTS)]  # by the number of thresholds below a value


def disc_minima(discs: sparse.csr_array, fields: Singles) -> Singles:
    """(disc, field): the least value in each disc of (cell, field) values. NaN is passed over."""
    out = np.full((discs.shape[0], fields.shape[1]), np.inf, np.float32)
    starts, cells = discs.indptr.astype(np.int64), discs.indices.astype(np.int32, copy=False)
    _disc_minima(starts, cells, np.ascontiguousarray(fields, np.float32), out)
    return out


def complete_minima(discs: sparse.csr_array, days: Singles, window: int) -> Singles:
    """(disc, run): the minimum over each run of 2 * window + 1 of the (day, cell) values, or NaN at a gap."""
    marked = np.where(np.isnan(days), np.float32(-np.inf), days)
    runs = len(days) - 2 * window
    lowest = marked[:runs].copy()
    for offset in range(1, 2 * window + 1):
        np.minimum(lowest, marked[offset : offset + runs], out=lowest)
    minima = disc_minima(discs, lowest.T)
    minima[minima == -np.inf] = np.nan
    return minima


def counts_up_to(samples: Singles, thresholds: Floats) -> Ints:
    """(row, threshold): how many of each row's samples are at most each rising threshold."""
    counts = np.empty((len(samples), len(thresholds)), np.int64)
    # In single precision, like the samples, so that a stored 0.1 counts as at most 0.1.
    _counts_up_to(np.sort(samples, axis=1), thresholds.astype(np.float32), counts)
    return counts


def empirical_cdf(samples: Singles, thresholds: Floats) -> Floats:
    """(point, threshold), from the finite ones of the (point, sample) values. NaN if there are none."""
    with np.errstate(invalid="ignore"):
        return np.asarray(counts_up_to(samples, thresholds) / np.isfinite(samples).sum(axis=1, keepdims=True))


def twcrps(cdf: NDArray[Any], outcomes: NDArray[Any]) -> Floats:
    """Each outcome's score under one CDF for all, or one for each, given at `THRESHOLDS`. Lower is better."""
    reached = outcomes[:, None] <= THRESHOLDS.astype(outcomes.dtype)
    return np.asarray((cdf - reached) ** 2 @ _SCORE_WEIGHTS)


def sample_twcrps(samples: Singles, outcomes: Singles) -> Floats:
    """(method, point): `twcrps` of the empirical CDFs of (method, point, sample) values, but quicker."""
    thresholds, scores = THRESHOLDS.astype(np.float32), np.empty(samples.shape[:2])
    reached = _WEIGHT_BELOW[np.searchsorted(thresholds, outcomes)]
    _sample_twcrps(np.sort(samples), reached, thresholds, _WEIGHT_BELOW, scores)
    return scores


@njit(nogil=True, cache=True)
def _disc_minima(starts: Ints, cells: Indices, fields: Singles, out: Singles) -> None:
    for disc in range(len(out)):
        low = out[disc]
        for k in range(starts[disc], starts[disc + 1]):
            values = fields[cells[k]]
            for lane in range(len(low)):
                low[lane] = values[lane] if values[lane] < low[lane] else low[lane]


@njit(nogil=True, cache=True)
def _counts_up_to(ordered: Singles, thresholds: Singles, counts: Ints) -> None:
    for row in range(len(ordered)):
        count = 0
        for k in range(len(thresholds)):
            while count < ordered.shape[1] and ordered[row, count] <= thresholds[k]:
                count += 1
            counts[row, k] = count


@njit(nogil=True, cache=True)
def _sample_twcrps(
    ordered: Singles, outcomes: Floats, thresholds: Singles, weight_below: Floats, scores: Floats
) -> None:
    """On the scale of the weight below a value, which `outcomes` are on, the score is the plain CRPS.

    For rising v[0], ..., v[n - 1] that is 2 / n^2 * sum of (v[i] - y) (n 1{v[i] > y} - i - 1/2).
    """
    for method, point in np.ndindex(scores.shape):
        samples = ordered[method, point]
        drawn, passed, total = np.searchsorted(samples, np.inf), 0, 0.0
        for i in range(drawn):
            while passed < len(thresholds) and thresholds[passed] < samples[i]:
                passed += 1
            miss = weight_below[passed] - outcomes[point]
            total += miss * (drawn * (miss > 0) - i - 0.5)
        scores[method, point] = 2 * total / drawn**2 if drawn else np.nan
