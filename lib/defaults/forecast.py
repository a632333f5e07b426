"""The law of next period's default rates, as a function of independent standard normal draws."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ..credit.counts import poisson_total
from ..credit.cycle import Cycle, Normal
from ..credit.distribution import LossDistribution
from ..numerics.arrays import Floats, Ints
from ..numerics.quadrature import normal_nodes, rotate_nodes
from ..numerics.statespace import Autoregression
from .likelihood import Parameters, Posterior

_REACH, _STEP = 7.0, 0.125
_NORMALS = np.arange(-_REACH, _REACH + _STEP / 2, _STEP)


@dataclass(frozen=True)
class RateForecast:
    """An equal mixture over parameter draws, of which there is one unless their uncertainty is carried.

    Log rates are linear in the normals, save that the first passes through `quantiles`: a factor filtered
    from Poisson counts is skewed. With several draws, one more normal picks among them, mildest first.
    """

    intercepts: Floats  # (draws, segments)
    loadings: Floats  # (draws, segments, factors)
    quantiles: Floats  # (draws, points), at evenly spaced values of the normal

    @classmethod
    def after(
        cls, parameters: Parameters, posterior: Posterior, covariates: Floats, unobserved: int = 0
    ) -> "RateForecast":
        """For the period after `unobserved` more than `posterior` has, with its standardised `covariates`."""
        law = cycle_of(parameters, posterior).rolled(unobserved).law_after(1)
        mean, root, persistence = law.mean, law.root(), parameters.autocorrelation ** (unobserved + 1)
        quantiles = _NORMALS
        if posterior.last is not None:  # invert the distribution function of the grid's law, carried on
            nodes, weights = posterior.last
            values = 1.3 * _NORMALS
            gaps = (mean + root[0] * values[:, None] - persistence * nodes) / np.sqrt(1 - persistence**2)
            below, above = (np.maximum(ndtr(side * gaps) @ weights, 1e-300) for side in (1, -1))
            quantiles = np.interp(_NORMALS, np.where(below < 0.5, ndtri(below), -ndtri(above)), values)
        intercepts = parameters.log_rates(covariates[None], mean[None])
        return cls(intercepts, (parameters.loadings @ root)[None], quantiles[None])

    @classmethod
    def mixture(cls, parts: Sequence["RateForecast"], exposure: Floats) -> "RateForecast":
        def stressed(part: RateForecast) -> float:
            return float(np.exp(part.intercepts + 2 * np.linalg.norm(part.loadings, axis=2))[0] @ exposure)

        ranked = [(part.intercepts, part.loadings, part.quantiles) for part in sorted(parts, key=stressed)]
        return cls(*map(np.concatenate, zip(*ranked, strict=True)))

    @property
    def draws(self) -> int:
        return len(self.intercepts)

    def rates(self, normals: Floats) -> Floats:
        """(scenarios, factors, and one more if there are several draws) -> (scenarios, segments)."""
        if self.draws == 1:
            return self._rates(normals, 0)
        draw = np.minimum(ndtr(normals[:, -1]) * self.draws, self.draws - 1).astype(np.int64)
        return self._rates(normals[:, :-1], draw)

    def total_defaults(self, exposure: Floats, most: float) -> LossDistribution:
        """The law of the sum over segments. A Poisson mean above `most` counts as `most`."""
        nodes, weights = normal_nodes(self.loadings.shape[2])
        means = []
        for draw in range(self.draws):
            steepest = (exposure * np.exp(self.intercepts[draw])) @ self.loadings[draw]
            means.append(self._rates(rotate_nodes(nodes, steepest), draw) @ exposure)
        mixed = np.minimum(np.concatenate(means), most)
        return poisson_total(mixed, np.tile(weights / self.draws, self.draws))

    def _rates(self, normals: Floats, draw: int | Ints) -> Floats:
        position = (normals[:, 0] + _REACH) / _STEP
        cell = position.clip(0, len(_NORMALS) - 2).astype(np.int64)
        low, high = self.quantiles[draw, cell], self.quantiles[draw, cell + 1]
        shocks = [low + (position - cell) * (high - low), *normals.T[1:]]
        log_rates = self.intercepts[draw] + sum(
            shock[:, None] * self.loadings[draw, :, factor] for factor, shock in enumerate(shocks)
        )
        rates: Floats = np.exp(np.minimum(log_rates, 50.0))
        return rates


def cycle_of(parameters: Parameters, posterior: Posterior) -> Cycle:
    dynamics = Autoregression.stationary(parameters.autocorrelation)
    return Cycle(dynamics, Normal(posterior.mean[-1], posterior.covariance[-1]))
