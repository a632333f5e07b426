"""Importance sampling of the factors: a stratified mixture of normal laws shifted along one direction.

With t the draws' component along the direction, the likelihood ratio is

    1 / sum_c share_c exp(shift_c t - shift_c^2 / 2).

The unshifted part of the mixture bounds it, which keeps the mean and the lower levels accurate
(Hesterberg, "Weighted average importance sampling and defensive mixture distributions"). Shifts are tuned
by the cross-entropy method: they are the mean draws of the scenarios beyond VaR in a pilot run.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..numerics.arrays import Floats
from .distribution import LossDistribution

_SHARES = np.array([0.2, 0.15, 0.15, 0.5])  # unshifted, for the lowest level, halfway, for the highest
_ELITE = 0.1  # a pilot aims no further into the tail than this share of its scenarios reaches
_PILOTS = 8


@dataclass(frozen=True)
class Proposal:
    direction: Floats  # of length 1
    shifts: Floats
    shares: Floats  # positive, summing to 1

    def draw(self, rng: np.random.Generator, scenarios: int, block: int = 1) -> tuple[Floats, Floats]:
        """Normals (scenarios, draws) and likelihood ratios. Each block covers `block` strata once."""
        normals = rng.standard_normal((scenarios, len(self.direction)))
        index = np.arange(scenarios)
        strata = np.minimum(block, scenarios - index // block * block)  # the last block may be short
        uniform = (index % block + rng.random(scenarios)) / strata
        ends = np.cumsum(self.shares)
        part = np.searchsorted(ends[:-1], uniform, side="right")
        within = np.clip(1 - (ends[part] - uniform) / self.shares[part], 1e-16, 1 - 1e-16)
        along = self.shifts[part] + ndtri(within)
        normals += np.outer(along - _dot(normals, self.direction), self.direction)
        density = np.exp(np.outer(self.shifts, along) - self.shifts[:, None] ** 2 / 2)
        return normals, 1 / _dot(density.T, self.shares)


def tune(
    losses: Callable[[Floats], Floats],
    draws: int,
    levels: Sequence[float],
    rng: np.random.Generator,
    pilot: int = 2048,
) -> Proposal:
    """The proposal for `levels`, given a function that simulates a loss for each row of normals."""
    proposal = Proposal(np.eye(draws)[0], np.zeros(1), np.ones(1))
    arrived = False
    for _ in range(_PILOTS):
        normals, ratios = proposal.draw(rng, pilot, block=pilot)
        sample = LossDistribution.from_samples(losses(normals), ratios)
        elite = np.argsort(sample.losses, kind="stable")[-int(_ELITE * pilot) :]
        reach = 1 - min(sample.weights[elite].sum(), 0.5)
        top = _tail_centre(sample, normals, min(max(levels), reach))
        distance = float(np.linalg.norm(top))
        if distance == 0:  # every scenario loses the same
            break
        direction = top / distance
        lowest = float(_tail_centre(sample, normals, min(*levels, reach)) @ direction)
        proposal = Proposal(direction, np.array([0.0, lowest, (lowest + distance) / 2, distance]), _SHARES)
        if arrived:
            break
        arrived = reach >= max(levels)
    return proposal


def _tail_centre(sample: LossDistribution, normals: Floats, level: float) -> Floats:
    weights = sample.euler_weights("es", level) * (sample.losses > sample.losses.min())
    return _dot(normals.T, weights) / weights.sum() if weights.any() else np.zeros(normals.shape[1])


def _dot(matrix: Floats, vector: Floats) -> Floats:
    """Without BLAS, whose rounding depends on its number of threads."""
    return np.asarray(np.einsum("ij,j->i", matrix, vector))
