"""A migration model together with its cycle, from which all paths here are drawn."""

from dataclasses import dataclass, replace

import numpy as np

from ..credit.cycle import Cycle
from ..credit.matrices import TransitionMatrix
from ..credit.models import mean_matrix
from ..migration.models import LogitModel, ProbitModel
from ..numerics.arrays import Floats


@dataclass(frozen=True)
class Economy:
    model: LogitModel | ProbitModel
    cycle: Cycle
    periods_per_year: int = 1

    @property
    def factors(self) -> int:
        return self.cycle.factors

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
        return replace(self, cycle=self.cycle.through_the_cycle())

    def yearly_pd(self) -> Floats:
        """Each grade's, from next period's mean matrix."""
        law = self.cycle.law_after(1)
        matrix = mean_matrix(lambda normals: self.matrices(law.draw(normals)), self.factors)
        return TransitionMatrix(self.grades, matrix).compounded(self.periods_per_year).pd

    def log_default_rate(self, factors: Floats) -> Floats:
        """The mean over grades of log PD: how bad a state (..., factors) is."""
        rates: Floats = np.log(np.maximum(self.matrices(factors)[..., -1], 1e-30)).mean(axis=-1)
        return rates

    def adverse_shock(self) -> Floats:
        """The unit vector e that raises defaults most. Its component is *the* shock to the credit cycle."""
        steps = self.cycle.paths(np.zeros(self.factors), 0.5 * np.eye(self.factors)[:, None])[:, 0]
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
