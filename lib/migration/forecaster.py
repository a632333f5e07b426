"""A transition model's place in the rolling backtest."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...schemas.settings.calibrate import CalibrateSettings
from ..credit.counts import binomial_total
from ..credit.covariates import Covariates
from ..credit.forecasting import Forecast
from ..credit.history import DefaultHistory
from ..errors import FitError, InputError
from ..numerics.arrays import Floats
from ..numerics.quadrature import normal_nodes, rotate_nodes
from .fitting import fit_counts
from .forecast import forecast_of
from .history import MigrationHistory, survivors_and_defaults
from .macro import macro_for


@dataclass(frozen=True)
class TransitionForecaster:
    """Refits the model on each window, from the full `migrations` of those periods where there are any."""

    settings: CalibrateSettings
    migrations: MigrationHistory | None = None
    covariates: Covariates | None = None

    def forecast(self, window: DefaultHistory, exposure: Floats, rng: np.random.Generator) -> Forecast:
        settings, grades, counts = self.settings, window.segments, survivors_and_defaults(window)
        if self.migrations is not None:
            known = self.migrations.during(np.isin(self.migrations.periods, window.periods)).occupied()
            grades, counts = known.grades, known.counts
        if settings.method == "auto":  # a grid of filters in every window is only for those who ask
            settings = settings.model_copy(update={"method": "laplace"})
        try:
            macro = macro_for(self.covariates, window.periods, window.unit, settings.lag)
            fit = fit_counts(counts, grades, settings, macro, int(rng.integers(2**31)))
        except InputError as error:
            raise FitError(str(error)) from error
        forecast = forecast_of(fit, window.unit, macro, settings.pd_floor)
        columns = [grades.index(segment) for segment in window.segments]
        law = total_defaults(
            lambda x: forecast.conditional_pd(x)[:, columns], len(forecast.factor_names), exposure
        )
        parameters = {"loading": fit.loadings[0], "autocorrelation": float(fit.model.autocorrelation[0])}
        return Forecast(law, parameters)


def total_defaults(conditional_pd: Callable[[Floats], Floats], factors: int, obligors: Floats) -> Floats:
    """The probability of each number of defaults, mixed over standard normal factors."""
    nodes, weights = normal_nodes(factors)
    steepest = (conditional_pd(np.eye(factors)) - conditional_pd(-np.eye(factors))) @ obligors
    pds = conditional_pd(rotate_nodes(nodes, steepest))
    # Nodes whose expected defaults lie within about a tenth of a standard deviation act as one.
    _, group = np.unique(np.round(20 * np.sqrt(pds @ obligors)), return_inverse=True)
    mass = np.bincount(group, weights).astype(np.float64)
    merged = np.column_stack([np.bincount(group, weights * column) for column in pds.T]) / mass[:, None]
    return binomial_total(merged, obligors, mass)
