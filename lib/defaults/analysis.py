"""The `[defaults]` section: fit the default history, and forecast the period that follows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...schemas.settings.defaults import DefaultsSettings
from ..analysis import Context, Result
from ..credit.covariates import Covariates, read_covariates
from ..credit.default_counts import read_default_counts
from ..credit.distribution import LossDistribution
from ..credit.forecasting import Forecaster
from ..credit.history import DefaultHistory
from ..errors import InputError
from ..formats import level_key
from ..io.periods import last_known
from .fit import PoissonFit
from .forecasters import ClassicalForecaster, FactorForecaster, classical_total
from .model import FEWEST_PERIODS, PoissonFactorModel

if TYPE_CHECKING:
    import xarray as xr

_STALEST = 1_200  # periods between a history's end and the as-of date, each of which the filter must cross


@dataclass(frozen=True)
class DefaultsResult(Result):
    model: PoissonFit
    forecast: LossDistribution  # of next period's total defaults
    baseline: LossDistribution  # the same under independent defaults
    settings: DefaultsSettings
    covariates: Covariates | None = None
    warnings: tuple[str, ...] = ()

    @property
    def history(self) -> DefaultHistory:
        return self.model.history

    @property
    def chosen_forecaster(self) -> str:
        return self.settings.dynamics

    def forecasters(self) -> Mapping[str, Forecaster]:
        model = PoissonFactorModel.of(self.settings)
        return {
            "classical": ClassicalForecaster(),
            "iid": FactorForecaster(replace(model, dynamics="iid"), self.covariates),
            "ar1": FactorForecaster(replace(model, dynamics="ar1", method="ml"), self.covariates),
        }

    def summary(self) -> dict[str, Any]:
        def figures(law: LossDistribution) -> dict[str, Any]:
            levels = self.settings.levels
            var, es = (
                {level_key(level): measure(level) for level in levels} for measure in (law.var, law.es)
            )
            return {"el": law.mean, "sd": law.sd, "var": var, "es": es}

        forecast = {"period": self.model.next_period, **figures(self.forecast)}
        return self.model.summary() | {"forecast": forecast, "classical_forecast": figures(self.baseline)}

    def to_dataset(self) -> xr.Dataset:
        import xarray as xr

        fit, history, forecast = self.model, self.history, self.model.rate_forecast
        cells, pairs = ("period", "segment"), ("segment", "other_segment")
        arrays = {
            "defaults": (cells, history.defaults),
            "obligors": (cells, history.obligors),
            "fitted_defaults": (cells, np.where(history.observed, fit.fitted, np.nan)),
            "cycle": (("period", "factor"), fit.cycle),
            "cycle_sd": (("period", "factor"), fit.cycle_sd),
            "count_correlation": (pairs, fit.count_correlations()),
            "default_correlation": (pairs, fit.default_correlations()),
            "forecast_probability": (("count",), self.forecast.weights),
            "forecast_intercepts": (("draw", "segment"), forecast.intercepts),
            "forecast_loadings": (("draw", "segment", "factor"), forecast.loadings),
            "forecast_quantiles": (("draw", "point"), forecast.quantiles),
        }
        shapes = {
            "intercepts": ("segment",),
            "loadings": ("segment", "factor"),
            "autocorrelation": ("factor",),
        }
        labels = {"period": history.labels, "segment": fit.segments, "other_segment": fit.segments}
        if fit.covariates:
            shapes["coefficients"], labels["covariate"] = ("covariate",), fit.covariates
        for name, dimensions in shapes.items():
            arrays[name] = (dimensions, getattr(fit.parameters, name))
            arrays[f"{name}_se"] = (dimensions, getattr(fit.standard_errors, name, None))
        coordinates = {name: np.array(values, dtype=object) for name, values in labels.items()}
        return xr.Dataset(
            {name: array for name, array in arrays.items() if array[1] is not None},
            coordinates | {"factor": np.arange(1, fit.factors + 1), "count": self.forecast.losses},
            {
                "dynamics": fit.dynamics,
                "method": fit.method,
                "loglik": fit.loglik,
                "next_period": fit.next_period,
            },
        )


def analyse(settings: DefaultsSettings, context: Context) -> DefaultsResult:
    history = _history(settings, context)
    warnings = list(history.warnings)
    last = history.periods[-1] if context.as_of is None else last_known(context.as_of, history.unit)
    if stale := int(last - history.periods[-1]):
        gap = f"The history ends in {history.labels[-1]}, {stale:,} period(s) before {context.as_of}."
        if stale > _STALEST:
            raise InputError(f"{gap} The limit is {_STALEST}. Give an earlier as-of date.")
        warnings.append(
            f"{gap} The forecast is for the period after that date, and knows nothing of those in between."
        )
        history = history.extended_to(int(last))
    covariates = None
    if context.inputs.covariates is not None:
        covariates = read_covariates(context.inputs.covariates).until(context.as_of)
        warnings += covariates.warnings
        if early := covariates.periods_before(history.periods, history.unit, settings.covariate_lag):
            warnings.append(f"Left out the first {early} period(s) of the history, which have no covariates.")
            history = history.rows(early, len(history))
    if history.observed_periods < FEWEST_PERIODS:
        known = f" by {context.as_of}" if context.as_of else ""
        within = " with covariates" if covariates else ""
        raise InputError(
            f"The history has {history.observed_periods} observed period(s){within}{known}, and a fit needs "
            f"at least {FEWEST_PERIODS}. Give a longer history, or shorter periods."
        )
    if settings.factors != "auto" and settings.factors > max(len(history.segments) - 1, 1):
        raise InputError(
            f"{settings.factors} factors need more than {len(history.segments)} segment(s). Ask for fewer."
        )
    fit = PoissonFactorModel.of(settings).fit(history, covariates, seed=context.seed)
    baseline = classical_total(fit.history, fit.history.latest_exposure)
    return DefaultsResult(fit, fit.forecast(), baseline, settings, covariates, (*warnings, *fit.warnings))


def _history(settings: DefaultsSettings, context: Context) -> DefaultHistory:
    from_loans: DefaultHistory | None = getattr(context.results.get("loans"), "history", None)
    if context.inputs.history is None and from_loans is not None:
        if settings.every not in (None, from_loans.unit):
            raise InputError(
                f'The loans are counted per {from_loans.unit}. Give every = "{settings.every}" under [loans].'
            )
        return from_loans.until(context.as_of)
    return read_default_counts(context.source("history"), settings.every, settings.gaps).until(context.as_of)
