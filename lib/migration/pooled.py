"""Matrices pooled over all periods, with 95% intervals. Neither allows for a cycle."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm
from scipy.special import betaincinv

from ..credit.matrices import row_shares
from ..numerics.arrays import Floats
from .history import Durations

_TAIL = 0.025
_DRAWS = 1000


@dataclass(frozen=True)
class PooledMatrix:
    """Each array is (grades, states)."""

    estimate: Floats
    lower: Floats
    upper: Floats


def cohort_estimate(counts: Floats) -> PooledMatrix:
    """Shares of the summed `counts` (periods, grades, states), with Clopper-Pearson intervals."""
    moved = counts.sum(axis=0)
    others = moved.sum(axis=1, keepdims=True) - moved
    lower = np.where(moved > 0, betaincinv(moved.clip(min=1e-9), others + 1, _TAIL), 0.0)
    upper = np.where(others > 0, betaincinv(moved + 1, others.clip(min=1e-9), 1 - _TAIL), 1.0)
    return PooledMatrix(row_shares(moved), lower, upper)


def duration_estimate(durations: Durations, years: float, rng: np.random.Generator) -> PooledMatrix:
    """exp(years * generator), where each intensity is changes over time at risk.

    It gives a PD to grades without a default, by way of downgrades. The intervals come from gamma draws of
    the intensities, with one change per grade spread over all moves as the prior.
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
    draws = matrices(rng.gamma(changes + 1 / grades, size=(_DRAWS, *changes.shape)))
    lower, upper = np.quantile(draws, [_TAIL, 1 - _TAIL], axis=0)
    return PooledMatrix(estimate, np.minimum(lower, estimate), np.maximum(upper, estimate))
