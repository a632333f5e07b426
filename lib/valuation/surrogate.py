"""A fitted stand-in for nested simulation: project the factors, then evaluate a polynomial."""

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.arrays import Floats
from .nested import PdCurves
from .polynomial import Polynomial
from .projection import Projection

_LEAST_PD = 1e-15  # stands for a default that cannot happen


@dataclass(frozen=True)
class Surrogate:
    projection: Projection
    grades: int
    log_marginal_pd: Polynomial
    tilts: Polynomial | None

    @classmethod
    def fit(cls, projection: Projection, points: Floats, weights: Floats, curves: PdCurves) -> "Surrogate":
        coordinates = projection(points)
        marginal_pd = np.maximum(curves.marginal_pd, _LEAST_PD).reshape(-1, len(points)).astype(np.float64)
        fitted = Polynomial.fit(coordinates, np.log(marginal_pd), weights)
        # A fit of logarithms gives the geometric mean of what the projection hides. This restores the mean.
        shortfall = (marginal_pd @ weights) / (np.exp(np.minimum(fitted(coordinates), 0)) @ weights)
        fitted = replace(fitted, offset=fitted.offset + np.log(shortfall))
        tilts = None
        if curves.tilts is not None:
            tilts = Polynomial.fit(
                coordinates, curves.tilts.reshape(marginal_pd.shape).astype(np.float64), weights
            )
        return cls(projection, len(curves.marginal_pd), fitted, tilts)

    def __call__(self, factors: Floats) -> PdCurves:
        coordinates, shape = self.projection(factors), (self.grades, -1, len(factors))
        marginal_pd = self.log_marginal_pd(coordinates)
        np.exp(np.minimum(marginal_pd, 0, out=marginal_pd), out=marginal_pd)
        return PdCurves(
            marginal_pd.reshape(shape), self.tilts(coordinates).reshape(shape) if self.tilts else None
        )
