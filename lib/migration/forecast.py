"""What a fit says about the future: next period's law for the engine, average matrices, term structures."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ..credit.models import mean_matrix
from ..io.periods import PeriodUnit
from ..numerics.arrays import Floats
from ..numerics.sampling import stratified_normals
from ..numerics.statespace import Autoregression
from .fitting import Fit
from .macro import Macro
from .models import TransitionModel

_PATHS = 2048


@dataclass(frozen=True)
class DefaultForecast:
    """A `CreditModel`. Next period's latent and macro factors are `mean + root @ normals`."""

    model: TransitionModel
    dynamics: Autoregression  # of the latent factors and then the macro factors
    mean: Floats
    root: Floats
    factor_names: tuple[str, ...]
    unit: PeriodUnit

    @property
    def segments(self) -> tuple[str, ...]:
        return self.model.grades

    def conditional_pd(self, normals: Floats) -> Floats:
        return self.model.pd(*self._parts(self.mean + normals @ self.root.T))

    def through_the_cycle(self) -> "DefaultForecast":
        """The same model with the factors at their stationary law, whatever today's state."""
        root = np.linalg.cholesky(self.dynamics.initial).astype(np.float64)
        names = (*self.model.factor_names, *(f"macro {i + 1}" for i in range(len(root))))[: len(root)]
        return replace(self, mean=np.zeros(len(root)), root=root, factor_names=names)

    def expected_matrix(self) -> Floats:
        """(grades, states) for next period."""
        return mean_matrix(self._matrices, self.root.shape[1])

    def cumulative_pd(self, periods: int, rng: np.random.Generator) -> Floats:
        """(periods, grades), averaged over factor paths. Without migrations an obligor keeps its grade."""
        grades, shocks = len(self.segments), np.linalg.cholesky(self.dynamics.innovation)
        factors = self.mean + (self.root @ stratified_normals(rng, (self.root.shape[1], _PATHS))).T
        alive = np.tile(np.eye(grades), (_PATHS, 1, 1))  # by path, first grade and present grade
        defaults = np.zeros((periods, grades))
        for period in range(periods):
            matrices = self.model.matrices(*self._parts(factors))
            defaults[period] = (alive @ matrices[..., -1:]).mean(axis=0)[:, 0]
            alive = alive @ matrices[..., :-1] if self.model.has_migrations else alive * matrices[..., :1]
            noise = shocks @ stratified_normals(rng, (len(shocks), _PATHS))
            factors = factors @ self.dynamics.transition.T + noise.T
        defaults[0] = self.expected_matrix()[:, -1]  # known exactly
        return defaults.cumsum(axis=0).clip(max=1)

    def _matrices(self, normals: Floats) -> Floats:
        return self.model.matrices(*self._parts(self.mean + normals @ self.root.T))

    def _parts(self, factors: Floats) -> tuple[Floats, Floats]:
        latent = self.model.dynamics.factors
        return factors[..., :latent], factors[..., latent:]


@dataclass(frozen=True)
class MigrationForecast(DefaultForecast):
    """A `MigrationModel`."""

    def conditional_matrix(self, normals: Floats) -> Floats:
        return self._matrices(normals)


def forecast_of(
    fit: Fit, unit: PeriodUnit, macro: Macro | None = None, pd_floor: float = 0.0
) -> DefaultForecast:
    """The period after the history, with the uncertainty about today's factors included."""
    dynamics, names = fit.model.dynamics, fit.model.factor_names
    step = dynamics.transition
    mean = step @ fit.cycle[-1]
    root = np.linalg.cholesky(step @ fit.cycle_covariance[-1] @ step.T + dynamics.innovation)
    if macro is not None:
        own = macro.dynamics
        if macro.upcoming is None:
            ahead, spread = own.transition @ macro.values[-1], np.linalg.cholesky(own.innovation)
            names += macro.names
        else:
            ahead, spread = macro.upcoming, np.zeros((own.factors, 0))
        mean, root = np.append(mean, ahead), block_diag(root, spread)
        dynamics = Autoregression(
            block_diag(step, own.transition),
            block_diag(dynamics.innovation, own.innovation),
            block_diag(dynamics.initial, own.initial),
        )
    kind = MigrationForecast if fit.model.has_migrations else DefaultForecast
    return _floored(kind(fit.model, dynamics, mean, root, names, unit), pd_floor)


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
