"""Rating histories, and the transition models that are fitted to them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from datetime import date
from typing import Literal

from obligor.api.conventions import (
    Day,
    Table,
    announced,
    public,
    read_if_given,
    running,
    settings_from,
    source_from,
)
from obligor.lib.credit import covariates as macro_series
from obligor.lib.credit.covariates import Covariates
from obligor.lib.credit.history import DefaultHistory
from obligor.lib.errors import InputError
from obligor.lib.io.settings import day_of, source_of
from obligor.lib.migration import reading
from obligor.lib.migration.analysis import calibrate_history, history_in
from obligor.lib.migration.history import MigrationHistory
from obligor.lib.migration.result import Calibration
from obligor.schemas.settings.base import Source
from obligor.schemas.settings.calibrate import CalibrateSettings


@public(Source, CalibrateSettings)
def read_migrations(
    path: Table,
    as_of: Day = None,
    *,
    every: Literal["year", "quarter", "month"] | None = None,
    start: date | str | None = None,
    grades: Literal["letters", "notches"] | Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    default_ratings: Sequence[str] | None = None,
    withdrawn_ratings: Sequence[str] | None = None,
    same_day: Literal["worst", "first", "last"] | None = None,
    bad_rows: Literal["refuse", "drop", "rescale"] | None = None,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    dates: Literal["day-first", "month-first"] | None = None,
    percent: Sequence[str] | None = None,
    fraction: Sequence[str] | None = None,
    rows: str | None = None,
    ignore: Sequence[str] | None = None,
    assume: Sequence[str] | None = None,
) -> MigrationHistory:
    """Read rating actions, migration counts, or one matrix per period with its cohort sizes."""
    source, settings = source_from("ratings", locals()), settings_from(CalibrateSettings, locals())
    return announced(reading.read_migrations(source, settings, day_of(as_of)))


@public(
    CalibrateSettings, history="A frame, a file, or the result of `read_migrations` or `read_default_counts`."
)
def calibrate(
    history: MigrationHistory | DefaultHistory | Table,
    covariates: Covariates | Table | None = None,
    seed: int = 1,
    *,
    as_of: Day = None,
    model: Literal["default-only", "two-factor", "logit"] | None = None,
    method: Literal["auto", "laplace", "particle"] | None = None,
    dynamics: Literal["iid", "ar1"] | None = None,
    factors: int | None = None,
    thresholds: Literal["estimated", "matched"] | None = None,
    stepwise: bool | None = None,
    uncertainty: bool | None = None,
    particles: int | None = None,
    grid_points: int | None = None,
    lag: int | None = None,
    pd_floor: float | None = None,
    horizon: int | None = None,
    executor: Executor | None = None,
) -> Calibration:
    """Fit a transition model, and forecast the period after the history or after `as_of`."""
    settings = settings_from(CalibrateSettings, locals())
    with running(locals()) as context:
        if isinstance(history, MigrationHistory):
            if context.as_of not in (None, history.as_of):
                raise InputError(
                    "as_of says how to count a rating history. Give it to read_migrations instead."
                )
            context = replace(context, as_of=history.as_of)
        elif isinstance(history, DefaultHistory):
            history = history.until(context.as_of)
        else:
            history = history_in(source_of(history, "history"), settings, context)
        series = read_if_given("covariates", covariates, Covariates, macro_series.read_covariates)
        return announced(
            calibrate_history(history, series and series.until(context.as_of), settings, context)
        )
