"""Maps from the model's factors at the horizon to the coordinates of a valuation grid.

The Bayesian projection is Algorithm 3.1 of He, Khedher and Spreij, "A dimension reduction approach for
loss valuation in credit risk modelling". The transition matrices of the high-factor model are shown to a
low-factor model as if they were data, and its smoothed factors are the coordinates.
"""

from dataclasses import dataclass

import numpy as np

from ..credit.cycle import Normal
from ..errors import FitError
from ..numerics.arrays import Floats
from ..numerics.chunks import split
from .economy import Economy

_POINTS_AT_ONCE = 4096


@dataclass(frozen=True)
class LinearProjection:
    axes: Floats  # (factors, coordinates)

    @classmethod
    def principal_components(cls, law: Normal, count: int) -> "LinearProjection":
        variances, axes = np.linalg.eigh(law.covariance)
        return cls(axes[:, np.argsort(-variances.round(12), kind="stable")[:count]])

    def __call__(self, factors: Floats) -> Floats:
        return factors @ self.axes


@dataclass(frozen=True)
class BayesianProjection:
    high: Economy
    low: Economy
    cohorts: Floats  # obligors per grade, which turn probabilities into counts
    horizon: int = 1

    def smooth(self, paths: Floats) -> Floats:
        """High factors (points, periods, factors) from the horizon on -> the low model's factors."""
        prior = self.low.cycle.law_after(self.horizon)
        counts = self.high.matrices(paths) * self.cohorts[:, None]
        found = self.low.model.smooth(counts, prior.mean, prior.covariance, tolerance=1e-6)
        if not found.converged.all():
            raise FitError(
                "The Bayesian projection did not converge. Leave bayes1 and bayes2 out of [valuation.grid]."
            )
        return found.mode

    def __call__(self, factors: Floats) -> Floats:
        """The period after the horizon takes its expected value, so no value depends on the future."""
        paths = np.stack([factors, factors @ self.high.cycle.dynamics.transition.T], axis=1)
        parts = split(len(paths), _POINTS_AT_ONCE)
        return np.concatenate([self.smooth(paths[part.start : part.stop])[:, 0] for part in parts])


Projection = LinearProjection | BayesianProjection
