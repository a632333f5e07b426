"""The VaR quantile (VQ) test of Gaglianone, Lima, Linton and Smith (2011).

Regress the loss on a constant and the VaR at the VaR's level, and test for an intercept of 0 and a slope
of 1. The covariance is Hendricks and Koenker's (1992) sandwich with Hall and Sheather's (1988) bandwidth.
"""

import numpy as np
from scipy.special import ndtri

from ..numerics.arrays import Floats
from .clustering import varies
from .lines import quantile_lines
from .sample import Outcome, Sample

FEWEST_PERIODS = 10


def standardised(x: Floats) -> Floats:
    return (x - x.mean()) / x.std() if varies(x) else np.zeros_like(x)


def with_constant(x: Floats) -> Floats:
    """(columns, periods): a constant, and `x` unless it is all zeros."""
    return np.stack([np.ones_like(x), x]) if x.any() else np.ones((1, len(x)))


def weighted_gram(left: Floats, weights: Floats, right: Floats) -> Floats:
    """The sum over periods of weight * left right', for each row of weights."""
    products = (left[:, None] * right).reshape(-1, left.shape[1])
    return (weights @ products.T).reshape(*weights.shape[:-1], len(left), len(right))


def wald(gaps: Floats, bread: Floats, meat: Floats) -> Floats:
    """For the covariance bread^-1 meat bread^-1, row by row. NaN where either is singular."""
    fine = np.isfinite(gaps).all(axis=1)
    for matrix in (bread, meat):
        values = np.linalg.eigvalsh(np.nan_to_num(matrix))
        fine &= values[..., 0] > 1e-12 * values[..., -1]
    scores = (bread @ gaps[..., None])[fine]
    statistics = np.full(len(gaps), np.nan)
    statistics[fine] = (scores.mT @ np.linalg.solve(np.broadcast_to(meat, bread.shape)[fine], scores))[
        :, 0, 0
    ]
    return statistics


def local_densities(x: Floats, responses: Floats, level: float) -> Floats:
    """Each response's density at its conditional quantile, from the gap between two neighbouring lines."""
    normal = ndtri(level)
    height = np.exp(-(normal**2)) / (2 * np.pi)
    bandwidth = (ndtri(0.975) ** 2 * 1.5 * height / (2 * normal**2 + 1) / len(x)) ** (1 / 3)
    while not bandwidth < level < 1 - bandwidth:
        bandwidth /= 2
    even = np.ones_like(responses)
    upper, lower = (quantile_lines(x, responses, even, level + side * bandwidth) for side in (1, -1))
    gaps = (upper - lower) @ with_constant(x)
    return np.where(gaps > 1e-8, 2 * bandwidth / np.maximum(gaps, 1e-8), 0.0)


def vq_statistics(sample: Sample, losses: Floats) -> tuple[Floats, Floats]:
    """The Wald statistic, and the line of loss - VaR on the standardised VaR, for each row of losses."""
    x, scale = standardised(sample.var), (sample.loss - sample.var).std() or 1.0
    responses, design = (losses - sample.var) / scale, with_constant(x)
    lines = quantile_lines(x, responses, np.ones_like(responses), sample.level)
    bread = weighted_gram(design, local_densities(x, responses, sample.level), design)
    return wald(lines, bread, sample.level * sample.tail * design @ design.T), lines * scale


def vq_test(sample: Sample) -> Outcome:
    if len(sample) < FEWEST_PERIODS:
        return Outcome(reason=f"needs at least {FEWEST_PERIODS} periods")
    if not varies(sample.var):
        return Outcome(reason="the VaR never changes, so there is nothing to regress on")
    statistics, lines = vq_statistics(sample, sample.loss[None])
    if np.isnan(statistics[0]):
        return Outcome(reason="too few distinct losses near the VaR to estimate their density")
    slope = lines[0, 1] / sample.var.std()
    intercept = lines[0, 0] - slope * sample.var.mean()
    return Outcome.chi_square(statistics[0], 2, coefficients=[float(intercept), float(1 + slope)])
