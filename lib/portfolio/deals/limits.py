"""Limits on exposure or capital: their use, and whether each deal alone fits them."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ....schemas.settings.base import Source
from ....schemas.tables.limits import LimitsSchema
from ...credit.book import Book
from ...io.cells import Cells, label_key, name_key
from ...io.faults import listing
from ...io.held import read_once
from ...io.table import Table, match_labels, read_table
from ...notes import Note, Notes
from ...numerics.arrays import Floats, Ints

_WHOLE = "book"
_MEASURES = {"exposure": "exposure", "ead": "exposure", "capital": "capital", "economic_capital": "capital"}
_IDENTIFIERS = ("obligor", "group", "facility", "guarantor")  # in which case can tell two apart
_SLACK = 1e-12  # relative, so that rounding in a sum is no breach


@dataclass(frozen=True)
class LimitUse:
    table: pl.DataFrame  # by, name, measure, limit, use, headroom, utilisation, breached; the fullest first
    broken: list[list[str]]  # per deal, the limits that it would leave exceeded
    unchecked: list[list[str]]  # per deal, the columns by which it could not be placed
    warnings: Notes


@read_once
def read_limits(source: Source | Cells) -> Table:
    table = read_table(source, LimitsSchema)
    lacking = [name for name in ("by", "name", "measure") if name not in table.frame.columns]
    if {"by", "name"} & {*lacking}:  # which an unread column may have been meant for
        for header in table.other_headers[:1]:
            problem = (
                "this column may say what is limited. Name it, as with --columns name=HEADER, or --ignore it."
            )
            table.cells.refuse(header, table.cells.frame[header].is_not_null(), problem)
    frame = table.frame.with_columns(pl.lit(None, pl.String).alias(name) for name in lacking)
    by, measure = (
        pl.Series(name, [name_key(cell or usual) for cell in frame[name]])
        for name, usual in (("by", "obligor"), ("measure", "exposure"))
    )
    if "measure" not in lacking:
        table.refuse("measure", ~measure.is_in([*_MEASURES]), "a limit is on exposure or on capital.")
    problem = "a limit is an amount, and not a share. Write it in the reporting currency."
    table.refuse("limit", table.cells.frame[table.headers["limit"]].str.contains("%"), problem)
    frame = frame.with_columns(by, measure.replace(_MEASURES))
    repeated = ~frame.select(pl.struct("by", "name", "measure").is_first_distinct()).to_series()
    table.refuse("limit", repeated, "an earlier row has a limit on the same loans. Keep one.")
    return replace(table, frame=frame)


def limit_use(
    limits: Table,
    book: Book,
    capital: Floats | None,
    deals: Book | None,
    deal: Ints,
    added_capital: Floats,
) -> LimitUse:
    """`capital` is per loan of the book. `deal` and `added_capital` are per row of `deals`."""
    amounts = Book(limits.frame.select(ead="limit"), limits.cells.source.path, money=limits.money)
    amounts = amounts.in_unit_of(book)
    frame, notes = (
        limits.frame.with_columns(limit=amounts.numbers("ead")),
        [*limits.warnings, *amounts.warnings],
    )
    columns = {name_key(name): name for name in reversed(book.frame.columns)} | {_WHOLE: _WHOLE}
    problem = f"{book.path.name} has no such column. Use {listing([*reversed(columns)], 40)}."
    if "by" in limits.headers:
        limits.refuse("by", ~frame["by"].is_in([*columns]), problem)
    if capital is None and "measure" in limits.headers:
        problem = "the run has no contributions to set against a limit on capital. Run it with them."
        limits.refuse("measure", frame["measure"] == "capital", problem)
    broken: list[list[str]] = [[] for _ in range(int(deal.max(initial=-1)) + 1)]
    unchecked: list[list[str]] = [[] for _ in broken]
    tables = []
    for (key, measure), rows in frame.group_by("by", "measure", maintain_order=True):
        column, of_exposure = columns[str(key)], measure == "exposure"
        labels = pl.concat([_labels(book, column), _labels(deals, column)])
        labels = labels if column in _IDENTIFIERS else _in_one_spelling(labels)
        ours, theirs = labels[: len(book)], labels[len(book) :]
        known = labels.drop_nulls().unique(maintain_order=True)
        named = rows.drop_nulls("name") if column != _WHOLE else rows.clear()
        place = named["name"].replace_strict(known, pl.int_range(len(known), eager=True), default=None)
        if place.null_count():
            place = place.fill_null(match_labels(named["name"], known.to_list()))
        if len(unknown := named["name"].filter(place.is_null())):
            text = f"No loan has the {column} {listing(unknown.to_list(), 5)}, so that limit is unused."
            notes.append(Note("limit-unused", text).about(limits.cells.source.path.name))
        general = rows.filter(pl.col("name").is_null() | (column == _WHOLE))["limit"]
        limit = np.full(len(known), general.min() if len(general) else np.inf, dtype=np.float64)
        placed = place.drop_nulls().to_numpy()
        limit[placed] = np.inf  # of two limits that spell one name differently, the lower holds
        np.minimum.at(limit, placed, named["limit"].filter(place.is_not_null()).to_numpy())

        loans, new = (_places(labels, known) for labels in (ours, theirs))
        figure = book.numbers("ead") if of_exposure or capital is None else capital
        use = np.bincount(loans + 1, figure, len(known) + 1)[1:]
        if deals is not None:
            # A value that neither the book nor a limit has may be another word for one that is limited.
            strange = ~np.isin(new, loans) & np.isinf(np.append(limit, np.inf)[new])
            unplaced = ((new < 0) | (strange & (column not in _IDENTIFIERS))) & (column != "group")
            what = f"have no {column} that the book or the limits know, so no limit on it is checked for them"
            notes += deals.note("limit-unchecked", unplaced, what)
            for at in np.unique(deal[unplaced]):
                unchecked[at] += [column] * (column not in unchecked[at])
            pairs, pair = np.unique(np.column_stack([deal, new]), axis=0, return_inverse=True)
            added = np.bincount(pair, deals.numbers("ead") if of_exposure else added_capital)
            for (at, name), more in zip(pairs.tolist(), added, strict=True):
                if name >= 0 and more > 0 and use[name] + more > limit[name] * (1 + _SLACK):
                    broken[at].append(
                        f"{measure} of {'the book' if column == _WHOLE else f'{column} {known[name]}'}"
                    )
        table = pl.DataFrame({"by": column, "name": known, "measure": measure, "limit": limit, "use": use})
        idle = named.filter(place.is_null()).select(
            by=pl.lit(column), name="name", measure="measure", limit="limit", use=0.0
        )
        tables += [table.filter(np.isfinite(limit)), idle]
    table = pl.concat(tables).with_columns(
        headroom=pl.col("limit") - pl.col("use"),
        utilisation=(pl.col("use") / pl.col("limit")).fill_nan(0.0),
        breached=pl.col("use") > pl.col("limit") * (1 + _SLACK),
    )
    if (count := table["breached"].sum()) > 0:
        names = table.filter("breached").select(pl.format("{} {}", "by", "name")).to_series().to_list()
        notes.append(Note("limit-breached", f"The book exceeds {count:,} limit(s): {listing(names, 5)}."))
    ranked = table.sort("utilisation", descending=True, maintain_order=True)
    return LimitUse(ranked, broken, unchecked, tuple(dict.fromkeys(notes)))


def _labels(book: Book | None, column: str) -> pl.Series:
    if book is not None and book.has(column):
        if column == "group":  # which one of an obligor's loans may give for all
            named = pl.col("group").drop_nulls().first().over("obligor")
            return book.frame.select(pl.coalesce("group", named)).to_series()
        return book.frame[column].cast(pl.String)
    return pl.repeat("all" if column == _WHOLE else None, len(book or ()), dtype=pl.String, eager=True)


def _in_one_spelling(labels: pl.Series) -> pl.Series:
    """Each label as it first appears, whatever its case or spacing."""
    names, first = labels.drop_nulls().unique(maintain_order=True), dict[str, str]()
    return labels.replace({name: first.setdefault(label_key(name), name) for name in names})


def _places(labels: pl.Series, known: pl.Series) -> Ints:
    places = pl.int_range(len(known), eager=True)
    return labels.replace_strict(known, places, default=-1, return_dtype=pl.Int64).to_numpy()
