"""The `[defaults]` section: fit the default history, and forecast the period that follows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...schemas.settings.defaults import DefaultsSettings
from ..analysis import Context, Result
from ..credit.covariates import Covariates, read_covariates
from ..credit.cycle import unobserved_periods
from ..credit.default_counts import read_default_counts
from ..credit.distribution import LossDistribution
from ..credit.forecasting import Forecaster
from ..credit.history import DefaultHistory, HoldsHistory
from ..credit.uncertainty_gap import UncertaintyGap
from ..errors import InputError
from ..formats import level_key
from ..notes import Note, Notes
from .best import best_forecast
from .fit import PoissonFit
from .forecasters import classical_total, rivals
from .model import FEWEST_PERIODS, PoissonFactorModel

if TYPE_CHECKING:
    import xarray as xr


_STALEST = 1_200  # periods between a history's end and the as-of date


@dataclass(frozen=True)
class DefaultsResult(Result):
    model: PoissonFit
    forecast: LossDistribution  # of next period's total defaults
    baseline: LossDistribution  # the same under independent defaults
    best: LossDistribution  # and under the recommended forecast
    gap: UncertaintyGap | None  # None for a history without a default
    settings: DefaultsSettings
    covariates: Covariates | None = None
    warnings: Notes = ()

    @property
    def history(self) -> DefaultHistory:
        return self.model.history

    @property
    def chosen_forecaster(self) -> str:
        return self.settings.dynamics

    def forecasters(self) -> Mapping[str, Forecaster]:
        return rivals(PoissonFactorModel.of(self.settings), self.covariates)

    def figures(self) -> dict[str, Any]:
        def figures(law: LossDistribution) -> dict[str, Any]:
            levels = self.settings.levels
            var, es = (
                {level_key(level): measure(level) for level in levels} for measure in (law.var, law.es)
            )
            return {"el": law.mean, "sd": law.sd, "var": var, "es": es}

        forecast = {"period": self.model.next_period, **figures(self.forecast)}
        return self.model.summary() | {
            "forecast": forecast,
            "classical_forecast": figures(self.baseline),
            "best_forecast": figures(self.best),
            "uncertainty": self.gap and self.gap.figures(),
        }

    def to_dataset(self) -> xr.Dataset:
        import xarray as xr

        fit, history = self.model, self.history
        intercepts, loadings, quantiles = fit.as_mixture()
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
            "forecast_intercepts": (("draw", "segment"), intercepts),
            "forecast_loadings": (("draw", "segment", "factor"), loadings),
            "forecast_quantiles": (("draw", "point"), quantiles),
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
    source = context.inputs.covariates
    history, covariates = _history(settings, context), None if source is None else read_covariates(source)
    return fit_history(history, covariates, settings, context)


def fit_history(
    history: DefaultHistory, covariates: Covariates | None, settings: DefaultsSettings, context: Context
) -> DefaultsResult:
    history = history.until(context.as_of)
    warnings = list(history.warnings)
    if unobserved_periods(history.periods[-1], history.unit, context.as_of)[0] > _STALEST:
        raise InputError(
            f"The history ends in {history.labels[-1]}, long before {context.as_of}. "
            f"The limit is {_STALEST} periods. Give an earlier as-of date."
        )
    if covariates is not None:
        covariates = covariates.until(context.as_of)
        warnings += covariates.warnings
        if early := covariates.periods_before(history.periods, history.unit, settings.covariate_lag):
            warnings.append(
                Note(
                    "no-covariates",
                    f"Left out the first {early} period(s) of the history, which have no covariates.",
                )
            )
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
    fit = PoissonFactorModel.of(settings).fit(history, covariates, seed=context.seed, as_of=context.as_of)
    baseline = classical_total(fit.history, fit.history.latest_exposure)
    best = best_forecast(fit.history, fit.history.latest_exposure, fit.today.unobserved).law
    warnings += fit.warnings
    gap = None
    if fit.predictive is not None:
        plain, wide = (fit.with_uncertainty(carried).forecast() for carried in (False, True))
        gap = UncertaintyGap.of(fit.uncertain, plain, wide, settings.levels)
        warnings += gap.warnings("next period's defaults")
    return DefaultsResult(fit, fit.forecast(), baseline, best, gap, settings, covariates, tuple(warnings))


def _history(settings: DefaultsSettings, context: Context) -> DefaultHistory:
    loans = context.result("loans", HoldsHistory)
    from_loans = loans.history if loans else None
    if context.inputs.history is None and from_loans is not None:
        if settings.every not in (None, from_loans.unit):
            raise InputError(
                f'The loans are counted per {from_loans.unit}. Give every = "{settings.every}" under [loans].'
            )
        return from_loans
    return read_default_counts(context.source("history"), settings.every, settings.gaps)
