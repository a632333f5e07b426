"""What a fit says about the future: next period's law for the engine, average matrices, term structures."""

from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from ..credit.counts import cohort_total, nodes_for
from ..credit.cycle import Cycle, Normal
from ..credit.distribution import LossDistribution
from ..credit.models import mean_matrix
from ..credit.predictive import Predictive
from ..io.periods import PeriodUnit
from ..numerics.arrays import Floats
from ..numerics.chunks import split
from ..numerics.sampling import stratified_normals
from ..numerics.statespace import Autoregression
from .fitting import Fit
from .macro import Macro
from .models import TransitionModel

_PATHS = 2048


@dataclass(frozen=True)
class DefaultForecast:
    """A `CreditModel` of the period after today. `model` and `cycle` are always at the estimates."""

    model: TransitionModel
    cycle: Cycle
    unit: PeriodUnit
    macro_names: tuple[str, ...] = ()
    predictive: Predictive | None = None
    uncertain: bool = False  # whether the probabilities are those of the posterior predictive
    long_run: bool = False

    @property
    def segments(self) -> tuple[str, ...]:
        return self.model.grades

    @property
    def factor_names(self) -> tuple[str, ...]:
        cycle = (*self.model.factor_names, *self.macro_names)[: self._root.shape[1]]
        return (*cycle, *(self.predictive.names if self.predictive and self.uncertain else ()))

    @property
    def parameter_draws(self) -> int:
        return len(self.factor_names) - int(self._root.shape[1])

    def conditional_pd(self, normals: Floats) -> Floats:
        model, latent, macro, errors = self._drawn(normals)
        return model.pd(latent, macro, errors)

    def with_uncertainty(self, carried: bool) -> Self:
        return replace(self, uncertain=carried and self.predictive is not None)

    def through_the_cycle(self) -> Self:
        return replace(self, cycle=self.cycle.through_the_cycle(), long_run=True)

    def total_defaults(self, obligors: Floats) -> LossDistribution:
        """The law of the defaults among so many obligors of each grade, which capital simulates."""
        heavy = (self._root.shape[1] + self.model.dynamics.factors) * self.uncertain
        nodes, weights = nodes_for(lambda x: self.conditional_pd(x) @ obligors, len(self.factor_names), heavy)
        pds = [self.conditional_pd(nodes[part.start : part.stop]) for part in split(len(nodes), 8192)]
        return cohort_total(np.concatenate(pds), obligors, weights)

    def cumulative_pd(self, periods: int, rng: np.random.Generator) -> Floats:
        """(periods, grades) at the estimates, averaged over factor paths. Without migrations an obligor
        keeps its grade."""
        if self.uncertain:
            return self.with_uncertainty(False).cumulative_pd(periods, rng)
        grades = len(self.segments)
        factors = self._factors(stratified_normals(rng, (len(self.factor_names), _PATHS)).T)
        alive = np.tile(np.eye(grades), (_PATHS, 1, 1))  # by path, first grade and present grade
        defaults = np.zeros((periods, grades))
        for period in range(periods):
            matrices = self.model.matrices(*self._parts(factors))
            defaults[period] = (alive @ matrices[..., -1:]).mean(axis=0)[:, 0]
            alive = alive @ matrices[..., :-1] if self.model.has_migrations else alive * matrices[..., :1]
            shocks = stratified_normals(rng, (self.cycle.factors, _PATHS)).T
            factors = self.cycle.paths(factors, shocks[:, None])[:, 0]
        defaults[0] = self.expected_matrix()[:, -1]  # known exactly
        return defaults.cumsum(axis=0).clip(max=1)

    @cached_property
    def _root(self) -> Floats:
        return self.cycle.law_after(1).root()

    def _factors(self, normals: Floats) -> Floats:
        return np.asarray(self.cycle.law_after(1).mean + normals @ self._root.T)

    def _matrices(self, normals: Floats) -> Floats:
        model, latent, macro, errors = self._drawn(normals)
        return model.matrices(latent, macro, errors)

    def _drawn(self, normals: Floats) -> tuple[TransitionModel, Floats, Floats, Floats | None]:
        """The model, and its latent factors, macro series and errors of the default signals."""
        latent, macro = self._parts(self._factors(normals[..., : self._root.shape[1]]))
        if self.predictive is None or not self.uncertain:
            return self.model, latent, macro, None
        latent, errors = self.predictive.draw(normals, self.long_run)
        return self.model.with_faint_cycle(), latent, macro, errors

    def expected_matrix(self) -> Floats:
        """(grades, states) for next period."""
        return mean_matrix(self._matrices, len(self.factor_names))

    def _parts(self, factors: Floats) -> tuple[Floats, Floats]:
        latent = self.model.dynamics.factors
        return factors[..., :latent], factors[..., latent:]


@dataclass(frozen=True)
class MigrationForecast(DefaultForecast):
    """A `MigrationModel`."""

    def conditional_matrix(self, normals: Floats) -> Floats:
        return self._matrices(normals)


def cycle_of(fit: Fit, macro: Macro | None = None) -> Cycle:
    """At the end of the history, with the uncertainty about the factors there."""
    latent = fit.model.dynamics
    if macro is None:
        return Cycle(latent, Normal(fit.cycle[-1], fit.cycle_covariance[-1]))
    parts = zip(astuple(latent), astuple(macro.dynamics), strict=True)
    today = Normal(
        np.append(fit.cycle[-1], macro.values[-1]), np.pad(fit.cycle_covariance[-1], (0, len(macro.names)))
    )
    return Cycle(Autoregression(*(block_diag(*pair) for pair in parts)), today, macro.upcoming)


def forecast_of(
    fit: Fit, unit: PeriodUnit, macro: Macro | None = None, pd_floor: float = 0.0, unobserved: int = 0
) -> DefaultForecast:
    """The period after the history or, if that ended `unobserved` periods ago, after today."""
    cycle = cycle_of(fit, macro).rolled(unobserved)
    if unobserved and macro is not None and macro.latest is not None:  # the series went on after the history
        if macro.upcoming is None:
            cycle = replace(cycle, today=cycle.today.knowing(macro.latest))
        else:
            cycle = replace(cycle, upcoming=macro.latest)
    kind = MigrationForecast if fit.model.has_migrations else DefaultForecast
    return _floored(kind(fit.model, cycle, unit, macro.names if macro else ()), pd_floor)


def _floored(forecast: DefaultForecast, floor: float) -> DefaultForecast:
    raised = np.zeros(len(forecast.segments), dtype=bool)
    for _ in range(50 if floor else 0):
        present = forecast.through_the_cycle().expected_matrix()[:, -1]
        raised |= present < floor
        wanted = np.where(raised, floor, present)
        if np.allclose(present, wanted, rtol=1e-4, atol=0):
            break
        forecast = replace(forecast, model=forecast.model.with_pd_scaled_to(present, wanted))
    return forecast
