"""Importance sampling of the defaults themselves, where the bad luck of many names makes the tail.

Given the factors, the odds of each default are multiplied by exp(theta * its loss), with a theta that brings
the mean loss to about VaR (Glasserman and Li, 2005). Some scenarios are left alone, to bound the weights.
"""

from dataclasses import dataclass

import numpy as np

from ...numerics.arrays import Floats, Singles
from ..dense_kernels import COEFFICIENTS, cells_apart, cumulants, draw_twisted
from ..engine import Events
from ..hazards import Hazards
from ..kernels import fill_uniform
from ..ladders import Ladders
from ..severity import Severity
from .granular import polynomials

_SHARE = 0.7  # of the scenarios


@dataclass(frozen=True)
class Twisted:
    ladders: Ladders
    coefficients: Singles  # of the cumulants at each name's mean LGD, in `unit`
    unit: float
    severity: Severity

    @classmethod
    def of(cls, terms: Hazards, severity: Severity) -> "Twisted":
        amounts = severity.given_default[terms.owner]
        unit, coefficients = float(amounts.max()) or 1.0, np.zeros((len(amounts), COEFFICIENTS), np.float32)
        for column, values in polynomials((amounts / unit) ** np.arange(1, 5)[:, None], False).items():
            coefficients[:, column] = values
        return cls(Ladders.of(terms, severity.given_default), coefficients, unit, severity)

    def moments(self, normals: Floats) -> Floats:
        """(3, scenarios): the first cumulants of the loss given the factors."""
        sums = np.zeros((3, len(normals)))
        for part, rows in self.ladders.tiles(normals):
            sums += cumulants(rows, self.coefficients[part])[:3]
        return sums * self.unit ** np.arange(1, 4)[:, None]

    def draw(
        self, normals: Floats, uniforms: Floats, target: float, rng: np.random.Generator
    ) -> tuple[list[Events], Floats]:
        """The defaults, and each scenario's likelihood ratio."""
        mean, variance, third = self.moments(normals)
        variance = np.maximum(variance, 1e-12 * self.unit**2)
        # Exact for Poisson defaults of one size, and near enough otherwise: any theta is weighted out.
        size = np.clip(third / variance, 0.01 * self.unit, self.unit)
        theta = np.minimum(np.log1p(np.maximum(target - mean, 0.0) * size / variance) / size, 10 / self.unit)
        draw_loss, chosen = self.severity.drawer(normals, rng.spawn(1)[0]), uniforms < _SHARE
        found, density = [], np.ones(len(normals))
        for part, rows in self.ladders.tiles(normals):
            noise = np.empty((len(rows.slope), len(normals)))
            fill_uniform(rng, noise.reshape(-1))
            states = draw_twisted(rows, self.ladders.losses[part], theta, chosen, noise, density)
            row, scenario = cells_apart(states, np.zeros(len(states), np.uint8), 1)
            owner = self.ladders.owner[part].astype(np.uint32)[row]
            found.append(Events(owner, scenario.copy(), draw_loss(owner, scenario)))
        return found, 1 / (1 - _SHARE + _SHARE * density)
