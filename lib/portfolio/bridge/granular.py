"""The loss of an infinitely granular book: its expected loss given the factors.

That loss is a sum over the drivers of a rising function of each, so each function is tabulated once.
If all drivers move together, the book has one factor, and its distribution needs no simulation (Gordy, 2003).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ...credit.distribution import LossDistribution
from ...numerics.arrays import Floats
from ...numerics.chunks import seeded_rng, split
from ..engine import Events, Shape
from ..hazards import Factors, Hazards
from ..kernels import Drivers

_REACH, _STEP = 8.0, 0.04  # of the table, in standard deviations
_REFINEMENT = 20  # atoms of the one-factor law to a step
_PROBES, _ALIKE = 64, 0.01  # scenarios that tell whether one factor is enough, and to what relative error


@dataclass(frozen=True)
class GranularBook:
    shape: Shape
    factors: Factors
    scores: Floats  # (nodes,): standard normal
    values: Floats  # (drivers, nodes): each driver at the same rank as each score
    log_losses: Floats  # (drivers, nodes): of the obligors that it drives
    downturn: Floats  # (draws,): the direction in which the loss rises

    @classmethod
    def of(cls, hazards: Hazards, amounts: Floats, level: float) -> "GranularBook":
        """`amounts` is what each obligor loses in default. The table has a node at `level`."""
        assert hazards.steady
        quantile = ndtri(level)
        scores = quantile + _STEP * np.arange(
            -round((_REACH + quantile) / _STEP), (_REACH - quantile) / _STEP
        )
        values, directions = _ranked_drivers(hazards, scores)
        keys = np.column_stack([hazards.driver, hazards.threshold, hazards.slope])
        _, first, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        totals, losses = np.bincount(kind, amounts[hazards.owner]), np.zeros_like(values)
        for part in map(np.array, split(len(first), 2048)):
            terms = hazards.only(first[part])
            pd = terms.conditional_pd(Drivers(values, np.ones(len(scores))))
            starts = np.flatnonzero(np.diff(terms.driver, prepend=-1))
            losses[terms.driver[starts]] += np.add.reduceat(totals[part, None] * pd, starts)
        shape = Shape(1, hazards.draws, len(values))
        downturn = _unit((losses[:, -1] - losses[:, 0]) @ directions)
        return cls(shape, hazards.factors, scores, values, np.log(np.maximum(losses, 1e-300)), downturn)

    def has_one_factor(self) -> bool:
        """Whether the loss follows one combination of the draws, however many the model takes."""
        normals = seeded_rng(0, "probes").standard_normal((_PROBES, self.shape.draws))
        alike = np.allclose(
            self._losses(normals), self._ranked_losses(normals @ self.downturn), _ALIKE, 1e-200
        )
        return self.shape.draws == 1 or alike

    def on_one_factor(self) -> LossDistribution:
        scores = np.linspace(self.scores[0], self.scores[-1], _REFINEMENT * (len(self.scores) - 1) + 1)
        losses = self._ranked_losses(scores)
        edges = np.concatenate([[-np.inf], (scores[1:] + scores[:-1]) / 2, [np.inf]])
        return LossDistribution.from_atoms(np.where(losses > 1e-200, losses, 0.0), np.diff(ndtr(edges)))

    def events(self, normals: Floats, rng: np.random.Generator) -> Iterator[Events]:
        losses, scenario = self._losses(normals), np.arange(len(normals), dtype=np.uint32)
        yield Events(np.zeros_like(scenario), scenario, np.where(losses > 1e-200, losses, 0.0))

    def _losses(self, normals: Floats) -> Floats:
        tables = zip(self.factors.drivers(normals).values, self.values, self.log_losses, strict=True)
        return np.asarray(sum(np.exp(np.interp(*table)) for table in tables))

    def _ranked_losses(self, scores: Floats) -> Floats:
        """With every driver at the rank of each score."""
        return np.asarray(sum(np.exp(np.interp(scores, self.scores, row)) for row in self.log_losses))


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300))


def _ranked_drivers(hazards: Hazards, scores: Floats) -> tuple[Floats, Floats]:
    """Each driver along the direction of the draws in which it rises, and those directions."""
    axes, drivers = np.eye(hazards.draws), hazards.factors.drivers
    directions = _unit(drivers(axes).values - drivers(-axes).values)
    rows = [drivers(np.outer(scores, direction)).values[i] for i, direction in enumerate(directions)]
    return np.maximum.accumulate(rows, axis=1), directions
