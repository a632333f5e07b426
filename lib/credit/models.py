"""What a fitted model must offer for the engine to simulate it.

Every model takes independent standard normal draws and maps them to its own factors (filtered to the
as-of date, correlated, gamma-distributed and so on). The engine can therefore shift the draws for
importance sampling or stress without knowing the model.
"""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np

from ..io.periods import PER_YEAR
from ..numerics.arrays import Floats
from ..numerics.chunks import split
from ..numerics.quadrature import normal_nodes


@runtime_checkable
class CreditModel(Protocol):
    """Next period's default probability per segment (a rating or a sector), given the factors."""

    @property
    def segments(self) -> tuple[str, ...]: ...

    @property
    def factor_names(self) -> tuple[str, ...]:
        """One name per standard normal draw."""

    def conditional_pd(self, normals: Floats) -> Floats:
        """(scenarios, factors) -> (scenarios, segments)."""


@runtime_checkable
class CountModel(CreditModel, Protocol):
    """A model of Poisson default counts, which needs no portfolio: each default counts as one."""

    @property
    def has_cohorts(self) -> bool:
        """False if fitted without cohort sizes, in which case `conditional_pd` has no meaning."""

    def conditional_counts(self, normals: Floats) -> Floats:
        """(scenarios, factors) -> (scenarios, segments) expected numbers of defaults."""


@runtime_checkable
class MigrationModel(CreditModel, Protocol):
    """A model of rating moves. Its segments are the performing grades, best first."""

    def conditional_matrix(self, normals: Floats) -> Floats:
        """(scenarios, factors) -> (scenarios, grades, grades + 1); the last column is default."""


def horizon_of(model: CreditModel) -> str | None:
    """The model's `unit` if it is a year, a quarter or a month. An undated history has none."""
    unit = getattr(model, "unit", None)
    return str(unit) if unit in PER_YEAR else None


def mean_matrix(conditional_matrix: Callable[[Floats], Floats], factors: int) -> Floats:
    """Over the factors, a few thousand nodes at a time."""
    nodes, weights = normal_nodes(factors)
    parts = map(np.array, split(len(nodes), 4096))
    sums = [np.tensordot(weights[part], conditional_matrix(nodes[part]), 1) for part in parts]
    return np.asarray(np.sum(sums, axis=0))
