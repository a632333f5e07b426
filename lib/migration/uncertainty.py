"""What a transition model's counts say about its parameters, and the intervals that follow."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from ...schemas.settings.calibrate import CalibrateSettings
from ..credit.posterior import Evidence, predictive_of
from ..credit.predictive import Predictive
from ..numerics.arrays import Floats
from .fitting import Fit
from .forecast import DefaultForecast
from .macro import Macro
from .models import LogitModel, ProbitModel
from .signals import probit_rows

_PROBIT_UNIT = 2.3  # the derivative of log PD by the probit, at a PD of 2.5%


@dataclass(frozen=True)
class AssetCorrelation:
    """Of one factor. `total` counts what any covariates explain as well."""

    low: float  # of the 95% interval
    high: float
    total: float


def with_posterior(
    forecast: DefaultForecast, fit: Fit, counts: Floats, macro: Macro | None, settings: CalibrateSettings
) -> DefaultForecast:
    """The forecast with its posterior predictive, which it follows if the settings say so."""
    predictive = predictive_of(_evidence(forecast, fit, counts, macro, settings.dynamics == "ar1"))
    return replace(forecast, predictive=predictive).with_uncertainty(settings.uncertainty)


def asset_correlations(fit: Fit, predictive: Predictive, macro: Macro | None) -> tuple[AssetCorrelation, ...]:
    model, loadings = fit.model, fit.model.with_faint_cycle().factor_loadings
    explained = np.zeros(len(loadings))
    if macro is not None and isinstance(model, ProbitModel) and model.macro_loadings is not None:
        explained = (macro.values @ model.macro_loadings.T).var(axis=0)
    elif macro is not None and isinstance(model, LogitModel) and model.macro_loadings is not None:
        effects = model.macro_loadings @ macro.values.T / np.sqrt(len(macro.values))
        explained[:] = (replace(model, loadings=effects).factor_loadings ** 2).sum()
    variances = np.column_stack(
        [(loadings[:, None] * predictive.sd_interval) ** 2, np.square(fit.loadings) + explained]
    )
    rows = zip((variances / (fit.own_variance + variances)).tolist(), fit.asset_correlations, strict=True)
    # An estimate of zero lies below every quantile of the posterior.
    return tuple(AssetCorrelation(min(low, at), max(high, at), total) for (low, high, total), at in rows)


def _evidence(
    forecast: DefaultForecast, fit: Fit, counts: Floats, macro: Macro | None, persistent: bool
) -> Evidence:
    model, factors = fit.model.with_faint_cycle(), fit.cycle.shape[1]
    series = np.zeros((len(counts), 0)) if macro is None else macro.values
    if not model.has_migrations:
        counts = probit_rows(counts, migrations=False)
    # Two points on each axis of the factors' law average any cubic function of them exactly.
    axes = np.sqrt(factors) * np.linalg.cholesky(fit.cycle_covariance).transpose(2, 0, 1)
    paths = fit.cycle + np.concatenate([axes, -axes])
    found = model.expansion(counts, paths, series)
    # The floored PDs, so that a grade which has only the floor has an error too.
    pd = forecast.model.pd(paths, series).mean(axis=0).clip(1e-12, 1 - 1e-12)
    if isinstance(model, LogitModel):
        slope, units = pd * (1 - pd), model.factor_loadings
        usual = model.matrices(np.zeros(factors))[:, :-1]
        others = np.einsum("gs,gsk->gk", usual, model.loadings[:, :-1]) / usual.sum(axis=1)[:, None].clip(
            1e-9
        )
        loadings = model.loadings[:, -1] - others
    else:
        slope = np.exp(-(ndtri(pd) ** 2) / 2) / np.sqrt(2 * np.pi)
        units = _PROBIT_UNIT * model.factor_loadings
        loadings = np.outer(np.ones(len(model.grades)), np.eye(factors)[0] * model.factor_loadings)
    return Evidence(
        dynamics=model.dynamics,
        persistent=persistent,
        correlated=fit.name == "two-factor",
        units=units.clip(min=1e-9),
        path=fit.cycle,
        covariance=fit.cycle_covariance,
        score=found.gradient.mean(axis=0),
        information=found.information.mean(axis=0),
        covariates=np.vstack([series, forecast.cycle.law_after(1).mean[factors:]]),
        unobserved=forecast.cycle.unobserved,
        loadings=loadings,
        own_loadings=isinstance(model, LogitModel),
        weights=counts.sum(axis=2) * slope**2 / (pd * (1 - pd)),
        steepness=(slope.sum(axis=0) / pd.sum(axis=0)).clip(min=0.5),
    )
