"""The reader of loan books."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Unpack

import polars as pl

from ...schemas.settings.base import ReadOptions, Source
from ...schemas.settings.book import BookSettings
from ...schemas.tables.portfolio import PortfolioSchema
from ..io.cells import Cells, name_key
from ..io.faults import TableError, listing
from ..io.held import read_once
from ..io.settings import source_of
from ..io.table import Table, open_cells
from .book import Book
from .book_hints import warn_of_misreadings
from .book_rows import loans_only
from .default_status import default_reasons
from .facility_columns import (
    DUE,
    FACILITY_COLUMNS,
    facility_table,
    may_be_label,
    stated_currencies,
    warn_of_label,
)
from .sector_weights import sector_weights


@read_once
def read_portfolio(path: str | Path | Source, **options: Unpack[ReadOptions]) -> Book:
    """Read a loan book from CSV, TSV, xlsx or Parquet."""
    return book_in(open_cells(source_of(path, **options), PortfolioSchema))


def book_in(cells: Cells) -> Book:
    return portfolio_from(facility_table(cells))


def portfolio_from(table: Table) -> Book:
    table = _without_gaps(loans_only(table))
    warn_of_misreadings(table)
    frame, cells, weights = _with_terms_filled(table), table.cells, sector_weights(table)
    read = {name: h for name, h in table.headers.items() if name != "ead" or h != table.headers.get("drawn")}
    cells.use(read | {column.name: header for header, column in weights.items()})
    # Columns found under another name stay under that too, so that `--by loan_id` works.
    renamed = [h for name, h in table.headers.items() if name in FACILITY_COLUMNS and name_key(h) != name]
    for header in (*table.other_headers, *(h for h in renamed if name_key(h) != "maturity")):
        # Only a weight's name may start with w_.
        name = weights[header].name if header in weights else re.sub("^w_", "w", name_key(header) or header)
        while name in frame.columns or name in PortfolioSchema.to_schema().columns:
            name += "_"
        values = weights.get(header, cells.frame[header])
        frame = frame.with_columns(values.alias(name))
    dated = cells.find("maturity") is not None and "maturity" not in frame.columns
    return Book(
        frame,
        cells.source.path,
        cells.rows.to_numpy(),
        tuple(table.warnings),
        needs_as_of=dated,
        money=table.money,
        stated=stated_currencies(table),
    )


def _without_gaps(table: Table) -> Table:
    """Terms that loans lack are refused, unless their column may be a label."""
    for name, lacking, problem in _gaps(table):
        try:
            table.refuse(name, lacking, problem)
        except TableError as error:
            if not may_be_label(table.cells, name, table.headers[name]):
                raise
            warn_of_label(table.cells, name, error.faults[0])
            headers = {ours: theirs for ours, theirs in table.headers.items() if ours != name}
            table = replace(table, frame=table.frame.drop(name), headers=headers)
    return table


def _gaps(table: Table) -> Iterator[tuple[str, pl.Series, str]]:
    frame, performing = table.frame, default_reasons(table.frame, BookSettings()).is_null()
    remedy = (
        "which only a loan in default may have (a rating of D, a pd of 1, stage 3, or over 90 days past due)"
    )
    if "coupon" in frame.columns:
        yield "coupon", frame["coupon"].is_null() & performing, f"no coupon, {remedy}. Fill it in."
    if "maturity" in frame.columns:
        problem = f"a blank or negative maturity, {remedy}. Give the years left to run."
        yield "maturity", (frame["maturity"].fill_null(-1.0) < 0) & performing, problem
    # A book that describes its claims may leave the LGD to the foundation approach.
    if "lgd" in frame.columns and not {"seniority", "asset_class", "collateral_type"} & {*frame.columns}:
        unsecured = frame["ltv"].is_null() if "ltv" in frame.columns else True
        yield "lgd", frame["lgd"].is_null() & unsecured, "lgd is missing. Fill it in, or remove the row."


def _with_terms_filled(table: Table) -> pl.DataFrame:
    """A loan in default has no schedule left, and one repayable on demand has a maturity of zero."""
    frame = table.frame
    if "coupon" in frame.columns:
        frame = frame.with_columns(pl.col("coupon").fill_null(0.0))
    if "maturity" in frame.columns:
        years = frame["maturity"].fill_null(-1.0)
        if len(due := frame["obligor"].filter(years <= 0)):
            table.cells.warn(
                "due-now",
                f"{len(due):,} loan(s) with no time left to run count as due in a day: "
                f"{listing(due.unique(maintain_order=True).to_list(), 5)}.",
            )
        frame = frame.with_columns(maturity=pl.when(years <= 0).then(DUE).otherwise(years))
    return frame
