"""The Poisson models as forecasters for the rolling backtest."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..credit.counts import poisson_total
from ..credit.covariates import Covariates
from ..credit.distribution import LossDistribution
from ..credit.forecasting import Forecast, Forecaster
from ..credit.history import DefaultHistory
from ..numerics.arrays import Floats
from .best import best_forecast
from .fit import PoissonFit
from .model import PoissonFactorModel

_MOST_PAIRED_SEGMENTS = 12


@dataclass(frozen=True)
class ClassicalForecaster:
    """Saidane's baseline, classical Monte Carlo: independent Poisson defaults at each segment's average
    rate. Their sum is Poisson, so its law is computed and not simulated."""

    def forecast(self, window: DefaultHistory, exposure: Floats, rng: np.random.Generator) -> Forecast:
        return Forecast.of(classical_total(window, exposure))


def classical_total(history: DefaultHistory, exposure: Floats) -> LossDistribution:
    law = poisson_total(np.array([history.mean_rates @ exposure]), np.ones(1))
    size = int(np.round(exposure).sum())
    if history.obligors is None or law.losses[-1] <= size:
        return law
    return LossDistribution.from_atoms(  # nobody defaults twice
        np.append(law.losses[law.losses < size], size),
        np.append(law.weights[law.losses < size], law.weights[law.losses >= size].sum()),
    )


@dataclass(frozen=True)
class BestForecaster:
    def forecast(self, window: DefaultHistory, exposure: Floats, rng: np.random.Generator) -> Forecast:
        found = best_forecast(window, exposure)
        return Forecast.of(found.law, found.parameters)


@dataclass(frozen=True)
class FactorForecaster:
    model: PoissonFactorModel
    covariates: Covariates | None = None

    def forecast(self, window: DefaultHistory, exposure: Floats, rng: np.random.Generator) -> Forecast:
        fit = self.model.fit(window, self.covariates, standard_errors=False)
        return Forecast.of(fit.forecast(exposure), _parameters(fit))


def _parameters(fit: PoissonFit) -> dict[str, float]:
    found = {f"intercept: {name}": value for name, value in zip(fit.segments, fit.intercepts, strict=True)}
    found |= {f"loading: {name}": row[0] for name, row in zip(fit.segments, fit.loadings, strict=True)}
    if fit.dynamics == "ar1":
        found["autocorrelation"] = fit.autocorrelation[0]
    if len(fit.candidates) > 1:
        found["factors"] = fit.factors
    if len(fit.segments) <= _MOST_PAIRED_SEGMENTS:
        implied, observed = fit.count_correlations(), fit.history.correlations()
        for first, second in combinations(range(len(fit.segments)), 2):
            pair = f"{fit.segments[first]} / {fit.segments[second]}"
            found[f"correlation: {pair}"] = implied[first, second]
            found[f"observed correlation: {pair}"] = observed[first, second]
    return {name: float(value) for name, value in found.items()}


def rivals(model: PoissonFactorModel, covariates: Covariates | None) -> dict[str, Forecaster]:
    """The baseline, `model` with each kind of dynamics, and the recommended forecast."""
    return {
        "classical": ClassicalForecaster(),
        "iid": FactorForecaster(replace(model, dynamics="iid"), covariates),
        "ar1": FactorForecaster(replace(model, dynamics="ar1", method="ml"), covariates),
        "best": BestForecaster(),
    }
