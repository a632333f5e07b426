"""Tables of who carries the risk: by facility, by obligor, and by any column or pair of columns.

Economic capital is VaR less the exact expected loss. Loans in default hold none of it: their loss is
expected. Where their LGD is random, what it adds to VaR is spread over the performing loans.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from ..credit.book import Book
from ..credit.irb import RWA_PER_CAPITAL
from ..credit.obligors import first_rows
from ..errors import InputError
from ..io.cells import name_key
from ..io.faults import listing, quoted
from ..numerics.arrays import Floats, Ints
from .conditional.shares import Contributions
from .specification import LossModel

USUAL_COLUMNS = ("sector", "rating", "segment")
_BANK_COLUMNS = ("business_line", "asset_class")
_FIGURES = ("ead", "el", "var", "es", "irb")
_LATER_FIGURES = ("capital", "rwa", "ead_in_default")  # after es_share, which users' programs count on
_BLANK = "(blank)"

Grouping = tuple[str, ...]  # one column of the book, or two


@dataclass(frozen=True)
class Allocation:
    tables: dict[str, pl.DataFrame]  # by "obligor" and by each grouping, the riskiest first
    loans: dict[str, Floats]  # each loan's figures
    recovery_risk: float  # the VaR contribution of loans in default, beyond their expected loss


def grouping_columns(book: Book, asked: Sequence[str]) -> list[Grouping]:
    known = {name_key(column): column for column in reversed(book.frame.columns) if column != "ead"}
    chosen: list[Grouping] = []
    for name in asked:
        parts = [name] if name_key(name) in known else re.split(r"[:*+]", name, maxsplit=1)
        if not all(name_key(part) in known for part in parts):
            raise InputError(
                f"{book.path} has no column {quoted(name)} to sum contributions by. "
                f"Use {listing([*reversed(known.values())], 40)}, or two of them joined by a colon."
            )
        chosen.append(tuple(dict.fromkeys(known[name_key(part)] for part in parts)))
    chosen = chosen or [(name,) for name in (*USUAL_COLUMNS, *_BANK_COLUMNS) if book.has(name)]
    return [columns for columns in dict.fromkeys(chosen) if columns != ("obligor",)]


def allocate(model: LossModel, risk: Contributions, by: Sequence[Grouping]) -> Allocation:
    assert model.default_risk is not None
    obligors = model.default_risk.obligors
    book, ead = obligors.book, obligors.book.numbers("ead")
    el, var, es = (model.default_risk.by_loan(figure) for figure in (model.expected, *risk.values.T))
    capital, recovery_risk = (var - el) * ~book.in_default, float((var - el)[book.in_default].sum())
    sizes = np.abs(capital)
    capital += recovery_risk * sizes / max(sizes.sum(), 1e-300)
    irb = model.default_risk.irb.capital()
    columns = (ead, el, var, es, irb, capital, RWA_PER_CAPITAL * irb, ead * book.in_default)
    figures = dict(zip((*_FIGURES, *_LATER_FIGURES), columns, strict=True))

    def summed(
        labels: pl.DataFrame, group: Ints, errors: dict[str, Floats], *after: pl.Series
    ) -> pl.DataFrame:
        sums = {name: np.bincount(group, figure) for name, figure in figures.items()}
        table = labels.with_columns(**{name: sums[name] for name in _FIGURES})
        table = _with_shares(table).with_columns(
            *after, **{name: sums[name] for name in _LATER_FIGURES}, **errors
        )
        # By the ES of the performing loans, and last of all where none performs.
        performs = np.bincount(group, ~book.in_default) > 0
        risks = np.where(performs, np.bincount(group, es * ~book.in_default), sums["es"])
        return table[np.lexsort((-risks, ~performs))]

    labels = book.frame.select("obligor", *(name for name in USUAL_COLUMNS if book.has(name)))
    first, name_of = first_rows(book.frame.select("obligor"))
    pd, weights = model.default_risk.pd[obligors.owner], np.maximum(ead, 1e-300)
    # The same for all of an obligor's loans, unless only some are in default.
    pd = pd[first] + np.bincount(name_of, weights * (pd - pd[first][name_of])) / np.bincount(name_of, weights)
    parts = {"obligor": (labels[first].with_columns(pd=pd), name_of, list[pl.Series]())}
    for grouping in by:
        names = {name: name + "_" * (name in (*figures, "es_share", "es_se", "var_se")) for name in grouping}
        keys = book.frame.select(pl.col(grouping).cast(pl.String).fill_null(_BLANK)).rename(names)
        first, group = first_rows(keys)
        label, keys = "_and_".join(keys.columns), keys[first]
        joined = keys.select(pl.concat_str(pl.all(), separator=" / ").alias(label))
        parts[label] = (joined, group, keys.get_columns() * (len(grouping) > 1))
    errors = risk.standard_errors(model.default_risk.by_loan, [group for _, group, _ in parts.values()])
    tables = {
        label: summed(names, group, own, *after)
        for (label, (names, group, after)), own in zip(parts.items(), errors, strict=True)
    }
    loans = {name: figures[name] for name in ("el", "var", "es", "capital")}
    return Allocation(tables, loans, recovery_risk)


def facility_table(model: LossModel, allocation: Allocation | None) -> pl.DataFrame:
    """A row for each of the book's, in its order: the id, our figures, then the book's own columns."""
    risk = model.default_risk
    assert risk is not None
    book = risk.obligors.book
    figures = allocation.loans if allocation else {"el": risk.by_loan(model.expected)}
    ours = book.frame.select(name for name in ("facility", "obligor", "ead") if book.has(name)).with_columns(
        row=np.arange(1, len(book) + 1) if book.rows is None else book.rows,
        in_default=book.in_default,
        **figures,
    )
    ours = ours.hstack(risk.irb.table())
    if book.ledger and book.ledger.currency:  # the book's `currency` is no longer that of the amounts
        ours = ours.with_columns(reporting_currency=pl.lit(book.ledger.currency))
    clashes = {name: f"{name}_given" for name in ours.columns[ours.columns.index("row") :] if book.has(name)}
    return Book(book.frame.rename(clashes)).beside(ours)


def ranked(table: pl.DataFrame, **later: Floats) -> pl.DataFrame:
    return _with_shares(table).with_columns(**later).sort("es", descending=True, maintain_order=True)


def _with_shares(table: pl.DataFrame) -> pl.DataFrame:
    total = float(table["es"].to_numpy().sum())
    return table.with_columns((pl.col("es") * (1 / total if total else 0.0)).alias("es_share"))
