"""What an obligor loses in default. All its loans share one draw of LGD, around their weighted mean.

With an `LgdLaw`, a draw x of mean m becomes x * m' / m for an obligor whose own mean m' is lower, and
1 - (1 - x) (1 - m') / (1 - m) for one whose mean is higher. Both keep the mean m' and the range [0, 1].
The law's state is the rank of the scenario along the direction in which the book's expected loss rises.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import comb
from typing import Protocol

import numpy as np
from scipy.special import betainc, ndtr, ndtri

from ..credit.lgd import BetaLgd, LgdLaw
from ..numerics.arrays import Bools, Floats
from ..numerics.chunks import seeded_rng, split
from .hazards import Hazards, Pools
from .kernels import Indices
from .tallies import draw_levels, look_up

Draw = Callable[[Indices, Indices], Floats]  # (obligors, scenarios) -> losses
_ATOMS = 16


class Severity(Protocol):
    @property
    def given_default(self) -> Floats:
        """Each obligor's mean loss, given that it defaults."""

    @property
    def most(self) -> Floats:
        """The most that each obligor can lose in default."""

    @property
    def is_continuous(self) -> bool: ...

    @property
    def state_count(self) -> int:
        """The number of laws of LGD among which the factors choose."""

    def states(self, normals: Floats) -> Indices:
        """Each scenario's choice."""

    def places(self, normals: Floats) -> Floats:
        """As `states`, but passing gradually from the middle of one to that of the next."""

    def moments(self, state: int) -> Floats:
        """(4, obligors): the raw moments of the loss in default."""

    def drawer(self, normals: Floats, rng: np.random.Generator) -> Draw: ...

    def atoms(self, owner: int) -> tuple[Floats, Floats]:
        """A few losses in default that stand for an obligor's law, and their (states, losses) chances."""


def size_of(severity: Severity) -> Floats:
    """How large each obligor's loss in default is apt to be: the fourth root of its fourth moment."""
    last = severity.state_count - 1
    return np.asarray(np.maximum(severity.moments(0)[3], severity.moments(last)[3] if last else 0.0) ** 0.25)


class _OneState:
    state_count = 1

    def states(self, normals: Floats) -> Indices:
        return np.zeros(len(normals), dtype=np.uint32)

    def places(self, normals: Floats) -> Floats:
        return np.zeros(len(normals))


@dataclass(frozen=True)
class FixedSeverity(_OneState):
    given_default: Floats
    is_continuous = False

    @property
    def most(self) -> Floats:
        return self.given_default

    def moments(self, state: int) -> Floats:
        return np.cumprod([self.given_default] * 4, axis=0, dtype=np.float64)

    def drawer(self, normals: Floats, rng: np.random.Generator) -> Draw:
        return lambda owner, _: look_up(self.given_default, owner)

    def atoms(self, owner: int) -> tuple[Floats, Floats]:
        return self.given_default[owner : owner + 1], np.ones((1, 1))


@dataclass(frozen=True)
class _BetaSeverity(_OneState):
    given_default: Floats
    exposure: Floats
    shapes: Floats  # (2, obligors)
    is_continuous = True

    @property
    def most(self) -> Floats:
        return self.exposure

    def moments(self, state: int) -> Floats:
        order = np.arange(4)[:, None]
        return np.cumprod(
            self.exposure * (self.shapes[0] + order) / (self.shapes.sum(axis=0) + order), axis=0
        )

    def drawer(self, normals: Floats, rng: np.random.Generator) -> Draw:
        def draw(owner: Indices, scenario: Indices) -> Floats:
            drawn = rng.beta(look_up(self.shapes[0], owner), look_up(self.shapes[1], owner))
            return look_up(self.exposure, owner) * drawn

        return draw

    def atoms(self, owner: int) -> tuple[Floats, Floats]:
        """The means of equal stretches of the exposure."""
        (a, b), edges = self.shapes[:, owner], np.linspace(0, 1, _ATOMS + 1)
        chances, parts = np.diff(betainc(a, b, edges)), np.diff(betainc(a + 1, b, edges)) * a / (a + b)
        means = np.clip(parts / np.maximum(chances, 1e-300), edges[:-1], edges[1:])
        return self.exposure[owner] * means, chances[None]


