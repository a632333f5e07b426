"""Matrices pooled over all periods, with 95% intervals for their long-run values.

Obligors of one period move together, and good and bad periods come in runs. So each count is divided by a
design effect, and by Student's allowance for having estimated it from few periods (Korn and Graubard,
"Confidence intervals for proportions with small expected number of positive counts estimated from survey
data", 1998).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm
from scipy.special import betaincinv, ndtri, stdtrit

from ..credit.matrices import row_shares
from ..numerics.arrays import Floats
from .history import Durations

_TAIL = 0.025
_DRAWS = 1000
_MOST_PERSISTENT, _FEWEST_DEGREES = 0.9, 2


@dataclass(frozen=True)
class PooledMatrix:
    """Each array is (grades, states)."""

    estimate: Floats
    lower: Floats
    upper: Floats


def design_effects(counts: Floats) -> Floats:
    """(grades, states): how many obligors are worth one independent obligor. It is 1 for a single period."""
    counts = counts[counts.any(axis=(1, 2))]
    periods, sizes = len(counts), counts.sum(axis=2, keepdims=True)
    if periods < 2:
        return np.ones(counts.shape[1:])
    shares = row_shares(counts.sum(axis=0))
    surprises, binomial = counts - sizes * shares, sizes.sum(axis=0) * shares * (1 - shares)
    dispersion = ((surprises**2).sum(axis=0) * periods / (periods - 1) / binomial.clip(min=1e-12)).clip(min=1)
    # A sparse grade's noise hides a persistence that all grades together show.
    together = _lagged((surprises / np.sqrt(binomial.clip(min=1e-12))).sum(axis=1))
    lagged = np.maximum(_lagged(surprises), together * (1 - 1 / dispersion))
    # A short series' autocorrelation is biased low, and an underestimate costs more than an overestimate.
    persistence = (lagged + (4.5 + 4 * lagged) / periods).clip(0, _MOST_PERSISTENT)
    runs = (1 + persistence) / (1 - persistence)
    freedom = np.maximum((periods - 1) / runs, _FEWEST_DEGREES)
    effects = dispersion * runs * (stdtrit(freedom, _TAIL) / ndtri(_TAIL)) ** 2
    # However alike, a period's obligors are worth at least one.
    most = (sizes.sum(axis=0) / periods).clip(min=1)
    return np.where(binomial > 0, np.minimum(effects, most), 1.0)


def _lagged(series: Floats) -> Floats:
    """The autocorrelation along the first axis, of series with a mean of zero."""
    return np.asarray((series[1:] * series[:-1]).sum(axis=0) / (series**2).sum(axis=0).clip(min=1e-12))


def cohort_estimate(counts: Floats) -> PooledMatrix:
    """Shares of the summed `counts` (periods, grades, states), with Clopper-Pearson intervals."""
    total, effects = counts.sum(axis=0), design_effects(counts)
    moved, others = total / effects, (total.sum(axis=1, keepdims=True) - total) / effects
    lower = np.where(moved > 0, betaincinv(moved.clip(min=1e-9), others + 1, _TAIL), 0.0)
    upper = np.where(others > 0, betaincinv(moved + 1, others.clip(min=1e-9), 1 - _TAIL), 1.0)
    return PooledMatrix(row_shares(total), lower, upper)


def duration_estimate(
    durations: Durations, years: float, rng: np.random.Generator, effects: Floats | float = 1.0
) -> PooledMatrix:
    """exp(years * generator), where each intensity is changes over time at risk.

    It gives a PD to grades without a default, by way of downgrades. The intervals come from gamma draws of
    the intensities, with one change per grade spread over all moves as the prior.
    The design `effects` widen them.
    """
    changes, grades = durations.changes, len(durations.years)
    inverse = np.divide(1, durations.years, out=np.zeros(grades), where=durations.years > 0)[:, None]

    def matrices(numbers: Floats) -> Floats:
        generator = np.zeros((*numbers.shape[:-2], grades + 1, grades + 1))
        generator[..., :-1, :] = years * numbers * inverse
        generator -= np.eye(grades + 1) * generator.sum(axis=-1, keepdims=True)
        chances: Floats = expm(generator)[..., :-1, :].clip(0, 1)
        return chances

    estimate = matrices(changes)
    draws = matrices(effects * rng.gamma((changes + 1 / grades) / effects, size=(_DRAWS, *changes.shape)))
    lower, upper = np.quantile(draws, [_TAIL, 1 - _TAIL], axis=0)
    return PooledMatrix(estimate, np.minimum(lower, estimate), np.maximum(upper, estimate))
