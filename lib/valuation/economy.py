"""A migration model together with the state of its factors, from which all paths here are drawn.

    x_k = A x_{k-1} + L e_k,    L L' = Q,    e_k standard normal.

The factors are the model's latent ones, followed by any macro series that it was fitted on.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..migration.models import LogitModel, ProbitModel
from ..numerics.arrays import Floats
from ..numerics.statespace import Autoregression


@dataclass(frozen=True)
class Normal:
    mean: Floats
    covariance: Floats  # may be singular

    def draw(self, normals: Floats) -> Floats:
        """Standard normal draws (..., factors) -> draws of this law."""
        variances, axes = np.linalg.eigh(self.covariance)
        root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
        draws: Floats = self.mean + normals @ root
        return draws

    def after_one_period(self, dynamics: Autoregression) -> "Normal":
        transition = dynamics.transition
        return Normal(
            transition @ self.mean, transition @ self.covariance @ transition.T + dynamics.innovation
        )


@dataclass(frozen=True)
class Economy:
    model: LogitModel | ProbitModel
    dynamics: Autoregression  # whose initial covariance is the stationary one
    start: Normal  # of x_0
    periods_per_year: int = 1
    upcoming: Floats | None = None  # the macro series in period 1, where a lag makes them known

    @property
    def factors(self) -> int:
        return self.dynamics.factors

    @property
    def grades(self) -> tuple[str, ...]:
        return self.model.grades

    @property
    def slopes(self) -> Floats:
        """The loadings of the model's signals on all the factors, along the last axis."""
        model = self.model
        latent = model.loadings if isinstance(model, LogitModel) else np.diag(model.loadings)
        return latent if model.macro_loadings is None else np.concatenate([latent, model.macro_loadings], -1)

    def matrices(self, factors: Floats) -> Floats:
        """(..., factors) -> (..., grades, grades + 1)."""
        latent = self.model.dynamics.factors
        return self.model.matrices(factors[..., :latent], factors[..., latent:])

    def through_the_cycle(self) -> "Economy":
        """The same model, started from the long-run law of its factors."""
        return replace(self, start=Normal(np.zeros(self.factors), self.dynamics.initial), upcoming=None)

    def law_after(self, periods: int) -> Normal:
        law = self.start
        for period in range(periods):
            law = law.after_one_period(self.dynamics)
            if period == 0 and self.upcoming is not None:
                latent = self.model.dynamics.factors
                law.mean[latent:], law.covariance[latent:], law.covariance[:, latent:] = self.upcoming, 0, 0
        return law

    def paths(self, starts: Floats, shocks: Floats) -> Floats:
        """x_0 (..., factors) and e (..., periods, factors) -> x_1, x_2, ... The leading axes broadcast."""
        steps = shocks @ np.linalg.cholesky(self.dynamics.innovation).T
        paths: Floats = np.empty(np.broadcast_shapes(steps.shape, starts[..., None, :].shape))
        state = starts
        for period in range(paths.shape[-2]):
            paths[..., period, :] = state = state @ self.dynamics.transition.T + steps[..., period, :]
        return paths

    def paths_from_today(self, normals: Floats) -> Floats:
        """(paths, 1 + periods, factors), of which the first row draws x_0 -> (paths, periods, factors)."""
        first = self.paths(self.start.draw(normals[:, 0]), normals[:, 1:2])
        if self.upcoming is not None:
            first[..., self.model.dynamics.factors :] = self.upcoming
        return np.concatenate([first, self.paths(first[:, 0], normals[:, 2:])], axis=1)

    def log_default_rate(self, factors: Floats) -> Floats:
        """The mean over grades of log PD: how bad a state (..., factors) is."""
        rates: Floats = np.log(np.maximum(self.matrices(factors)[..., -1], 1e-30)).mean(axis=-1)
        return rates

    def adverse_shock(self) -> Floats:
        """The unit vector e that raises defaults most. Its component is *the* shock to the credit cycle."""
        steps = self.paths(np.zeros(self.factors), 0.5 * np.eye(self.factors)[:, None])[:, 0]
        return unit_vector(self.log_default_rate(steps) - self.log_default_rate(-steps))


def unit_vector(slope: Floats) -> Floats:
    """`slope` scaled to length 1, or the first axis if it is flat."""
    length = float(np.linalg.norm(slope))
    return slope / length if length > 1e-12 else np.eye(len(slope))[0]


def matched_normals(rng: np.random.Generator, paths: int, periods: int, factors: int) -> Floats:
    """Antithetic draws (paths, periods, factors) whose covariance is exactly the identity.

    An average over them is exact for any cubic function. Where there are too few paths for that, only
    the first periods are matched. An odd `paths` is rounded up.
    """
    half = rng.standard_normal(((paths + 1) // 2, periods * factors))
    leading = half[:, : len(half) // 2]
    leading[:] = leading @ np.linalg.inv(np.linalg.cholesky(leading.T @ leading / len(half))).T
    return np.concatenate([half, -half]).reshape(-1, periods, factors)
