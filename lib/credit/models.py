"""What a fitted model must offer for the engine to simulate it.

Every model takes independent standard normal draws and maps them to its own factors (filtered to the
as-of date, correlated, gamma-distributed and so on). The engine can therefore shift the draws for
importance sampling or stress without knowing the model.
"""

from collections.abc import Callable
from typing import Protocol, Self, runtime_checkable

import numpy as np

from ..errors import InputError
from ..io.faults import listing
from ..io.periods import PER_YEAR
from ..notes import Note, Notes
from ..numerics.arrays import Floats
from ..numerics.chunks import split
from ..numerics.quadrature import normal_nodes


@runtime_checkable
class CreditModel(Protocol):
    """Next period's default probability per segment (a rating or a sector), given the factors.

    Any object with these members can be simulated. `unit` is its period: year, quarter or month.

    >>> class Vasicek:
    ...     segments, factor_names, unit = ("BB", "B"), ("economy",), "year"
    ...
    ...     def conditional_pd(self, normals):
    ...         return ndtr((ndtri([0.01, 0.05]) + 0.4 * normals) / sqrt(1 - 0.4**2))
    """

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

    @property
    def cohorts(self) -> Floats:
        """Each segment's obligors, if it has cohorts. None of them defaults twice."""

    def conditional_counts(self, normals: Floats) -> Floats:
        """(scenarios, factors) -> (scenarios, segments) expected numbers of defaults."""


@runtime_checkable
class MigrationModel(CreditModel, Protocol):
    """A model of rating moves. Its segments are the performing grades, best first."""

    def conditional_matrix(self, normals: Floats) -> Floats:
        """(scenarios, factors) -> (scenarios, grades, grades + 1); the last column is default."""


@runtime_checkable
class Estimated(CreditModel, Protocol):
    """A model that was fitted to a history, and so knows today's cycle and how unsure its parameters are."""

    @property
    def parameter_draws(self) -> int:
        """How many of the factors, the last ones, stand for parameters. All sectors share them."""

    def with_uncertainty(self, carried: bool) -> Self:
        """Forecasting by the posterior predictive, or at the estimates."""

    def through_the_cycle(self) -> Self:
        """With the factors in their long-run law, whatever today's state."""


def parameter_draws(model: CreditModel) -> int:
    return model.parameter_draws if isinstance(model, Estimated) else 0


@runtime_checkable
class FitsModel(Protocol):
    """A result with a credit model for others to use."""

    @property
    def model(self) -> CreditModel: ...


@runtime_checkable
class _Dated(Protocol):
    @property
    def unit(self) -> str: ...


def period_of_model(model: CreditModel) -> tuple[str, Notes]:
    """The length of the model's period, with a warning if that had to be assumed."""
    unit = model.unit if isinstance(model, _Dated) else "index"
    if unit == "index":
        return "year", (
            Note("horizon-assumed", "The model's periods are not dated, so each counts as a year."),
        )
    if unit not in PER_YEAR:
        raise InputError(f"The model's unit is {unit!r}. Make it one of {listing([*PER_YEAR])}.")
    return unit, ()


def compounded(pd: Floats, periods: float) -> Floats:
    """The PD over that many periods, at a steady rate."""
    with np.errstate(divide="ignore"):
        return pd if periods == 1 else np.asarray(-np.expm1(periods * np.log1p(-np.minimum(pd, 1.0))))


def with_pd(matrices: Floats, pd: Floats) -> Floats:
    """Rows with another chance of default, and the same odds among the grades."""
    alive = matrices[..., :-1]
    scale = (1 - pd) / np.maximum(alive.sum(axis=-1), 1e-300)
    return np.concatenate([alive * scale[..., None], pd[..., None]], axis=-1)


def mean_matrix(conditional_matrix: Callable[[Floats], Floats], factors: int) -> Floats:
    """The transition matrix averaged over the factors, by quadrature."""
    nodes, weights = normal_nodes(factors)
    parts = map(np.array, split(len(nodes), 4096))
    sums = [np.tensordot(weights[part], conditional_matrix(nodes[part]), 1) for part in parts]
    return np.asarray(np.sum(sums, axis=0))
