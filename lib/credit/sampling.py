"""Importance sampling of the factors: a stratified mixture of shifted normal laws.

With m_c the mean of part c, the likelihood ratio of the draws z is

    1 / sum_c share_c exp(m_c . z - m_c . m_c / 2).

An unshifted part bounds it, which keeps the mean and the lower levels accurate (Hesterberg, 1995). The
shifts are tuned by the cross-entropy method: they are the centres of the pilot scenarios beyond VaR. The
tail of a book with weakly related sectors has several centres, and a single shift would fall between them.
Along a shift the tail is much narrower than a standard normal, so some parts may be narrowed to match.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from ..numerics.arrays import Floats
from .distribution import LossDistribution

_UNSHIFTED = 0.2
_RUNGS = np.array([0.15, 0.15, 0.5])  # shares aimed at the lowest level, halfway and at the highest
_NARROWED_RUNGS = np.array([0.15, 0.08, 0.15, 0.42])  # likewise, and then the narrow one at the highest
_NARROWEST = 0.35
_ELITE = 0.1  # a pilot aims no further into the tail than this share of its scenarios reaches
_PILOTS = 8
_CENTRES = (1, 2, 3, 5, 8, 13, 21)  # the numbers tried
_WORTHWHILE = 0.05  # the gain in mean log density for which more centres are taken


@dataclass(frozen=True)
class Proposal:
    """Part c is shifted by `shifts[c]` along its direction, and stratified along it."""

    direction: Floats  # of length 1: (draws,), or (parts, draws) where the parts have their own
    shifts: Floats
    shares: Floats  # positive, summing to 1
    spreads: Floats | None = None  # each part's standard deviation along its direction; by default 1

    def draw(self, rng: np.random.Generator, scenarios: int, block: int = 1) -> tuple[Floats, Floats]:
        """Normals (scenarios, draws) and likelihood ratios. Each block covers `block` strata once."""
        normals = rng.standard_normal((scenarios, self.direction.shape[-1]))
        index = np.arange(scenarios)
        strata = np.minimum(block, scenarios - index // block * block)  # the last block may be short
        return self.shifted((index % block + rng.random(scenarios)) / strata, normals)

    def shifted(self, uniform: Floats, normals: Floats) -> tuple[Floats, Floats]:
        """As `draw`, from given numbers. `uniform` picks the part and the place along its direction."""
        ends = np.cumsum(self.shares)
        part = np.searchsorted(ends[:-1], uniform, side="right")
        within = np.clip(1 - (ends[part] - uniform) / self.shares[part], 1e-16, 1 - 1e-16)
        directions = self.direction if self.direction.ndim == 1 else self.direction[part]
        along = self.shifts[part] + ndtri(within) * (1.0 if self.spreads is None else self.spreads[part])
        normals = normals + (along - (normals * directions).sum(axis=1))[:, None] * directions
        return normals, 1 / self.density(normals)

    def density(self, normals: Floats) -> Floats:
        """Relative to the standard normal law."""
        if self.spreads is None:
            terms = _log_terms(normals, self.shifts[:, None] * self.direction, self.shares)
        else:
            directions, kind = np.unique(np.atleast_2d(self.direction), axis=0, return_inverse=True)
            along = np.einsum("cj,sj->cs", directions, normals)[kind]
            own = (along - self.shifts[:, None]) / self.spreads[:, None]
            terms = np.log(self.shares / self.spreads)[:, None] + (along**2 - own**2) / 2
        return np.asarray(np.exp(terms).sum(axis=0))


def tune(
    losses: Callable[[Floats], Floats | tuple[Floats, Floats]],
    draws: int,
    levels: Sequence[float],
    rng: np.random.Generator,
    pilot: int = 2048,
    narrowed: bool = False,
) -> Proposal:
    """The proposal for `levels`, given a function that simulates a loss for each row of normals.

    A function with importance sampling of its own returns the losses and their likelihood ratios.
    """
    tried = [Proposal(np.eye(draws)[0], np.zeros(1), np.ones(1))]
    normals, outcomes, ratios, arrived = np.empty((0, draws)), np.empty(0), np.empty(0), False
    for _ in range(_PILOTS):
        # All pilots so far make one sample from the even mixture of their proposals.
        normals = np.vstack([normals, tried[-1].draw(rng, pilot, block=pilot)[0]])
        found = losses(normals[-pilot:])
        found = found if isinstance(found, tuple) else (found, np.ones(pilot))
        outcomes, ratios = np.append(outcomes, found[0]), np.append(ratios, found[1])
        sample = LossDistribution.from_samples(
            outcomes, ratios / np.mean([p.density(normals) for p in tried], axis=0)
        )
        elite = np.argsort(outcomes, kind="stable")[-int(_ELITE * pilot) :]
        reach = 1 - min(sample.weights[elite].sum(), 0.5)
        top, bottom = (_tail_weights(sample, min(level, reach)) for level in (max(levels), min(levels)))
        if not (top.any() and bottom.any()):  # every scenario loses the same
            break
        tried.append(_ladder(normals, top, bottom, rng))
        if arrived and narrowed:
            return _narrowed(tried[-1], normals[top > 0], top[top > 0])
        if arrived:
            break
        arrived = reach >= max(levels)
    return tried[-1]


def _tail_weights(sample: LossDistribution, level: float) -> Floats:
    weights = np.maximum(sample.euler_weights("es", level), 0.0) * (sample.losses > sample.losses.min())
    return np.asarray(weights / weights.sum() if weights.any() else weights)


def _ladder(normals: Floats, top: Floats, bottom: Floats, rng: np.random.Generator) -> Proposal:
    """Three shifts towards each centre of the tail `top`, from as far out as the tail `bottom` lies."""
    centres, shares = _centres(normals[top > 0], top[top > 0], rng)
    distances = np.maximum(np.linalg.norm(centres, axis=1), 1e-12)
    directions = centres / distances[:, None]
    outward = np.einsum("cj,sj->cs", directions, normals).max(axis=0)
    nearest = np.clip((bottom * outward).sum() / max((top * outward).sum(), 1e-12), 0.0, 1.0)
    shifts = np.outer([nearest, (1 + nearest) / 2, 1.0], distances)
    shares = np.sqrt(shares) / np.sqrt(shares).sum()  # a lesser centre may only seem so in a short pilot
    return Proposal(
        np.vstack([directions[np.argmax(shares)], np.tile(directions, (len(_RUNGS), 1))]),
        np.append(0.0, shifts),
        np.append(_UNSHIFTED, np.outer(_RUNGS, shares)),
    )


def _narrowed(ladder: Proposal, points: Floats, weights: Floats) -> Proposal:
    """A `_ladder` with a further part at each centre, as narrow as the tail's weighted points are there."""
    count = (len(ladder.shifts) - 1) // len(_RUNGS)
    directions, distances, shares = ladder.direction[-count:], ladder.shifts[-count:], ladder.shares[-count:]
    masses = softmax(_log_terms(points, distances[:, None] * directions, shares), axis=0) * weights + 1e-100
    apart = np.einsum("cj,sj->cs", directions, points) - distances[:, None]
    spreads = np.clip(np.sqrt(np.average(apart**2, axis=1, weights=masses)), _NARROWEST, 1.0)
    # It lies a little nearer, towards the edge of the tail, where the noise of VaR comes from.
    return Proposal(
        np.vstack([ladder.direction, directions]),
        np.append(ladder.shifts, distances - 0.5 * spreads * (1 - spreads)),
        np.append(_UNSHIFTED, np.outer(_NARROWED_RUNGS, shares / shares.sum())),
        np.append(np.ones(len(ladder.shifts)), spreads),
    )


