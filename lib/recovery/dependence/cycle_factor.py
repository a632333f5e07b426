"""The credit cycle's factor in each period, beside that period's LGDs.

A period's log default rate is a normal random effect. Its factor is that effect's posterior, standardised,
so a period with few defaults stays near 0 and the noise of its count does not flatten the link to LGD.
"""

from dataclasses import dataclass

import numpy as np

from ...numerics.arrays import Floats, Ints

GRID = 1_201


@dataclass(frozen=True)
class CycleSample:
    periods: Ints
    factor: Floats  # (periods,) posterior means. A high factor is a bad period
    factor_variance: Floats
    place: Ints  # (defaults,) the position of each one's period
    lgd: Floats  # (defaults,)


def sample_of_pairs(period: Ints, pd: Floats, lgd: Floats) -> CycleSample:
    """The factor follows each period's mean PD, so the PDs must be point-in-time."""
    periods, place, counts = np.unique(period, return_inverse=True, return_counts=True)
    means = np.maximum(np.bincount(place, pd) / counts, 1e-9)
    spread = np.square(pd / means[place] - 1).sum() / max(len(pd) - len(periods), 1)
    grid = np.linspace(np.log(means.min()) - 2, np.log(means.max()) + 2, GRID)
    variances = spread / counts + (grid[1] - grid[0]) ** 2
    factor, variance = standard_factors(
        grid, -np.square(grid - np.log(means)[:, None]) / (2 * variances[:, None])
    )
    return CycleSample(periods, factor, variance, place, lgd)


def standard_factors(grid: Floats, logliks: Floats) -> tuple[Floats, Floats]:
    """Posterior means and variances of standardised effects, from (periods, grid) log-likelihoods, by EM."""
    likelihoods = np.exp(logliks - logliks.max(axis=1, keepdims=True)) + 1e-200
    centre, variance = float(grid.mean()), 1.0
    for _ in range(200):
        prior = np.exp(-np.square(grid - centre) / (2 * variance))
        total, first, second = (likelihoods @ (prior * grid**power) for power in range(3))
        means, squares = first / total, second / total
        centre = float(means.mean())
        variance = max(float(squares.mean()) - centre**2, (grid[1] - grid[0]) ** 2)
    return (means - centre) / np.sqrt(variance), np.maximum(squares - means**2, 0) / variance
