"""Sea-surface temperature extremes."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from datetime import date
from typing import Any, Literal

from obligor.api.conventions import (
    Day,
    Table,
    announced,
    public,
    running,
    settings_from,
)
from obligor.lib.climate.analysis import analyse
from obligor.lib.climate.result import SstResult
from obligor.lib.io.frames import saved_input
from obligor.lib.io.workspace import WORKSPACE
from obligor.schemas.settings.inputs import Inputs
from obligor.schemas.settings.sst import SstSettings


@public(
    SstSettings,
    grid="Daily temperatures: files, an xarray dataset, or a frame with `time`, `lat`, `lon` and the value.",
    points="Where to forecast: a frame or a file with `time`, `lat` and `lon`.",
)
def sst(
    grid: Any,
    points: Table | None = None,
    *,
    anomalies: bool | None = None,
    variable: str | None = None,
    region: Sequence[float] | None = None,
    method: str | None = None,
    tail: Literal["empirical", "gev"] | None = None,
    samples: int | None = None,
    radius: float | None = None,
    window: int | None = None,
    thresholds: Sequence[float] | None = None,
    extreme: float | None = None,
    every: Literal["year", "quarter", "month"] | None = None,
    fill: bool | None = None,
    fill_from: date | str | None = None,
    validation_months: int | None = None,
    validation_samples: int | None = None,
    validation_gaps: float | None = None,
    validation_scale: float | None = None,
    validation_shift: float | None = None,
    as_of: Day = None,
    seed: int = 1,
    executor: Executor | None = None,
) -> SstResult:
    """Fill a record's gaps and forecast its lasting warm extremes, as `obligor sst` does."""
    settings = settings_from(SstSettings, locals())
    with running(locals()) as context:
        inputs = settings_from(Inputs, {"grid": saved_input("grid", grid, WORKSPACE), "points": points})
        return announced(analyse(settings, replace(context, inputs=inputs)))
