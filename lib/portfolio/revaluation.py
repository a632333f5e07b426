"""Migration mode: every loan is revalued at the horizon on the curve of its obligor's new rating.

The loss is the value had the rating stayed, less the value in the new rating; in default that is
ead * (1 - LGD). An upgrade is a negative loss. In a copula, the asset value that decides default also
decides the rating, through thresholds that reproduce the transition matrix (CreditMetrics, 1997).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..credit.curves import Curves, horizon_values
from ..credit.models import MigrationModel, mean_matrix, with_pd
from ..credit.resolution import ResolvedBook
from ..numerics.arrays import Bools, Floats, Ints, Singles
from ..numerics.chunks import split
from .dense_kernels import GIVEN, PROBIT
from .engine import Events, Picks, Sampler, Shape, scenario_losses
from .hazards import Hazards
from .kernels import Drivers, Found, Indices, draw_moves
from .ladders import Ladders, LadderSampler
from .models.copula import CopulaFactors
from .models.fitted import FittedFactors
from .severity import FixedSeverity, Severity
from .tallies import look_up_cells

_BATCH_CELLS = 1 << 19  # obligors by scenarios: the most moves that one call of a kernel can find


@dataclass(frozen=True)
class _Classes:
    """Obligors that share a row of the conditional matrix."""

    first: Ints  # a member of each class
    rating: Ints
    edges: Ints
    members: Indices

    @classmethod
    def of(cls, hazards: Hazards, rating: Ints) -> "_Classes":
        members = np.lexsort((rating, hazards.driver, hazards.slope))
        keys = np.array([rating, hazards.driver, hazards.slope])[:, members]
        starts = np.flatnonzero(np.diff(keys, prepend=-1).any(axis=0))
        first = members[starts]
        return cls(first, rating[first], np.append(starts, len(members)), members.astype(np.uint32))

    def draw(self, reached: Floats, rng: np.random.Generator, found: Found) -> int:
        return draw_moves(np.ascontiguousarray(reached), self.rating, self.edges, self.members, rng, found)


@dataclass(frozen=True)
class _CopulaMoves:
    hazards: Hazards
    threshold: Singles  # (obligors, grades): of ending below each grade
    rating: Ints

    def ladders(self, losses: Floats) -> Ladders:
        hazards, steps = self.hazards, self.threshold.shape[1]
        driver, slope = hazards.driver[:, None].repeat(steps, axis=1), hazards.slope.astype(np.float32)
        return Ladders(hazards.factors, PROBIT, np.arange(len(losses)), self.threshold, slope, driver, losses)


@dataclass(frozen=True)
class _FittedMoves:
    model: MigrationModel
    factors: FittedFactors
    hazard_scale: Floats  # by grade; 1 without a stress
    rows: Ints  # each class's, among the sectors' matrices stacked
    classes: _Classes

    def matrices(self, draws: Floats) -> Floats:
        matrices = self.model.conditional_matrix(draws)
        if (self.hazard_scale == 1).all():
            return matrices
        survival = np.maximum(1 - matrices[..., -1], 1e-300)
        return with_pd(matrices, 1 - survival**self.hazard_scale)

    def draw(self, normals: Floats, rng: np.random.Generator, found: Found) -> int:
        return self.classes.draw(np.cumsum(self._rows(normals)[..., :-1], axis=-1), rng, found)

    def drivers(self, normals: Floats) -> Drivers:
        """Each class's chance of ending below each grade."""
        worse = np.cumsum(self._rows(normals)[..., :0:-1], axis=-1)[..., ::-1]
        return Drivers(worse.reshape(len(normals), -1).T, np.ones(len(normals)))

    def ladders(self, losses: Floats) -> Ladders:
        classes, steps = self.classes, losses.shape[1] - 1
        kind = np.empty(len(losses), dtype=np.int64)
        kind[classes.members] = np.arange(len(classes.first)).repeat(np.diff(classes.edges))
        driver, unused = steps * kind[:, None] + np.arange(steps), np.zeros((len(losses), steps), np.float32)
        return Ladders(self, GIVEN, np.arange(len(losses)), unused, unused[:, 0].copy(), driver, losses)

    def _rows(self, normals: Floats) -> Floats:
        matrices = np.concatenate([self.matrices(draws) for draws in self.factors.by_sector(normals)], axis=1)
        return matrices[:, self.rows]


Moves = _CopulaMoves | _FittedMoves


