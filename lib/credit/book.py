"""The loan book, and its reader."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Unpack

import numpy as np
import polars as pl

from ...schemas.settings.base import ReadOptions, Source
from ...schemas.settings.capital import AssetClass
from ...schemas.tables.portfolio import PortfolioSchema
from ..errors import InputError
from ..io.cells import Cells, name_key
from ..io.faults import SHOWN, Fault, TableError, listing
from ..io.numbers import parse_fractions
from ..io.settings import source_of
from ..io.table import Table, match_labels, read_table
from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.sums import deterministic_sum
from .scales import is_default, match_ratings

_TOTAL_ROW = r"(?i)\b((sub)?totals?|sum)\b"
_DUE = 1 / 365  # years: the maturity of a loan that has none left
_DAYS_TO_DEFAULT = 90


@dataclass(frozen=True)
class Book:
    """One row per loan: the schema's columns, `w_<sector>` weights, and any other columns as text."""

    frame: pl.DataFrame
    path: Path = Path("portfolio")
    rows: Ints | None = None  # each loan's row in the file
    warnings: tuple[str, ...] = ()
    asset_class: AssetClass = "corporate"  # chooses the Basel formula

    def __len__(self) -> int:
        return self.frame.height

    def has(self, column: str) -> bool:
        return column in self.frame.columns

    @property
    def rating_column(self) -> str:
        """Where a transition matrix finds its grades."""
        return "segment" if self.has("segment") and not self.has("rating") else "rating"

    def column(self, name: str) -> pl.Series:
        """A column that the analysis cannot do without."""
        if not self.has(name):
            raise InputError(
                f"{self.path} has no {name} column, which this analysis needs. "
                f"Add it, or name it with --columns {name}=NAME."
            )
        return self.frame[name]

    def with_numbers(self, column: str, values: Floats) -> "Book":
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

    def grades(self, column: str, grades: Sequence[str], owner: str) -> Ints:
        """As `codes`, but BBB- and Baa2 count as BBB, default as `len(grades)`, and a blank as -1."""
        ratings = self.column(column)
        found = match_ratings(ratings, grades)
        problem = f"{owner} has no such {column}. Use one of {listing(grades, 25)}."
        self.refuse(column, (found.is_null() & ratings.is_not_null()).to_numpy(), problem)
        return found.fill_null(-1).to_numpy()

    def lgd(self, default: float | None = None) -> Floats:
        """For an analysis that does not value collateral, and so needs every loan's."""
        lgd = self.numbers("lgd", default)
        self.refuse("lgd", np.isnan(lgd), "only valuation can take an ltv in place of the lgd. Fill it in.")
        return lgd

    def refuse(self, column: str, bad: Bools, problem: str) -> None:
        """Raise if any loan is `bad`, naming file, row, column, value and `problem`."""
        where = np.flatnonzero(bad)
        if len(where):
            rows = np.arange(1, len(self) + 1) if self.rows is None else self.rows
            values = self.frame[column].cast(pl.String).fill_null("")
            faults = [Fault(problem, int(rows[i]), column, values[int(i)]) for i in where[:SHOWN]]
            raise TableError(self.path, faults, len(where))


def read_portfolio(path: str | Path | Source, **options: Unpack[ReadOptions]) -> Book:
    """Read a loan book from CSV, TSV, xlsx or Parquet."""
    return portfolio_from(read_table(source_of(path, **options), PortfolioSchema))


def portfolio_from(table: Table) -> Book:
    frame, cells = _with_terms_filled(table), table.cells
    if "lgd" in frame.columns:
        unsecured = frame["ltv"].is_null() if "ltv" in frame.columns else True
        table.refuse(
            "lgd", frame["lgd"].is_null() & unsecured, "lgd is missing. Fill it in, or remove the row."
        )
    table.refuse("obligor", _is_total(frame), "a row of totals. Remove it, or rename it if it is a loan.")
    for header in table.other_headers:
        name = name_key(header) or header
        while name in frame.columns or name in PortfolioSchema.to_schema().columns:
            name += "_"
        values = _sector_weights(cells, header) if name.startswith("w_") else cells.frame[header]
        frame = frame.with_columns(values.alias(name))
    return Book(frame, cells.source.path, cells.rows.to_numpy(), tuple(table.warnings))


def _is_total(frame: pl.DataFrame) -> pl.Series:
    """An obligor may really be called Total, so the row must also sum the book or the rows above it."""
    named = frame["obligor"].str.contains(_TOTAL_ROW)
    if not named.any():
        return named
    ead, loans = pl.col("ead"), pl.col("ead").filter(~pl.col("named"))
    group = pl.col("named").cum_sum() - pl.col("named")

    def equals(total: pl.Expr) -> pl.Expr:
        return (ead > 0) & ((ead - total).abs() <= 1e-3 * ead)

    of_group = equals(deterministic_sum(loans).over(group)) & (loans.len().over(group) > 1)
    is_sum = equals(deterministic_sum(ead) - ead) | equals(deterministic_sum(loans)) | of_group
    return named & frame.with_columns(named=named).select(is_sum).to_series()


def _with_terms_filled(table: Table) -> pl.DataFrame:
    """A loan in default has no schedule left, and one repayable on demand has a maturity of zero."""
    frame, performing = table.frame, ~_in_default(table.frame)
    remedy = (
        "which only a loan in default may have (a rating of D, a pd of 1, stage 3, or over 90 days past due)"
    )
    if "coupon" in frame.columns:
        table.refuse("coupon", frame["coupon"].is_null() & performing, f"no coupon, {remedy}. Fill it in.")
        frame = frame.with_columns(pl.col("coupon").fill_null(0.0))
    if "maturity" in frame.columns:
        years = frame["maturity"].fill_null(-1.0)
        problem = f"a blank or negative maturity, {remedy}. Give the years left to run."
        table.refuse("maturity", (years < 0) & performing, problem)
        if len(due := frame["obligor"].filter(years <= 0)):
            table.cells.warnings.append(
                f"{len(due):,} loan(s) with no time left to run count as due in a day: "
                f"{listing(due.unique(maintain_order=True).to_list(), 5)}."
            )
        frame = frame.with_columns(maturity=pl.when(years <= 0).then(_DUE).otherwise(years))
    return frame


def _in_default(frame: pl.DataFrame) -> pl.Series:
    ratings = frame["rating"].drop_nulls().unique() if "rating" in frame.columns else ()
    signs = {
        "rating": pl.col("rating").is_in([rating for rating in ratings if is_default(rating)]),
        "pd": pl.col("pd") == 1,
        "stage": pl.col("stage") == 3,
        "days_past_due": pl.col("days_past_due") > _DAYS_TO_DEFAULT,
    }
    found = pl.any_horizontal(False, *(sign for name, sign in signs.items() if name in frame.columns))
    return frame.with_columns(found=found)["found"].fill_null(False)


def _sector_weights(cells: Cells, header: str) -> pl.Series:
    weights = parse_fractions(cells, header).fill_null(0.0)
    cells.refuse(header, (weights < 0) | (weights > 1), "a sector weight lies between 0 and 1. Correct it.")
    return weights
