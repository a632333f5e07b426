"""The `[backtest]` section: a file of forecasts if there is one, else the study's own models."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ...schemas.settings.backtest import BacktestSettings
from ..analysis import Context, Result
from ..credit.forecasting import Backtestable, Forecaster
from ..credit.history import DefaultHistory
from ..errors import FitError, InputError
from ..formats import level_key
from ..notes import Note, Notes
from .comparison import ModelRecord, Ranking, rank, record_models
from .forecasts import read_forecasts
from .rolling import roll
from .single import BacktestResult, backtest, battery_dataset, battery_summary
from .verdict import judge

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class ComparisonResult(Result):
    models: Mapping[str, ModelRecord]
    ranking: Ranking
    chosen: str  # the model that the study itself uses
    window: int
    levels: tuple[float, ...]
    warnings: Notes = ()
    also_used: tuple[str, ...] = ()  # the study's other fitted models, on which its capital may rest

    def figures(self) -> dict[str, Any]:
        ranking = self.ranking
        by_level = zip(self.levels, ranking.p_values_by_level, strict=False)
        return {
            **{
                name: {level_key(b.sample.level): battery_summary(b) for b in record.batteries}
                for name, record in self.models.items()
            },
            "comparison": {
                "window": self.window,
                "n": ranking.periods,
                "mean_quantile_loss": dict(ranking.mean_quantile_loss),
                "confidence_set": dict(ranking.p_values),
                "confidence_set_by_level": {level_key(level): dict(values) for level, values in by_level},
                "failed_windows": {name: len(record.failures) for name, record in self.models.items()},
                "overall": {
                    name: judge(*record.batteries).summary()
                    for name, record in self.models.items()
                    if record.batteries
                },
            },
        }

    def to_dataset(self) -> xr.Dataset:
        import xarray as xr

        parts = {}
        for name, record in self.models.items():
            if record.batteries:
                part = xr.concat([battery_dataset(battery) for battery in record.batteries], "level")
                values = np.array([*record.parameters.values()]).reshape(-1, len(record.periods))
                parts[name] = part.assign(
                    loss=part["loss"].isel(level=0), parameters=(("parameter", "period"), values)
                ).assign_coords(parameter=np.array([*record.parameters], dtype=object))
        whole = xr.concat(list(parts.values()), "model", join="outer")
        # An outer join sorts the labels as text, which puts period 10 before period 9.
        periods = sorted(whole["period"].values.tolist(), key=lambda label: (len(label), label))
        whole = whole.sel(period=periods).assign_coords(model=[*parts], level=list(self.levels))
        return whole.assign_attrs(window=self.window)

    def exports(self) -> Mapping[str, pl.DataFrame]:
        """The comparison as one table, with finite-sample p-values."""
        rows = [
            {
                "model": name,
                "level": battery.sample.level,
                "forecasts": len(battery.sample),
                "breaches": battery.sample.breaches,
                "expected_breaches": battery.expected_breaches,
                **{
                    test: outcome.p_value_exact for test, outcome in battery.tests.items() if test != "excess"
                },
                "quantile_loss": battery.quantile_loss,
                "fz0_loss": battery.fz0_loss,
                "traffic_light": battery.traffic_light.zone,
                **judge(battery).summary(),
                "excess": battery.tests[
                    "excess"
                ].p_value_exact,  # last, so that older columns keep their places
            }
            for name, record in self.models.items()
            for battery in record.batteries
        ]
        return {"backtest": pl.DataFrame(rows, infer_schema_length=None).cast({pl.Null: pl.Float64})}


def compare_models(
    history: DefaultHistory,
    forecasters: Mapping[str, Forecaster],
    settings: BacktestSettings | None = None,
    *,
    chosen: str | None = None,
    seed: int = 1,
    executor: Executor | None = None,
) -> ComparisonResult:
    """Refit each forecaster in every window of the history, test its forecasts, and rank the models."""
    settings = settings or BacktestSettings()
    window = settings.window or max(history.observed_periods // 2, 3)
    rolled = roll(history, forecasters, window, seed, executor)
    if not any(made.rows for made in rolled.values()):
        reasons = [reason for made in rolled.values() for reason in made.failures.values()]
        raise FitError(f"No model could be fitted in any window. {reasons[0]}")
    records = record_models(rolled, history, settings, seed, executor)
    ranking = rank(records, settings.simulations, seed)
    return ComparisonResult(
        records, ranking, chosen or [*records][-1], window, settings.levels, (*_failures(records),)
    )


def analyse(settings: BacktestSettings, context: Context) -> Result:
    if context.inputs.forecasts is not None:
        return _test_file(settings, context)
    if settings.level is not None:
        raise InputError(
            "[backtest] level describes a file of forecasts. For rolling forecasts, give levels."
        )
    offers = [
        (result.history, result)
        for result in context.results.values()
        if isinstance(result, Backtestable) and result.history is not None and result.forecasters()
    ]
    if not offers:
        raise InputError(
            'There is nothing to backtest. Under [inputs], give history = "FILE" to test the models of this '
            'study, or forecasts = "FILE" to test your own.'
        )
    history, first = offers[0]
    same = {
        name: f
        for other, result in offers
        if _same(history, other)
        for name, f in result.forecasters().items()
    }
    found = compare_models(
        history, same, settings, chosen=first.chosen_forecaster, seed=context.seed, executor=context.executor
    )
    for other, result in offers:
        if not _same(history, other):
            found = _with_others(found, other, result.forecasters(), settings, context)
    others = [name for _, result in offers[1:] for name in result.forecasters() if name in found.models]
    return replace(found, also_used=tuple(others))


def _same(first: DefaultHistory, second: DefaultHistory) -> bool:
    return first.labels == second.labels and np.array_equal(first.defaults, second.defaults, equal_nan=True)


def _with_others(
    found: ComparisonResult,
    history: DefaultHistory,
    forecasters: Mapping[str, Forecaster],
    settings: BacktestSettings,
    context: Context,
) -> ComparisonResult:
    """Models of another history are tested on it, but their losses cannot be ranked with the rest."""
    names = ", ".join(forecasters)
    try:
        rolled = roll(history, forecasters, found.window, context.seed, context.executor)
    except InputError as error:
        return replace(
            found, warnings=(*found.warnings, Note("not-backtested", f"Not backtested: {names}. {error}"))
        )
    records = record_models(rolled, history, settings, context.seed, context.executor)
    note = Note("not-ranked", f"Tested on another history, and so not ranked with the other models: {names}.")
    return replace(
        found, models={**found.models, **records}, warnings=(*found.warnings, note, *_failures(records))
    )


def _test_file(settings: BacktestSettings, context: Context) -> BacktestResult:
    if settings.window is not None:
        raise InputError(
            "[backtest] has a window, but [inputs] has forecasts to test. Remove one of the two."
        )
    level = settings.level or (settings.levels[0] if len(settings.levels) == 1 else None)
    if level is None:
        raise InputError(
            "The forecasts' confidence level is not given. Give --level 0.975 or, in a study, level = 0.975."
        )
    forecasts = read_forecasts(context.source("forecasts")).until(context.as_of)
    result = backtest(
        forecasts.frame["loss"].to_numpy(),
        forecasts.frame["var"].to_numpy(),
        level,
        forecasts.column("es"),
        forecasts.column("sd"),
        breach_probability=forecasts.column("breach_probability"),
        periods=forecasts.labels,
        settings=settings,
        seed=context.seed,
        executor=context.executor,
    )
    return replace(result, warnings=forecasts.warnings + result.warnings)


def _failures(records: Mapping[str, ModelRecord]) -> Iterator[Note]:
    for name, record in records.items():
        for period, cause in [*record.failures.items()][:1]:
            failed = len(record.failures)
            yield (
                Note(
                    "failed-windows",
                    f"{name} gave no forecast in {failed} of {failed + len(record.periods)} "
                    f"windows, which its tests leave out. The first is for {period}: {cause}",
                )
            )
