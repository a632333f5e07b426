"""The first balls in the urns of A, B and C (Cheng, section 3.4.2).

Each prior gives A the covariance of the pairs as its variance. The thesis has the uniform and the
Poisson prior. The normal one goes with the normal scale: a vague prior can best explain two bell shapes
by a common part, and so finds dependence in independent pairs.
"""

import numpy as np
from scipy.special import binom, gammaln, xlogy

from ...numerics.arrays import Floats, Ints
from .gibbs import normalised

_SPARE_BALLS = 0.2


def usual_strength(prior: str, pairs: int) -> float:
    """The normal prior has the pairs' own moments, so it must not outweigh a small sample."""
    return min(max(pairs / 4, 1.0), 50.0) if prior == "normal" else 1.0


def elicit(cells: Ints, prior: str, strength: float) -> Floats:
    """(3, levels) balls, for rows (x, y, pairs).

    A fifth of a ball is spread over all possible levels. Without it no amount of data could take A
    beyond the range first guessed for it, and a chain would hardly ever enter a level in a tail.
    """
    levels, pairs = cells[:, :2], cells[:, 2]
    means = np.average(levels, axis=0, weights=pairs)
    covariance = max(np.average((levels - means).prod(axis=1), weights=pairs), 0.0)
    highest = np.array([levels.min(axis=1).max(), *levels.max(axis=0)])
    level = np.arange(highest.max() + 1)
    if prior == "uniform":
        guesses = np.ones((3, len(level)))
        guesses[0] = level <= round(np.sqrt(12 * covariance + 1) - 1)
    elif prior == "poisson":
        # The covariance can exceed a mean, which leaves no Poisson law for the rest.
        common = min(covariance, 0.95 * means.min())
        rates = np.array([common, *(means - common)])[:, None]
        guesses = np.exp(xlogy(level, rates) - rates - gammaln(level + 1))
    else:
        guesses = _bells(level, means, np.average((levels - means) ** 2, axis=0, weights=pairs), covariance)
    possible = (level <= highest[:, None]).astype(np.float64)
    constant = np.ptp(levels, axis=0) == 0
    if constant.any():  # then nothing can be common
        possible[0], possible[1:][constant] = level == 0, level == highest[1:][constant, None]
    spare = min(strength, _SPARE_BALLS) * normalised(possible)
    return np.asarray(np.maximum(strength * normalised(possible * (guesses + 1e-300)), spare))


def _bells(level: Ints, means: Floats, variances: Floats, covariance: float) -> Floats:
    """Normal laws for A, B and C that add up to the `means` and `variances` of X and Y."""
    own_variances = np.maximum(variances - covariance, 0.1)
    if covariance <= 1:
        # On whole levels a normal law cannot have so small a variance, but a binomial one can.
        trials = max(np.ceil(4 * covariance), 1)
        chance = 0.5 - np.sqrt(0.25 - covariance / trials)
        centre = trials * chance
        common = binom(trials, level) * chance**level * (1 - chance) ** (trials - level)
    else:
        # The means are shared out by standard deviation, so that level 0 cuts little off any bell.
        centre = (means / (1 + np.sqrt(own_variances / covariance))).min()
        common = _bell(level, centre, covariance)
    own = [_bell(level, mean - centre, variance) for mean, variance in zip(means, own_variances, strict=True)]
    return np.vstack([common, *own])


def _bell(level: Ints, centre: float, variance: float) -> Floats:
    return np.exp(-((level - centre) ** 2) / (2 * variance))
