"""A fitted stand-in for nested simulation: project the factors, then evaluate a polynomial."""

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.arrays import Floats
from .nested import Curves
from .polynomial import Polynomial
from .projection import Projection

_LEAST_FLOW = 1e-15  # stands for a default that cannot happen


@dataclass(frozen=True)
class Surrogate:
    projection: Projection
    grades: int
    log_flows: Polynomial
    tilts: Polynomial | None

    @classmethod
    def fit(cls, projection: Projection, points: Floats, weights: Floats, curves: Curves) -> "Surrogate":
        coordinates = projection(points)
        flows = np.maximum(curves.flows, _LEAST_FLOW).reshape(-1, len(points)).astype(np.float64)
        fitted = Polynomial.fit(coordinates, np.log(flows), weights)
        # A fit of logarithms gives the geometric mean of what the projection hides. This restores the mean.
        shortfall = (flows @ weights) / (np.exp(np.minimum(fitted(coordinates), 0)) @ weights)
        fitted = replace(fitted, offset=fitted.offset + np.log(shortfall))
        tilts = None
        if curves.tilts is not None:
            tilts = Polynomial.fit(coordinates, curves.tilts.reshape(flows.shape).astype(np.float64), weights)
        return cls(projection, len(curves.flows), fitted, tilts)

    def __call__(self, factors: Floats) -> Curves:
        coordinates, shape = self.projection(factors), (self.grades, -1, len(factors))
        flows = self.log_flows(coordinates)
        np.exp(np.minimum(flows, 0, out=flows), out=flows)
        return Curves(flows.reshape(shape), self.tilts(coordinates).reshape(shape) if self.tilts else None)
