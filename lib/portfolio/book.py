"""The loan book, and its reader."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Unpack

import numpy as np
import polars as pl

from ...schemas.settings.base import ReadOptions, Source
from ...schemas.tables.portfolio import PortfolioSchema
from ..errors import InputError
from ..io.cells import Cells, name_key
from ..io.faults import SHOWN, Fault, TableError, listing
from ..io.numbers import parse_fractions
from ..io.table import Table, match_labels, read_table
from ..numerics.arrays import Bools, Floats, Ints

_TOTAL_ROW = r"(?i)^(grand |sub-?)?(totals?|sum):?$"


@dataclass(frozen=True)
class Portfolio:
    """One row per loan: the schema's columns, `w_<sector>` weights, and any other columns as text."""

    frame: pl.DataFrame
    path: Path = Path("portfolio")
    rows: Ints | None = None  # each loan's row in the file
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return self.frame.height

    def has(self, column: str) -> bool:
        return column in self.frame.columns

    def column(self, name: str) -> pl.Series:
        """A column that the analysis cannot do without."""
        if not self.has(name):
            raise InputError(
                f"{self.path} has no {name} column, which this analysis needs. "
                f"Add it, or name it with --columns {name}=NAME."
            )
        return self.frame[name]

    def with_numbers(self, column: str, values: Floats) -> "Portfolio":
        return replace(self, frame=self.frame.with_columns(pl.Series(column, values)))

    def numbers(self, column: str, default: float | None = None) -> Floats:
        """A numeric column. Without a `default`, its absence is an input error."""
        if default is None or self.has(column):
            return self.column(column).cast(pl.Float64).to_numpy()
        return np.full(len(self), default)

    def codes(self, column: str, known: Sequence[str], owner: str) -> Ints:
        """Each loan's position in `known`, the labels that `owner` (say "the fitted model") has."""
        codes = match_labels(self.column(column), known)
        problem = f"{owner} has no such {column}. Use one of {listing(known, 25)}."
        self.refuse(column, codes.is_null().to_numpy(), problem)
        return codes.to_numpy()

    def refuse(self, column: str, bad: Bools, problem: str) -> None:
        """Raise if any loan is `bad`, naming file, row, column, value and `problem`."""
        where = np.flatnonzero(bad)
        if len(where):
            rows = np.arange(1, len(self) + 1) if self.rows is None else self.rows
            values = self.frame[column].cast(pl.String).fill_null("")
            faults = [Fault(problem, int(rows[i]), column, values[int(i)]) for i in where[:SHOWN]]
            raise TableError(self.path, faults, len(where))


def read_portfolio(path: str | Path | Source, **options: Unpack[ReadOptions]) -> Portfolio:
    """Read a loan book from CSV, TSV, xlsx or Parquet."""
    return portfolio_from(read_table(Source.of(path, **options), PortfolioSchema))


def portfolio_from(table: Table) -> Portfolio:
    frame, cells = table.frame, table.cells
    # An obligor may really be called Total, so the sum has to match as well.
    is_sum = (2 * frame["ead"] - frame["ead"].sum()).abs() <= 1e-3 * frame["ead"]
    table.refuse("obligor", frame["obligor"].str.contains(_TOTAL_ROW) & is_sum, "a row of totals. Remove it.")
    for header in table.other_headers:
        name = name_key(header) or header
        while name in frame.columns or name in PortfolioSchema.to_schema().columns:
            name += "_"
        values = _sector_weights(cells, header) if name.startswith("w_") else cells.frame[header]
        frame = frame.with_columns(values.alias(name))
    return Portfolio(frame, cells.source.path, cells.rows.to_numpy(), tuple(table.warnings))


def _sector_weights(cells: Cells, header: str) -> pl.Series:
    weights = parse_fractions(cells, header).fill_null(0.0)
    cells.refuse(header, (weights < 0) | (weights > 1), "a sector weight lies between 0 and 1. Correct it.")
    return weights
