"""Tests of VaR and ES forecasts, and of rating systems."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from numpy.typing import ArrayLike

from obligor.api.conventions import (
    Day,
    Table,
    announced,
    public,
    read,
    read_if_given,
    running,
    settings_from,
)
from obligor.lib.backtest import single
from obligor.lib.backtest.analysis import ComparisonResult, compare_models
from obligor.lib.backtest.ratings import analysis as ratings
from obligor.lib.backtest.ratings.outcomes import Outcomes, read_outcomes
from obligor.lib.backtest.single import BacktestResult
from obligor.lib.credit import covariates as macro_series
from obligor.lib.credit import default_counts
from obligor.lib.credit.covariates import Covariates
from obligor.lib.credit.forecasting import Backtestable
from obligor.lib.credit.history import DefaultHistory
from obligor.lib.defaults.forecasters import rivals
from obligor.lib.defaults.model import PoissonFactorModel
from obligor.lib.errors import InputError, require
from obligor.lib.io.settings import validated
from obligor.schemas.settings.backtest import BacktestSettings
from obligor.schemas.settings.backtest_pd import BacktestPdSettings


@public(
    loss="What was lost in each period, oldest first. Losses are positive.",
    var="Each period's forecast of VaR.",
    level="The confidence level of the forecasts.",
    es="Each period's forecast of ES.",
    sd="Each period's forecast of the loss's standard deviation.",
    breach_probability="Each forecast's own P[loss > VaR], for discrete losses.",
    periods="The periods' labels.",
    settings="The keys of `[backtest]` on `simulations` and `lags`.",
)
def backtest(
    loss: ArrayLike,
    var: ArrayLike,
    level: float,
    es: ArrayLike | None = None,
    sd: ArrayLike | None = None,
    *,
    breach_probability: ArrayLike | None = None,
    periods: Sequence[str] | None = None,
    settings: BacktestSettings | Mapping[str, Any] | None = None,
    seed: int = 1,
    executor: Executor | None = None,
) -> BacktestResult:
    """Test forecasts against the losses that followed."""
    settings = validated(BacktestSettings, dict(settings or {}))
    return announced(single.backtest(**locals()))


@public(
    BacktestSettings,
    history="Default counts as a frame, a file or from `read_default_counts`; or the result of `calibrate`.",
    model="The Poisson model to test beside its rivals. By default `PoissonFactorModel()`.",
)
def rolling_backtest(
    history: DefaultHistory | Table | Backtestable,
    model: PoissonFactorModel | None = None,
    covariates: Covariates | Table | None = None,
    *,
    window: int | None = None,
    levels: Sequence[float] | None = None,
    simulations: int | None = None,
    lags: int | None = None,
    as_of: Day = None,
    seed: int = 1,
    executor: Executor | None = None,
) -> ComparisonResult:
    """Refit the models in every window of a history, test their forecasts of defaults, and rank them."""
    settings = settings_from(BacktestSettings, locals())
    require(model, (PoissonFactorModel, type(None)), "model", "a PoissonFactorModel, before it is fitted")
    with running(locals()) as context:
        series = read_if_given("covariates", covariates, Covariates, macro_series.read_covariates)
        if isinstance(history, Backtestable):
            counts, forecasters, chosen = history.history, history.forecasters(), history.chosen_forecaster
            if counts is None or not forecasters or model or series:
                raise InputError(
                    "Give a calibration that has a fitted model, and no other model or covariates."
                )
        else:
            counts = read("history", history, DefaultHistory, default_counts.read_default_counts)
            model = model or PoissonFactorModel()
            forecasters, chosen = rivals(model, series), model.dynamics
        counts = counts.until(context.as_of)
        result = compare_models(
            counts, forecasters, settings, chosen=chosen, seed=seed, executor=context.executor
        )
    return announced(result, *counts.warnings, *(series.warnings if series else ()))


@public(
    BacktestPdSettings,
    outcomes="A frame or file of `rating` and `default` per loan, or `rating`, `obligors` and `defaults`.",
)
def backtest_pd(
    outcomes: Table,
    *,
    asset_correlation: float | None = None,
    confidence: float | None = None,
    order: Sequence[str] | None = None,
    higher_is_better: bool | None = None,
    as_of: Day = None,
    seed: int = 1,
) -> ratings.PdBacktestResult:
    """Test a rating system's PDs, ranking and stability against the defaults that followed."""
    settings = settings_from(BacktestPdSettings, locals())
    with running(locals()) as context:
        known = read("outcomes", outcomes, Outcomes, read_outcomes).until(context.as_of)
        result = ratings.backtest_pd(known, settings, seed)
    return announced(result)
