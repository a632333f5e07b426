"""A transition model's place in the rolling backtest."""

from dataclasses import dataclass

import numpy as np

from ...schemas.settings.calibrate import CalibrateSettings
from ..credit.covariates import Covariates
from ..credit.forecasting import Forecast
from ..credit.history import DefaultHistory
from ..errors import FitError, InputError
from ..numerics.arrays import Floats
from .fitting import fit_counts
from .forecast import forecast_of
from .history import MigrationHistory, survivors_and_defaults
from .macro import macro_for
from .uncertainty import with_posterior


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
        if settings.uncertainty:
            forecast = with_posterior(forecast, fit, counts, macro, settings)
        obligors = np.zeros(len(grades))
        obligors[[grades.index(segment) for segment in window.segments]] = exposure
        parameters = {"loading": fit.loadings[0], "autocorrelation": float(fit.model.autocorrelation[0])}
        return Forecast.of(forecast.total_defaults(obligors), parameters)
