"""Rolling forecasts of next period's total defaults, by any model that can forecast from a window."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from ..credit.forecasting import Forecast, Forecaster
from ..credit.history import DefaultHistory
from ..errors import FitError, InputError
from ..numerics.arrays import Floats
from ..numerics.chunks import map_chunks, seeded_rng, split

_WINDOWS_PER_CHUNK = 8


@dataclass(frozen=True)
class RollingForecasts:
    """One model's forecasts. `rows` are the positions in the history of the periods forecast."""

    rows: tuple[int, ...]
    losses: Floats
    forecasts: tuple[Forecast, ...]
    failures: Mapping[str, str]  # period -> why its window gave no forecast


@dataclass(frozen=True)
class _Job:
    history: DefaultHistory
    forecasters: Mapping[str, Forecaster]
    window: int
    seed: int


def roll(
    history: DefaultHistory,
    forecasters: Mapping[str, Forecaster],
    window: int,
    seed: int = 1,
    executor: Executor | None = None,
) -> dict[str, RollingForecasts]:
    """Refit every model on each run of `window` periods, and forecast the period that follows."""
    rows = [row for row in range(window, len(history)) if _exposure(history, row, window).any()]
    if not rows:
        raise InputError(
            f"A window of {window} leaves none of the history's {len(history)} periods to forecast. "
            "Give a shorter window."
        )
    parts = [rows[part.start : part.stop] for part in split(len(rows), _WINDOWS_PER_CHUNK)]
    chunks = [(name, part) for part in parts for name in forecasters]
    job = _Job(history, forecasters, window, seed)
    outcomes: dict[str, dict[int, Forecast | str]] = {name: {} for name in forecasters}
    for done, (name, _) in zip(map_chunks(_forecast, job, chunks, executor, "Windows"), chunks, strict=True):
        outcomes[name] |= done
    return {name: _collect(history, window, found) for name, found in outcomes.items()}


def _exposure(history: DefaultHistory, row: int, window: int) -> Floats:
    """A segment enters the total only if it is observed both in the window and in the period forecast."""
    span = history.rows(row - window, row + 1)
    exposure: Floats = span.exposure[-1] * span.observed[:-1].any(axis=0)
    return exposure


def _forecast(job: _Job, chunk: tuple[str, list[int]]) -> dict[int, Forecast | str]:
    name, rows = chunk
    outcomes: dict[int, Forecast | str] = {}
    for row in rows:
        window = job.history.rows(row - job.window, row)
        exposure = _exposure(job.history, row, job.window)[window.known]
        rng = seeded_rng(job.seed, f"window {name}", row)
        try:
            outcomes[row] = job.forecasters[name].forecast(window.only(window.known), exposure, rng)
        except FitError as error:
            outcomes[row] = str(error)
    return outcomes


def _collect(
    history: DefaultHistory, window: int, outcomes: Mapping[int, Forecast | str]
) -> RollingForecasts:
    made = {row: outcome for row, outcome in outcomes.items() if isinstance(outcome, Forecast)}
    losses = [history.defaults[row, _exposure(history, row, window) > 0].sum() for row in made]
    labels = history.labels
    failures = {labels[row]: outcome for row, outcome in outcomes.items() if isinstance(outcome, str)}
    return RollingForecasts(tuple(made), np.array(losses, dtype=float), tuple(made.values()), failures)
