"""A forecast's CDF from its samples, with a fitted warm tail if that is asked for.

The negated minima are given a generalised extreme-value law by L-moments. Above the `_ANCHOR`-th warmest
sample, its tail replaces that of the samples, scaled so that the two meet.
"""

import numpy as np
from scipy.special import gamma

from ..numerics.arrays import Floats
from .minima import empirical_cdf
from .simd import Singles

_ANCHOR = 5
_LEAST_SAMPLES = 4 * _ANCHOR


def exceedances(samples: Singles, ceilings: Singles, thresholds: Floats, fitted: bool) -> Floats:
    """(point, threshold): the probability above each, from (point, sample) minima.

    No minimum exceeds its point's ceiling, the least value that was observed there. Where the samples
    reach that, they show the whole tail, and nothing is fitted.
    """
    above = 1 - empirical_cdf(samples, thresholds)
    if not fitted or samples.shape[1] < _LEAST_SAMPLES:
        return above
    ordered = np.sort(samples, axis=1)
    rows = np.flatnonzero((ordered[:, -1] < ceilings) & (ordered[:, -_ANCHOR] > ordered[:, _ANCHOR]))
    warm = ordered[rows].astype(float)
    law, anchor = fit_gev(-warm[:, ::-1]), warm[:, -_ANCHOR, None]
    at_anchor, limits = _hazard(-anchor, *law), thresholds.astype(np.float32)
    with np.errstate(invalid="ignore", over="ignore"):
        tail = (warm > anchor).mean(axis=1, keepdims=True) * np.exp(at_anchor - _hazard(-thresholds, *law))
    # A law that ends short of the warmest sample is refuted by it.
    sound = np.isfinite(_hazard(-warm[:, -1:], *law)) & (at_anchor > 0)
    above[rows] = np.where(sound & (limits > anchor), tail * (limits < ceilings[rows, None]), above[rows])
    return above


def fit_gev(ordered: Floats) -> tuple[Floats, Floats, Floats]:
    """Columns of location, scale and shape for rows of rising values, with the shape signed as in SciPy."""
    count = ordered.shape[1]
    rank = np.arange(count)
    weights = np.cumprod([np.ones(count), rank / (count - 1), (rank - 1) / (count - 2)], axis=0) / count
    b0, b1, b2 = (weights @ ordered.T)[:, :, None]
    spread = 2 * b1 - b0
    # The L-skewness falls with the shape, so a table inverts it. The table steps over the shape 0.
    shapes = np.linspace(3, -0.9, 2000)
    shape = np.interp((6 * b2 - 6 * b1 + b0) / spread, 2 * (1 - 3**-shapes) / (1 - 2**-shapes) - 3, shapes)
    shape[np.abs(shape) < 1e-6] = 1e-6
    scale = spread * shape / ((1 - 2**-shape) * gamma(1 + shape))
    return b0 - scale * (1 - gamma(1 + shape)) / shape, scale, shape


def _hazard(values: Floats, location: Floats, scale: Floats, shape: Floats) -> Floats:
    """Minus the logarithm of the CDF."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.asarray(np.maximum(1 - shape * (values - location) / scale, 0) ** (1 / shape))
