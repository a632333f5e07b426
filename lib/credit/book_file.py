"""The reader of loan books."""

from pathlib import Path
from typing import Unpack

import polars as pl

from ...schemas.settings.base import ReadOptions, Source
from ...schemas.settings.book import BookSettings
from ...schemas.tables.portfolio import PortfolioSchema
from ..io.cells import Cells, name_key
from ..io.faults import listing
from ..io.held import read_once
from ..io.numbers import parse_fractions
from ..io.settings import source_of
from ..io.table import Table, open_cells
from ..numerics.sums import deterministic_sum
from .book import Book
from .default_status import default_reasons
from .facility_columns import DUE, FACILITY_COLUMNS, facility_table

_TOTAL_ROW = r"(?i)\b((sub)?totals?|sum)\b"


@read_once
def read_portfolio(path: str | Path | Source, **options: Unpack[ReadOptions]) -> Book:
    """Read a loan book from CSV, TSV, xlsx or Parquet."""
    return book_in(open_cells(source_of(path, **options), PortfolioSchema))


def book_in(cells: Cells) -> Book:
    return portfolio_from(facility_table(cells))


def portfolio_from(table: Table) -> Book:
    frame, cells = _with_terms_filled(table), table.cells
    # A book that describes its claims may leave the LGD to the foundation approach.
    if "lgd" in frame.columns and not {"seniority", "asset_class", "collateral_type"} & {*frame.columns}:
        unsecured = frame["ltv"].is_null() if "ltv" in frame.columns else True
        table.refuse(
            "lgd", frame["lgd"].is_null() & unsecured, "lgd is missing. Fill it in, or remove the row."
        )
    table.refuse("obligor", _is_total(frame), "a row of totals. Remove it, or rename it if it is a loan.")
    # Columns found under another name stay under that too, so that `--by loan_id` works.
    renamed = [h for name, h in table.headers.items() if name in FACILITY_COLUMNS and name_key(h) != name]
    for header in (*table.other_headers, *(h for h in renamed if name_key(h) != "maturity")):
        name = name_key(header) or header
        while name in frame.columns or name in PortfolioSchema.to_schema().columns:
            name += "_"
        values = _sector_weights(cells, header) if name.startswith("w_") else cells.frame[header]
        frame = frame.with_columns(values.alias(name))
    dated = cells.find("maturity") is not None and "maturity" not in frame.columns
    return Book(frame, cells.source.path, cells.rows.to_numpy(), tuple(table.warnings), needs_as_of=dated)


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
    frame, performing = table.frame, default_reasons(table.frame, BookSettings()).is_null()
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
            table.cells.warn(
                "due-now",
                f"{len(due):,} loan(s) with no time left to run count as due in a day: "
                f"{listing(due.unique(maintain_order=True).to_list(), 5)}.",
            )
        frame = frame.with_columns(maturity=pl.when(years <= 0).then(DUE).otherwise(years))
    return frame


def _sector_weights(cells: Cells, header: str) -> pl.Series:
    weights = parse_fractions(cells, header).fill_null(0.0)
    cells.refuse(header, (weights < 0) | (weights > 1), "a sector weight lies between 0 and 1. Correct it.")
    return weights
