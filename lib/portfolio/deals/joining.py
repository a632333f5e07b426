"""A table of deals, made ready to stand under the rows of a book."""

from dataclasses import replace

import numpy as np
import polars as pl

from ...analysis import Context
from ...credit.book import Book
from ...credit.default_status import default_reasons
from ...credit.facilities import restated
from ...credit.fx import FxRates, read_fx
from ...credit.irb import USUAL_MATURITY
from ...credit.resolution import ResolvedBook
from ...credit.segments import SEGMENT_COLUMNS
from ...io.faults import listing
from ...io.table import match_labels
from ...notes import Note
from ...numerics.arrays import Bools
from ..specification import Specification

# What describes the obligor, and is taken from the book where a deal leaves it out.
_OF_THE_OBLIGOR = (
    *("pd", "rating", "segment", "sector", "loading", "omega", "pd_sd"),
    *("group", "asset_class", "turnover"),
)
# A book without one of these is modelled without it, and so are its deals.
_ALL_OR_NONE = ("pd", *SEGMENT_COLUMNS, "loading", "omega", "pd_sd", "coupon")


def prepared(deals: Book, specification: Specification, context: Context) -> Book:
    """In the book's currency and unit, and with what the book knows of their obligors."""
    book = specification.book
    assert book is not None and book.ledger is not None and specification.portfolio is not None
    rules = book.rules.model_copy(update={"currency": book.ledger.currency})
    rates = {line["currency"]: line["rate"] for line in book.ledger.lines if line["currency"]}
    fx = read_fx(context.inputs.fx) if context.inputs.fx else FxRates(rates, book.path) if rates else None
    deals = deals.in_unit_of(book)
    deals = restated(deals, rules, context.as_of, fx if deals.has("currency") else None)
    notes = [note for note in deals.warnings if note.code != "idle-setting"]
    if book.ledger.currency is None and deals.ledger and (currency := deals.ledger.currency):
        text = f"The book has no reporting currency, so its amounts count as {currency}, like the deals'."
        notes.append(Note("currency-assumed", f"{text} If they are not, run it with --currency."))
    problem = "this deal is in default. Price performing loans only."
    in_default = default_reasons(deals.frame, rules, ()).is_not_null().to_numpy()
    deals.refuse("obligor", in_default, problem)
    deals.refuse(
        "obligor", deals.numbers("ead") <= 0, "this deal has no exposure. Give it one, or remove it."
    )
    pooled = (deals.numbers("accounts", 1.0) > 1) & deals.frame["obligor"].is_duplicated().to_numpy()
    deals.refuse("obligor", pooled, "a pool is a deal of its own. Give it a name that no other row has.")

    weights = [name for name in (*book.frame.columns, *deals.frame.columns) if name.startswith("w_")]
    has_own_lgd = specification.portfolio.has("lgd") or rules.rules == "basel3"
    idle = [name for name in (*_ALL_OR_NONE, *weights) if deals.has(name) and not book.has(name)]
    idle += ["lgd"] * (deals.has("lgd") and (specification.mean_lgd is not None or not has_own_lgd))
    if matters := [name for name in idle if name not in (*SEGMENT_COLUMNS, "coupon")]:
        text = f"The book's model does not use {listing(matters)}, so the deals are priced without."
        notes.append(Note("unused-column", text).about(deals.path.name))
    what = "with a guarantee are priced as unguaranteed, which overstates their risk"
    notes += deals.note("guarantees-ignored", is_guaranteed(deals), what)
    frame = deals.frame.drop(*idle, "guarantor", "guaranteed", strict=False)
    for name in filter(book.has, ("sector", "segment")):  # in the book's spelling
        if name in frame.columns:
            known = book.frame[name].drop_nulls().unique(maintain_order=True)
            theirs = known.gather(match_labels(frame[name], known.to_list()))
            frame = frame.with_columns(pl.coalesce(theirs, pl.col(name)).alias(name))

    deals = replace(deals, frame=_with_obligors(frame, specification, weights))
    in_book = deals.frame["obligor"].is_in(book.frame["obligor"].filter(book.in_default).implode()).to_numpy()
    what = "are for obligors with loans in default, and are priced as performing"
    notes += deals.note("partly-in-default", in_book, what)
    _require_columns(deals, specification, idle)
    _require_same_groups(deals, book)
    if book.has("maturity") and (undated := np.isnan(deals.numbers("maturity", np.nan))).any():
        notes += deals.note("maturity-assumed", undated, f"with no maturity run {USUAL_MATURITY} years")
    return replace(deals, warnings=tuple(notes))


