"""The result of a backfill: its figures over time, and its VaR against what then happened."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass
from datetime import date
from typing import Any

import numpy as np
import polars as pl
import xarray as xr

from ...schemas.manifest import Manifest
from ...schemas.settings.study import Study
from ..analysis import Result
from ..backtest.single import backtest
from ..errors import InputError
from ..formats import level_label
from ..io.periods import period_label
from ..io.plain import metrics
from ..notes import Note, Notes
from ..report.blocks import Chart, Headline, Section, Table, Verdict
from ..report.sections import backfill, section_of
from .outcome import DatedRun
from .realised import by_forecast_period, what_happened

_STATUSES = ("done", "skipped", "failed")
_CAPITAL = ("capital.el", "capital.var.", "capital.es.")


@dataclass(frozen=True)
class Timeline(Result):
    runs: tuple[DatedRun, ...]
    series: dict[str, dict[date, float]]  # by dotted key of the summaries
    labels: dict[str, str]
    backtests: dict[str, Result]  # by level
    basis: str  # what the backtests compare with, or why there are none
    warnings: Notes

    def figures(self) -> dict[str, Any]:
        counts = Counter[str](run.status for run in self.runs)
        return {
            "runs": [asdict(run) for run in self.runs],
            **{status: counts[status] for status in _STATUSES},
            "backtest": {level: result.summary() for level, result in self.backtests.items()},
        }

    def _columns(self) -> dict[str, list[float]]:
        return {
            key: [points.get(run.as_of, np.nan) for run in self.runs] for key, points in self.series.items()
        }

    def to_dataset(self) -> xr.Dataset:
        values = np.array(list(self._columns().values())).reshape(len(self.series), len(self.runs))
        return xr.Dataset(
            {
                "value": (("figure", "as_of"), values),
                "status": ("as_of", [run.status for run in self.runs]),
                "run_id": ("as_of", [run.run_id or "" for run in self.runs]),
            },
            {
                "figure": np.array(list(self.series), dtype=str),
                "as_of": np.array([run.as_of for run in self.runs], dtype="datetime64[s]"),
            },
        )

    def exports(self) -> dict[str, pl.DataFrame]:
        runs = {name: [getattr(run, name) for run in self.runs] for name in ("as_of", "status", "run_id")}
        return {"backfill": pl.DataFrame({**runs, **self._columns()}).fill_nan(None)}

    def layout(self) -> Section:
        series = [backfill.Series(key, self.labels[key], points) for key, points in self.series.items()]
        runs = [(run.as_of, run.status, run.run_id or "") for run in self.runs]
        blocks: list[Table | Chart | Verdict | str] = [*backfill.by_date(series, runs)]
        blocks.append(
            f"Tested against {self.basis}." if self.backtests else Verdict(f"No backtest. {self.basis}")
        )
        for level, result in self.backtests.items():
            blocks += backfill.backtest_blocks(float(level), section_of(result).blocks)
        counts = self.figures()
        dates = [Headline(status.capitalize(), str(counts[status])) for status in _STATUSES]
        return Section(
            f"Backfill, {self.runs[0].as_of} to {self.runs[-1].as_of}",
            [*backfill.headlines(series), *dates],
            [*blocks, *backfill.other_figures(series)],
            self.warnings,
        )


def build_timeline(
    study: Study, runs: Sequence[DatedRun], stored: Sequence[Manifest], executor: Executor | None
) -> Timeline:
    """`stored` has the manifests of the dates that succeeded, in order."""
    figures = {manifest.as_of: metrics(manifest.summary) for manifest in stored if manifest.as_of}
    keys = dict.fromkeys(key for values in figures.values() for key in values)
    labels = {key: _capital_label(key) for key in keys if key == _CAPITAL[0] or key.startswith(_CAPITAL[1:])}
    for run in stored:
        labels |= {key: label for key, label in run.headlines.items() if key in keys and key not in labels}
    series = {key: {day: values[key] for day, values in figures.items() if key in values} for key in labels}
    try:
        backtests, basis = _test_capital(study, stored, executor)
    except InputError as error:
        backtests, basis = {}, str(error)
    failed = [Note("date-failed", f"{run.as_of}: {run.error}") for run in runs if run.error]
    return Timeline(tuple(runs), series, labels, backtests, basis, (*failed, *_warnings(stored)))


def _warnings(stored: Sequence[Manifest]) -> Notes:
    """Warnings that differ only in their figures count as one, in the words of its latest date."""
    kinds: dict[str, dict[date | None, str]] = {}
    for run in stored:
        for text in run.warnings:
            kinds.setdefault(re.sub(r"\d[\d,.]*", "0", text), {}).setdefault(run.as_of, text)
    lines = []
    for *earlier, (day, text) in (list(kind.items()) for kind in kinds.values()):
        lines.append(f"{day}{f' and {len(earlier):,} earlier date(s)' if earlier else ''}: {text}")
    return tuple(Note("dated", line) for line in lines)


def _capital_label(key: str) -> str:
    _, measure, *level = key.split(".", 2)
    return " ".join([{"el": "EL", "var": "VaR", "es": "ES"}[measure], *map(level_label, map(float, level))])


def _test_capital(
    study: Study, stored: Sequence[Manifest], executor: Executor | None
) -> tuple[dict[str, Result], str]:
    if not stored or study.capital is None:
        raise InputError(
            "There is no VaR to test." if study.capital else "The study has no [capital] section."
        )
    realised = what_happened(study, stored)
    forecasts = {
        period: run.summary["capital"]
        for period, run in by_forecast_period(stored, realised.unit).items()
        if period in realised.losses
    }
    if not forecasts:
        raise InputError("None of the forecast periods has a realised loss yet.")
    backtests: dict[str, Result] = {
        level: backtest(
            np.array([realised.losses[period] for period in forecasts], dtype=float),
            np.array([capital["var"][level] for capital in forecasts.values()], dtype=float),
            float(level),
            es=np.array([capital["es"][level] for capital in forecasts.values()], dtype=float),
            periods=[period_label(period, realised.unit) for period in forecasts],
            seed=study.seed,
            executor=executor,
        )
        for level in stored[-1].summary["capital"]["var"]
    }
    return backtests, realised.basis
