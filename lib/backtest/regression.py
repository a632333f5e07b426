"""What the regression tests share. Responses and weights have one row for each loss history."""

import numpy as np
from scipy.special import ndtri

from ..numerics.arrays import Floats, Ints
from .lines import quantile_lines

FEWEST_PERIODS = 10  # for a quantile or shortfall regression


def varies(values: Floats) -> bool:
    """Whether values differ by more than rounding."""
    return bool(np.ptp(values) > 1e-10 * np.abs(values).max())


def explained_squares(design: Floats, target: Floats) -> tuple[Floats, Ints]:
    """The sum of squared least-squares fitted values, and the rank, for designs (rows, columns, periods)."""
    gram = design @ design.mT
    sizes = np.sqrt(np.diagonal(gram, axis1=1, axis2=2))
    sizes = np.where(sizes > 0, sizes, 1.0)
    values, axes = np.linalg.eigh(gram / sizes[:, :, None] / sizes[:, None, :])
    kept = values > 1e-11
    scores = (axes.mT @ (design @ target[..., None] / sizes[..., None]))[..., 0]
    return (kept * scores**2 / np.where(kept, values, 1.0)).sum(axis=1), kept.sum(axis=1)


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
    solved = np.linalg.solve(np.broadcast_to(meat, bread.shape)[fine], scores)
    statistics[fine] = (scores * solved).sum(axis=(1, 2))
    return statistics


def local_densities(x: Floats, responses: Floats, level: float) -> Floats:
    """Each response's density at its conditional quantile, from the gap between two neighbouring lines
    (Hendricks and Koenker, 1992) at Hall and Sheather's (1988) bandwidth."""
    normal = ndtri(level)
    height = np.exp(-(normal**2)) / (2 * np.pi)
    bandwidth = (ndtri(0.975) ** 2 * 1.5 * height / (2 * normal**2 + 1) / len(x)) ** (1 / 3)
    while not bandwidth < level < 1 - bandwidth:
        bandwidth /= 2
    even = np.ones_like(responses)
    upper, lower = (quantile_lines(x, responses, even, level + side * bandwidth) for side in (1, -1))
    gaps = (upper - lower) @ with_constant(x)
    return np.where(gaps > 1e-8, 2 * bandwidth / np.maximum(gaps, 1e-8), 0.0)