def is_guaranteed(deals: Book) -> Bools:
    named = deals.frame["guarantor"].is_not_null().to_numpy() if deals.has("guarantor") else False
    return (deals.numbers("guaranteed", 0.0) > 0) | named


def _require_same_groups(deals: Book, book: ResolvedBook) -> None:
    """The stored scenarios, and the use of a group's limit, have each obligor where the book put it."""
    if not deals.has("group") or not (book.has("group") or book.rules.group_correlation):
        return
    theirs = book.frame.select(
        "obligor", group=pl.col("group") if book.has("group") else pl.lit(None, pl.String)
    )
    pairs = deals.frame.select("obligor", "group").with_row_index("row").drop_nulls("group")
    moved = pairs.join(theirs, "obligor", "semi").join(theirs, ["obligor", "group"], "anti")["row"]
    problem = "the book does not have this obligor in that group. Leave the cell blank, or correct the book."
    deals.refuse("group", np.isin(np.arange(len(deals)), moved.to_numpy()), problem)


def _with_obligors(frame: pl.DataFrame, specification: Specification, weights: list[str]) -> pl.DataFrame:
    book = specification.book
    assert book is not None
    columns = list(dict.fromkeys(filter(book.has, (*_OF_THE_OBLIGOR, *weights))))
    performing = book.frame.filter(~book.in_default).unique("obligor", keep="first", maintain_order=True)
    if book.has("group"):  # which one of an obligor's loans may give for all
        groups = book.frame.group_by("obligor").agg(pl.col("group").drop_nulls().first())
        performing = performing.drop("group").join(groups, "obligor", "full", coalesce=True)
    known = frame.select("obligor").join(performing, "obligor", "left", maintain_order="left")
    filled = [
        pl.coalesce(pl.col(name), known[name]).alias(name) if name in frame.columns else known[name]
        for name in columns
    ]
    has_weights = any(name in frame.columns for name in weights)
    frame = frame.with_columns(filled)
    return frame.with_columns(pl.col("^w_.*$").fill_null(0.0)) if has_weights else frame


def _require_columns(deals: Book, specification: Specification, idle: list[str]) -> None:
    book = specification.book
    assert book is not None
    needed = [name for name in book.frame.columns if name.startswith("w_")]
    needed += ["loading", "omega", "pd_sd", *["coupon"] * (specification.curves is not None)]
    needed += ["sector"] * (specification.model.correlation is not None and "w_" not in needed[0])
    needed += ["pd"] if book.has("pd") else [book.rating_column]
    if specification.mean_lgd is None and book.rules.rules != "basel3" and "lgd" not in idle:
        needed.append("lgd")
    for name in filter(book.has, needed):
        blank = deals.frame[name].is_null().to_numpy() if deals.has(name) else np.ones(len(deals), dtype=bool)
        deals.refuse("obligor", blank, f"this deal has no {name}, which the book's loans have. Give it one.")


def joined(specification: Specification, deals: Book) -> Specification:
    """The book with all deals under it. A fault in one of them is reported with its own file and row."""
    book = specification.portfolio
    assert book is not None
    frame = pl.concat([book.frame, deals.frame], how="diagonal_relaxed")
    rows = np.arange(1, len(deals) + 1) if deals.rows is None else deals.rows
    rows = np.append(np.zeros(len(book), dtype=np.int64), rows)
    whole = replace(book.unresolved(), frame=frame, path=deals.path, rows=rows, warnings=())
    return replace(specification, portfolio=whole)