@dataclass(frozen=True)
class _LawSeverity:
    given_default: Floats
    intercept: Floats  # loss = intercept + slope * draw
    slope: Floats
    law: LgdLaw
    downturn: Floats
    is_continuous = False

    @property
    def most(self) -> Floats:
        ends = np.outer([self.law.values.min(), self.law.values.max()], self.slope)
        return np.asarray(self.intercept + ends.max(axis=0))

    @property
    def state_count(self) -> int:
        return len(self.law.state_probabilities)

    def states(self, normals: Floats) -> Indices:
        return _states(self.law, normals @ self.downturn)

    def places(self, normals: Floats) -> Floats:
        middles = np.cumsum(self.law.state_probabilities) - self.law.state_probabilities / 2
        return np.asarray(np.interp(ndtr(normals @ self.downturn), middles, np.arange(len(middles))))

    def moments(self, state: int) -> Floats:
        chances = self.law.probabilities[state]
        own = [np.average(self.law.values**power, weights=chances) * self.slope**power for power in range(5)]
        return np.array(
            [sum(comb(n, k) * own[k] * self.intercept ** (n - k) for k in range(n + 1)) for n in range(1, 5)]
        )

    def drawer(self, normals: Floats, rng: np.random.Generator) -> Draw:
        states = self.states(normals)
        reached = np.cumsum(self.law.probabilities, axis=1)
        reached /= reached[:, -1:]
        values, starts = np.asarray(self.law.values, dtype=np.float64), np.arange(1024) / 1024
        guide = np.array([np.searchsorted(row, starts, side="right") for row in reached], dtype=np.uint32)

        def draw(owner: Indices, scenario: Indices) -> Floats:
            drawn = look_up(values, draw_levels(reached, guide, states, scenario, rng))
            return look_up(self.intercept, owner) + look_up(self.slope, owner) * drawn

        return draw

    def atoms(self, owner: int) -> tuple[Floats, Floats]:
        values, chances = self.law.values, self.law.probabilities
        if len(values) > 2 * _ATOMS:  # each is shared between its neighbours on a grid, which keeps the mean
            grid = np.linspace(values.min(), values.max(), 2 * _ATOMS)
            shares = np.maximum(1 - np.abs(values[:, None] - grid) / (grid[1] - grid[0]), 0.0)
            values, chances = grid, chances @ shares
        return self.intercept[owner] + self.slope[owner] * values, chances


def severity_of(
    exposure: Floats, amounts: Floats, lgd: BetaLgd | LgdLaw | None, hazards: Hazards, in_default: Bools
) -> Severity:
    """`amounts` is each obligor's exposure times its mean LGD. Without `lgd`, LGD is fixed."""
    if lgd is None:
        return FixedSeverity(amounts)
    mean = np.divide(amounts, exposure, out=np.zeros_like(amounts), where=exposure > 0)
    if isinstance(lgd, BetaLgd):
        shapes = np.maximum([mean, 1 - mean], 1e-12) * (1 / lgd.dispersion - 1)
        return _BetaSeverity(amounts, exposure, shapes)
    ratio = np.ones_like(mean)
    np.divide(mean, lgd.mean, out=ratio, where=(mean < lgd.mean) & (lgd.mean > 0))
    np.divide(1 - mean, 1 - lgd.mean, out=ratio, where=(mean > lgd.mean) & (lgd.mean < 1))
    slope, intercept = exposure * ratio, exposure * (mean - ratio * lgd.mean)
    if not lgd.is_linked:
        return _LawSeverity(amounts, intercept, slope, lgd, np.zeros(hazards.draws))
    pools = hazards.pooled(amounts)
    downturn = pools.downturn()
    draws = _mean_draws(pools, lgd, downturn)[pools.pool]
    pd, weighted = (np.bincount(hazards.owner, w, len(mean)) for w in (hazards.pd, hazards.pd * draws))
    given_default = np.divide(weighted, pd, out=np.full(len(mean), lgd.mean), where=(pd > 0) & ~in_default)
    return _LawSeverity(intercept + slope * given_default, intercept, slope, lgd, downturn)


def _states(law: LgdLaw, along: Floats) -> Indices:
    return np.asarray(np.searchsorted(np.cumsum(law.state_probabilities)[:-1], ndtr(along)), dtype=np.uint32)


def _mean_draws(pools: Pools, law: LgdLaw, downturn: Floats) -> Floats:
    """E[draw | default] for each pool: by the midpoint rule along the downturn, and sampled across it."""
    cuts = ndtri(np.clip(np.cumsum(law.state_probabilities)[:-1], 1e-15, 1 - 1e-15))
    edges = np.union1d(np.linspace(-8.0, 8.0, 4001), cuts)
    along, weights = np.tile((edges[1:] + edges[:-1]) / 2, 2), np.tile(np.diff(ndtr(edges)), 2)
    across = seeded_rng(0, "quadrature").standard_normal((len(edges) - 1, len(downturn)))
    across -= np.outer(across @ downturn, downturn)
    normals = np.vstack([across, -across]) + np.outer(along, downturn)
    means = (law.probabilities @ law.values)[_states(law, along)]
    sums = np.zeros((len(pools.amounts), 2))
    for part in map(np.array, split(len(normals), 512)):
        pd = pools.hazards.conditional_pd(pools.hazards.factors.drivers(normals[part]))
        sums += pd @ np.column_stack([weights[part] * means[part], weights[part]])
    return np.asarray(
        np.divide(sums[:, 0], sums[:, 1], out=np.full(len(sums), law.mean), where=sums[:, 1] > 0)
    )