def _centres(points: Floats, weights: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The mixture of unit normals that fits weighted points, its size chosen by cross-validation."""
    halves = [np.arange(len(points)) % 2 == half for half in (0, 1)]
    chosen, best = 1, -np.inf
    for tries, size in enumerate(_CENTRES):
        if size > min(points.shape[1], len(points) // 10) or tries > _CENTRES.index(chosen) + 2:
            break
        fit = 0.0
        for half in halves:
            terms = _log_terms(points[~half], *_mixture(points[half], weights[half], size, rng))
            fit += (weights[~half] * logsumexp(terms, axis=0)).sum()
        if fit > best + _WORTHWHILE:
            chosen, best = size, fit
    return _mixture(points, weights, chosen, rng)


def _mixture(points: Floats, weights: Floats, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Centres and shares by EM, from starts that lie far apart."""
    starts, apart = [], np.ones(len(points))
    for _ in range(size):
        chances = weights * apart**2 + 1e-300
        starts.append(points[rng.choice(len(points), p=chances / chances.sum())])
        apart = np.min([((points - start) ** 2).sum(axis=1) for start in starts], axis=0)
    centres, shares = np.array(starts), np.full(size, 1 / size)
    for _ in range(20 if size > 1 else 1):
        masses = softmax(_log_terms(points, centres, shares), axis=0) * weights + 1e-100
        centres = np.einsum("cs,sj->cj", masses, points) / masses.sum(axis=1, keepdims=True)
        shares = masses.sum(axis=1) / masses.sum()
    return centres, shares


def _log_terms(normals: Floats, means: Floats, shares: Floats) -> Floats:
    """(parts, scenarios). It avoids BLAS, whose rounding can depend on its number of threads."""
    constants = np.log(shares) - (means**2).sum(axis=1) / 2
    return np.asarray(np.einsum("cj,sj->cs", means, normals) + constants[:, None])