def copula_moves(hazards: Hazards, rating: Ints, matrix: Floats, pd_scale: float) -> tuple[Moves, Floats]:
    """The moves, and their unconditional matrix."""
    factors = hazards.factors
    assert isinstance(factors, CopulaFactors)
    matrix = with_pd(matrix, np.minimum(matrix[:, -1] * pd_scale, 1.0))
    worse = np.cumsum(matrix[:, :0:-1], axis=1)[:, ::-1]
    threshold = factors.quantile(worse)[rating] * np.hypot(1.0, hazards.slope)[:, None]
    return _CopulaMoves(hazards, threshold.astype(np.float32), rating), matrix


def fitted_moves(
    hazards: Hazards, rating: Ints, model: MigrationModel, in_default: Bools
) -> tuple[Moves, Floats]:
    """The moves, and their unconditional matrix."""
    factors = hazards.factors
    assert isinstance(factors, FittedFactors)
    classes, hazard_scale = _Classes.of(hazards, rating), np.ones(len(model.segments))
    hazard_scale[rating[~in_default]] = np.exp(np.minimum(hazards.threshold[~in_default], 50.0))
    moves = _FittedMoves(model, factors, hazard_scale, hazards.driver[classes.first], classes)
    return moves, mean_matrix(lambda draws: moves.matrices(factors.widened(draws)), len(model.factor_names))


def loan_values(book: ResolvedBook, curves: Curves, rating: Ints, horizon: float) -> tuple[Floats, list[str]]:
    """(loans, grades) values at the horizon, and what had to be assumed. `rating` is per loan."""
    maturity, assumptions = book.maturity, []
    if book.has("coupon"):
        coupon = book.numbers("coupon")
    else:
        coupon = np.array([np.interp(maturity, curves.tenors + horizon, rates) for rates in curves.rates])
        coupon = coupon[rating, np.arange(len(book))]
        assumptions.append(
            "The book has no coupon column, so every loan pays the rate of its rating's curve."
        )
    values = horizon_values(coupon, maturity, curves.discount, horizon)
    return book.numbers("ead")[:, None] * values, assumptions


@dataclass(frozen=True)
class MigrationSampler:
    shape: Shape
    moves: Moves
    losses: Floats  # (obligors, grades + 1), with the mean LGD in default
    severity: Severity
    in_default: Bools  # these are left out

    def events(self, normals: Floats, rng: np.random.Generator) -> Iterator[Events]:
        return self._sampler.events(normals, rng)

    def events_of(self, wanted: Bools, normals: Floats, rng: np.random.Generator) -> Iterator[Events]:
        sampler = self._sampler
        return (
            sampler.events_of(wanted, normals, rng)
            if isinstance(sampler, Picks)
            else self.events(normals, rng)
        )

    def totals(self, normals: Floats, rng: np.random.Generator) -> Floats:
        return scenario_losses(self._sampler, normals, rng)

    @cached_property
    def _sampler(self) -> Sampler:
        moves = self.moves
        if isinstance(moves, _FittedMoves):
            return _ClassSampler(self.shape, moves, self.losses, self.severity, self.in_default)
        alive = np.flatnonzero(~self.in_default)
        ladders = moves.ladders(self.losses).only(alive)
        return LadderSampler.of(moves.hazards, ladders, moves.rating[alive], self.severity)


@dataclass(frozen=True)
class _ClassSampler:
    """Jumps over those who stay, class by class."""

    shape: Shape
    moves: _FittedMoves
    losses: Floats
    severity: Severity
    in_default: Bools

    def events(self, normals: Floats, rng: np.random.Generator) -> Iterator[Events]:
        draw_loss = self.severity.drawer(normals, rng.spawn(1)[0])
        owners, states = self.losses.shape
        step = max(_BATCH_CELLS // max(owners, self.shape.drivers * states), 1)
        found = Found.of_size(step * owners + 1)
        for part in split(len(normals), step):
            count = self.moves.draw(normals[part.start : part.stop], rng, found)
            owner, scenario, state = found.owner[:count], found.scenario[:count], found.state[:count]
            scenario += np.uint32(part.start)
            loss = look_up_cells(self.losses, owner, state)
            if not isinstance(self.severity, FixedSeverity):
                failed = np.flatnonzero(state == states - 1)
                drawn = draw_loss(owner[failed], scenario[failed])
                loss[failed] += drawn - self.severity.given_default[owner[failed]]
            yield Events(owner, scenario, loss * ~self.in_default[owner] if self.in_default.any() else loss)
