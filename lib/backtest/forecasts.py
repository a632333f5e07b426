"""The reader of anyone's forecasts."""

import re
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Unpack

import numpy as np
import polars as pl

from ...schemas.settings.base import ReadOptions, Source
from ...schemas.tables.forecasts import ForecastsSchema
from ..errors import InputError
from ..io.held import read_once
from ..io.periods import PeriodUnit, last_known, period_label
from ..io.settings import source_of
from ..io.table import Table, read_table
from ..notes import Note, Notes
from ..numerics.arrays import Floats
from .sample import MOST_FORECASTS

_SAYS_PROFIT = re.compile(r"(?i)return|profit|p\W?[n&]\W?l|p/l")


@dataclass(frozen=True)
class Forecasts:
    """`frame` has the schema's columns, oldest period first."""

    frame: pl.DataFrame
    unit: PeriodUnit
    warnings: Notes = ()

    @property
    def labels(self) -> list[str]:
        return [period_label(period, self.unit) for period in self.frame["period"]]

    def column(self, name: str) -> Floats | None:
        return self.frame[name].to_numpy() if name in self.frame.columns else None

    def until(self, as_of: date | None) -> "Forecasts":
        """The periods that had ended by `as_of`."""
        if as_of is None:
            return self
        frame = self.frame.filter(pl.col("period") <= last_known(as_of, self.unit))
        if frame.is_empty():
            raise InputError(
                f"The forecasts start in {self.labels[0]}, after {as_of}. Give a later as-of date."
            )
        return Forecasts(frame, self.unit, self.warnings)


@read_once
def read_forecasts(path: str | Path | Source, **options: Unpack[ReadOptions]) -> Forecasts:
    """Read a table with the columns period, loss and var, and perhaps es and sd."""
    return forecasts_from(read_table(source_of(path, **options), ForecastsSchema))


def forecasts_from(table: Table) -> Forecasts:
    frame, warnings = table.frame, table.cells.warnings
    if frame.height > MOST_FORECASTS:
        raise InputError(
            f"{table.cells.source.path} has {frame.height:,} forecasts, and the limit is {MOST_FORECASTS:,}. "
            "Keep one series with --where, or the latest rows."
        )
    returns = "If these are returns or profits, in which a loss is negative, give --assume returns."
    is_negative = 2 * (frame["var"] < 0).sum() > frame.height
    if table.cells.assumes("returns"):  # beside which VaR and ES may have either sign
        signed = [name for name in ("var", "es") if name in frame.columns and is_negative]
        frame = frame.with_columns(-pl.col("loss", *signed))
        table.cells.form["signs"] = "a loss is negative"
    elif is_negative:
        warnings.append(
            Note(
                "negative-var",
                f"{'Every' if (frame['var'] < 0).all() else 'Most'} VaR is negative. {returns}",
            )
        )
    elif _SAYS_PROFIT.search(table.headers["loss"]):
        warnings.append(
            Note("sign-assumed", f"A positive {table.headers['loss']!r} is taken as a loss. {returns}")
        )
    if "es" in frame.columns:
        remedy = returns if is_negative and not table.cells.assumes("returns") else "Give both at one level."
        table.refuse("es", frame["es"] < frame["var"], f"ES is below VaR. {remedy}")
    if table.unit is None:
        warnings.append(
            Note(
                "no-period-column",
                "There is no period column, so the rows are taken to run from oldest to newest.",
            )
        )
        return Forecasts(frame.with_row_index("period", 1), "index", tuple(table.warnings))
    table.refuse_repeats("period")
    frame = frame.sort("period")
    gaps = np.flatnonzero(np.diff(frame["period"].to_numpy()) > 1)
    if len(gaps) and table.unit != "day":
        warnings.append(
            Note(
                "missing-periods",
                f"The periods have {len(gaps):,} gap(s), the first after "
                f"{period_label(frame['period'][int(gaps[0])], table.unit)}. Rows count as consecutive.",
            )
        )
    return Forecasts(frame, table.unit, tuple(table.warnings))
