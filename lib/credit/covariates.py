"""Macro series, and their alignment with a history."""

from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Unpack

import numpy as np

from ...schemas.settings.base import ReadOptions, Source
from ...schemas.tables.defaults import PeriodSeriesSchema
from ..errors import InputError
from ..io.cells import Cells, name_key
from ..io.held import read_once
from ..io.matrix import parse_block
from ..io.periods import PER_YEAR, PeriodUnit, last_known, period_label
from ..io.settings import source_of
from ..io.table import open_cells, read_table
from ..notes import Note, Notes
from ..numerics.arrays import Floats, Ints
from .default_counts import series_headers

MOST_SERIES = 50


@dataclass(frozen=True)
class Covariates:
    periods: Ints  # ascending, perhaps with gaps
    unit: PeriodUnit
    names: tuple[str, ...]
    values: Floats  # (periods, series), NaN where missing
    warnings: Notes = ()

    def until(self, as_of: date | None) -> "Covariates":
        """The periods that had ended by `as_of`."""
        if as_of is None:
            return self
        known = self.periods <= last_known(as_of, self.unit)
        return replace(self, periods=self.periods[known], values=self.values[known])

    def periods_before(self, periods: Ints, unit: PeriodUnit, lag: int = 1) -> int:
        """How many of `periods` come too early for every series to have begun."""
        begun = self.periods[np.isfinite(self.values).all(axis=1)]
        return int(((periods - lag) * self.parts_of(unit) < begun[0]).sum()) if len(begun) else len(periods)

    def unused_after(self, period: int, unit: PeriodUnit) -> Notes:
        """For a fit that reads no further than that period of its history."""
        known = self.periods[np.isfinite(self.values).any(axis=1)]
        later = known[known >= (period + 1) * self.parts_of(unit)]
        if not len(later):
            return ()
        text = (
            f"The covariates from {period_label(int(later[0]), self.unit)} on ({len(later):,} row(s)) do not "
            "enter this fit or its forecast. To project along them, use obligor stress."
        )
        return (Note("future-covariates", text),)

    def parts_of(self, unit: PeriodUnit) -> int:
        """How many of our periods make one of `unit`."""
        if unit == self.unit:
            return 1
        if unit not in PER_YEAR or PER_YEAR.get(self.unit, 0) < PER_YEAR[unit]:
            raise InputError(
                f"The covariates come by {self.unit} and the history by {unit}. "
                "Give covariates for the history's periods, or for quarters or months within them."
            )
        return PER_YEAR[self.unit] // PER_YEAR[unit]

    def aligned(self, periods: Ints, unit: PeriodUnit, lag: int = 1) -> Floats:
        """(periods, series): the values `lag` periods before each of `periods`. Finer series are averaged."""
        parts = self.parts_of(unit)
        wanted = ((np.asarray(periods) - lag)[:, None] * parts + np.arange(parts)).ravel()
        at = np.searchsorted(self.periods, wanted)
        found = np.append(self.periods, -1)[at] == wanted
        values = np.full((len(wanted), len(self.names)), np.nan)
        values[found] = self.values[at[found]]
        for row, column in np.argwhere(np.isnan(values))[:1]:
            raise InputError(
                f"The covariate {self.names[column]!r} has no value for "
                f"{period_label(int(wanted[row]), self.unit)}, which "
                f"{period_label(int(periods[row // parts]), unit)} needs at a lag of {lag}. "
                "Add the value, or leave that period out: --as-of ends a history earlier, and --start begins "
                "that of calibrate later."
            )
        means: Floats = values.reshape(-1, parts, len(self.names)).mean(axis=1)
        return means


@read_once
def read_covariates(path: str | Path | Source, **options: Unpack[ReadOptions]) -> Covariates:
    """Read a table with a period column and one column per macro series."""
    return covariates_from(open_cells(source_of(path, **options), PeriodSeriesSchema))


def covariates_from(cells: Cells) -> Covariates:
    label = next((header for header in cells.frame.columns if name_key(header) == "scenario_name"), None)
    if label and label not in cells.where_headers and cells.frame[label].n_unique() == 1:
        cells = replace(cells, frame=cells.frame.drop(label))  # the Federal Reserve's history says "Actual"
    table = read_table(cells, PeriodSeriesSchema)
    table.refuse_repeats("period")
    names = series_headers(table)
    if not 1 <= len(names) <= MOST_SERIES:
        raise InputError(
            f"{cells.source.path} has {len(names)} series beside its periods. Give 1 to {MOST_SERIES}."
        )
    assert table.unit is not None
    periods, values = table.frame["period"].to_numpy(), parse_block(cells, names)
    order, labels = np.argsort(periods), tuple(table.further.get(name, name) for name in names)
    return Covariates(periods[order], table.unit, labels, values[order], tuple(table.warnings))
