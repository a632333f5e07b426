"""Pools and groups in migration mode, where the term that decides default also decides the rating."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ...credit.models import MigrationModel
from ...numerics.arrays import Bools, Floats, Ints
from ...numerics.chunks import split
from ..hazards import Hazards
from ..kernels import Drivers, Found
from ..models.copula import CopulaFactors
from ..models.fitted import FittedFactors
from .defaults import BATCH_CELLS, Outcomes, Source, edges_of
from .kernels import draw_group_moves


@dataclass(frozen=True)
class Revaluation:
    """Migration mode, obligor by obligor."""

    rating: Ints
    matrix: Floats  # unconditional
    losses: Floats  # (obligors, grades + 1), with the mean LGD in default
    given_default: Floats  # the part of that which the LGD makes


@dataclass(frozen=True)
class _Names:
    """Some obligors, with the distinct rows of the conditional matrix that they follow."""

    owner: Ints
    rating: Ints
    losses: Floats  # (names, grades + 1), without the LGD's part, which is drawn
    row: Ints
    rows: Hazards
    row_rating: Ints
    matrix: Floats

    @classmethod
    def of(cls, hazards: Hazards, revaluation: Revaluation, owner: Ints) -> "_Names":
        rating, losses = revaluation.rating[owner], revaluation.losses[owner]
        losses[:, -1] -= revaluation.given_default[owner]
        keys = np.column_stack([rating, hazards.driver[owner], hazards.slope[owner]])
        _, first, row = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return cls(owner, rating, losses, row, hazards.only(owner[first]), rating[first], revaluation.matrix)

    def cuts(self, normals: Floats, drivers: Drivers) -> Iterator[tuple[int, Floats]]:
        """(scenarios, rows, grades), a stretch at a time. A term above a cut ends below that grade."""
        cells = max(len(self.owner), len(drivers.values), len(self.row_rating)) * len(self.matrix)
        for part in split(len(normals), max(BATCH_CELLS // cells, 1)):
            at = slice(part.start, part.stop)
            yield part.start, self._cuts(normals[at], Drivers(drivers.values[:, at], drivers.scale[at]))

    def _cuts(self, normals: Floats, drivers: Drivers) -> Floats:
        rows, factors = self.rows, self.rows.factors
        if isinstance(factors, CopulaFactors):
            worse = np.cumsum(self.matrix[:, :0:-1], axis=1)[:, ::-1]
            fixed = -factors.quantile(worse)[self.row_rating] * np.hypot(1.0, rows.slope)[:, None]
            pull = rows.slope * drivers.values[rows.driver].T
            return np.ascontiguousarray(fixed * drivers.scale[:, None, None] - pull[:, :, None])
        assert isinstance(factors, FittedFactors) and isinstance(factors.model, MigrationModel)
        matrices = [factors.model.conditional_matrix(draws) for draws in factors.by_sector(normals)]
        reached = np.cumsum(np.concatenate(matrices, axis=1)[:, rows.driver, :-1], axis=-1)
        # A stress moves the PD, and leaves the odds among the grades.
        reached *= (1 - rows.conditional_pd(drivers).T[..., None]) / np.maximum(reached[..., -1:], 1e-300)
        return np.ascontiguousarray(ndtri(reached.clip(0.0, 1.0)))


@dataclass(frozen=True)
class _PoolMoves:
    names: _Names
    accounts: Floats

    def outcomes(self, normals: Floats, drivers: Drivers, rng: np.random.Generator) -> Iterator[Outcomes]:
        names = self.names
        for start, cuts in names.cuts(normals, drivers):
            chances = np.diff(ndtr(cuts), prepend=0.0, append=1.0).clip(0.0, 1.0)[:, names.row]
            counts = rng.multinomial(self.accounts.astype(np.int64), chances)
            moved = np.einsum("spg,pg->sp", counts, names.losses) / self.accounts
            scenario, pool = np.indices(moved.shape, dtype=np.uint32).reshape(2, -1)
            owner = names.owner.astype(np.uint32)[pool]
            yield Outcomes(
                owner, scenario + np.uint32(start), counts[..., -1].ravel().astype(np.float64), moved.ravel()
            )


@dataclass(frozen=True)
class _GroupMoves:
    names: _Names
    edges: Ints
    correlation: float

    def outcomes(self, normals: Floats, drivers: Drivers, rng: np.random.Generator) -> Iterator[Outcomes]:
        names = self.names
        for start, cuts in names.cuts(normals, drivers):
            found = Found.of_size(len(cuts) * len(names.owner) + 1)
            count = draw_group_moves(cuts, names.row, names.rating, self.edges, self.correlation, rng, found)
            member, scenario, state = (column[:count] for column in found)
            failed, moved = (state == cuts.shape[2]) * 1.0, names.losses[member, state]
            yield Outcomes(names.owner.astype(np.uint32)[member], scenario + np.uint32(start), failed, moved)


def move_sources(hazards: Hazards, revaluation: Revaluation, tied: Bools) -> tuple[Source, ...]:
    """For the `tied` obligors. One that is neither a pool nor in a group is a group of its own."""
    sources = list[Source]()
    accounts = np.ones(len(tied)) if hazards.accounts is None else hazards.accounts
    if len(pools := np.flatnonzero(tied & (accounts > 1))):
        sources.append(_PoolMoves(_Names.of(hazards, revaluation, pools), accounts[pools]))
    if len(names := np.flatnonzero(tied & (accounts == 1))):
        group = np.full(len(names), -1) if hazards.group is None else hazards.group[names]
        group = np.where(group < 0, -1 - names, group)
        order = np.argsort(group, kind="stable")
        members = _Names.of(hazards, revaluation, names[order])
        sources.append(_GroupMoves(members, edges_of(group[order]), hazards.group_correlation))
    return tuple(sources)
