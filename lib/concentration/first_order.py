"""First-order granularity adjustments.

With m and v the mean and variance of the loss given the factor, and h the factor's density,

    adjustment = -1 / (2 h) * d/dx (h v / m')    at the factor's quantile.

Gordy and Lütkebohmert, "Granularity Adjustment for Regulatory Capital Assessment", work this out for
CreditRisk+, and Gordy and Marrone, "Granularity Adjustment for Mark-to-Market Credit Risk Models",
for CreditMetrics. The forms here are (A.2) and (A.3) of Lütkebohmert and Sester. None of them exists
where the loss does not rise with the factor.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from .names import ActuarialNames, MarketNames, Names, state_shares, stressed_factor


def first_order(names: Names, level: float) -> float | None:
    """The full formula of the book's model."""
    if isinstance(names, ActuarialNames):
        return gordy_luetkebohmert(names, level)
    assert isinstance(names, MarketNames)
    return gordy_marrone(names, level)


def gordy_luetkebohmert(names: ActuarialNames, level: float, simplified: bool = False) -> float | None:
    """The simplified form, which S&P uses, drops the terms in the square of the PD."""
    stress = stressed_factor(level, names.precision)
    steepness = (stress - 1) * (names.precision + (1 - names.precision) / stress)
    unexpected = names.pd * names.omega * (stress - 1)
    stressed = names.pd + unexpected
    capital = float(names.claims * names.lgd @ unexpected)
    if capital <= 0:
        return None
    terms = (names.lgd_variance + names.lgd**2) * (steepness * stressed - unexpected)
    if not simplified:
        terms += names.lgd_variance * stressed * (steepness * stressed - 2 * unexpected)
    return float(names.claims**2 @ terms) / (2 * capital)


def gordy_marrone(names: MarketNames, level: float) -> float | None:
    score = float(ndtri(level))
    distance = np.clip(names.distances(np.array([score])), -40.0, 40.0)
    pace = np.sqrt(names.correlation / (1 - names.correlation))[:, None, None]
    density = pace * np.exp(-0.5 * distance**2) / np.sqrt(2 * np.pi)
    chances = state_shares(ndtr(distance), 1.0)[:, :, 0]
    slopes = state_shares(density, 0.0)[:, :, 0]
    bends = state_shares(-pace * distance * density, 0.0)[:, :, 0]

    squares = names.squared_losses()
    means, mean_slopes = (names.losses * chances).sum(1), (names.losses * slopes).sum(1)
    slope, bend = mean_slopes.sum(), (names.losses * bends).sum()
    if slope <= 1e-15:
        return None
    variance = (squares * chances).sum() - means @ means
    variance_slope = (squares * slopes).sum() - 2 * means @ mean_slopes
    return float((variance * (score + bend / slope) - variance_slope) / (2 * slope))
