"""The law of next period's default rates, as a function of independent standard normal draws."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ..credit.cycle import Cycle, Normal
from ..numerics.arrays import Floats
from ..numerics.statespace import Autoregression
from .likelihood import Parameters, Posterior

_REACH, _STEP = 7.0, 0.125
_NORMALS = np.arange(-_REACH, _REACH + _STEP / 2, _STEP)


@dataclass(frozen=True)
class RateForecast:
    """At the estimates. Log rates are linear in the normals, save that the first passes through `quantiles`:
    a factor filtered from Poisson counts is skewed."""

    intercepts: Floats  # (segments,)
    loadings: Floats  # (segments, factors)
    quantiles: Floats  # at evenly spaced values of the normal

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
        return cls(
            parameters.log_rates(covariates[None], mean[None])[0], parameters.loadings @ root, quantiles
        )

    @classmethod
    def linear(cls, intercepts: Floats, loadings: Floats) -> "RateForecast":
        return cls(intercepts, loadings, _NORMALS)

    def log_rates(self, normals: Floats) -> Floats:
        """(scenarios, factors) -> (scenarios, segments)."""
        position = (normals[:, 0] + _REACH) / _STEP
        cell = position.clip(0, len(_NORMALS) - 2).astype(np.int64)
        low, high = self.quantiles[cell], self.quantiles[cell + 1]
        shocks = [low + (position - cell) * (high - low), *normals.T[1:]]
        terms = (shock[:, None] * column for shock, column in zip(shocks, self.loadings.T, strict=True))
        return np.asarray(self.intercepts + sum(terms))


def cycle_of(parameters: Parameters, posterior: Posterior) -> Cycle:
    dynamics = Autoregression.stationary(parameters.autocorrelation)
    return Cycle(dynamics, Normal(posterior.mean[-1], posterior.covariance[-1]))
