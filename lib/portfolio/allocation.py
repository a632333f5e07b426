"""Tables of who carries the risk, and the Basel IRB capital that stands beside the simulated figure."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from ..credit.book import Book
from ..credit.irb import IRB_LEVEL, irb_capital
from ..credit.obligors import first_rows
from ..errors import InputError
from ..io.cells import name_key
from ..io.faults import listing, quoted
from ..numerics.arrays import Floats
from .specification import DefaultRisk, LossModel

USUAL_COLUMNS = ("sector", "rating", "segment")
_FIGURES = ("ead", "el", "var", "es", "irb")


def loan_irb(risk: DefaultRisk, level: float = IRB_LEVEL) -> Floats:
    book = risk.obligors.book
    return book.numbers("ead") * irb_capital(risk.irb_pd, risk.lgd, book.maturity, level, book.asset_class)


def grouping_columns(book: Book, asked: Sequence[str]) -> list[str]:
    known = {name_key(column): column for column in book.frame.columns}
    for name in asked:
        if name_key(name) not in known or name_key(name) == "ead":
            columns = listing([column for column in book.frame.columns if column != "ead"], 40)
            raise InputError(
                f"{book.path} has no column {quoted(name)} to sum contributions by. Use {columns}."
            )
    chosen = [known[name_key(name)] for name in asked] or [name for name in USUAL_COLUMNS if book.has(name)]
    return [column for column in dict.fromkeys(chosen) if column != "obligor"]


def allocate(model: LossModel, risk: Floats, by: Sequence[str]) -> dict[str, pl.DataFrame]:
    """Tables by obligor and by each column of `by`, largest ES first. `risk` is (obligors, 2): VaR and ES.

    An obligor's figures are split among its loans in proportion to what each loses in default.
    """
    assert model.default_risk is not None
    obligors = model.default_risk.obligors
    book, ead = obligors.book, obligors.book.numbers("ead")
    shares = obligors.shares(ead * np.maximum(model.default_risk.lgd, 0.0))
    el, var, es = (figure[obligors.owner] * shares for figure in (model.expected, *risk.T))
    figures = dict(zip(_FIGURES, (ead, el, var, es, loan_irb(model.default_risk)), strict=True))
    labels = book.frame.select("obligor", *(name for name in USUAL_COLUMNS if book.has(name)))
    first, name_of = first_rows(book.frame.select("obligor"))
    pd, weights = model.default_risk.pd[obligors.owner], np.maximum(ead, 1e-300)
    # The same for all of an obligor's loans, unless only some are in default.
    pd = pd[first] + np.bincount(name_of, weights * (pd - pd[first][name_of])) / np.bincount(name_of, weights)
    sums = {name: np.bincount(name_of, figure) for name, figure in figures.items()}
    by_obligor = labels[first].with_columns(pd=pd, **sums)
    tables = {"obligor": ranked(by_obligor)}
    for column in by:
        values = book.frame[column].cast(pl.String).fill_null("(blank)")
        names = values.unique(maintain_order=True)
        group = values.replace_strict(names, pl.int_range(len(names), eager=True)).to_numpy()
        label = f"{column}_" if column in (*_FIGURES, "es_share") else column
        sums = {name: np.bincount(group, figure) for name, figure in figures.items()}
        tables[label] = ranked(pl.DataFrame({label: names, **sums}))
    return tables


def ranked(table: pl.DataFrame) -> pl.DataFrame:
    total = float(table["es"].to_numpy().sum())
    shares = (pl.col("es") * (1 / total if total else 0.0)).alias("es_share")
    return table.with_columns(shares).sort("es", descending=True, maintain_order=True)
