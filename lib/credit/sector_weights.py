"""Which of a book's further columns are its weights on sector factors."""

import re

import numpy as np
import polars as pl

from ..io.cells import Cells
from ..io.columns import is_numeric
from ..io.faults import listing
from ..io.keys import is_unnamed, name_key
from ..io.numbers import parse_fractions
from ..io.table import Table

# Not "W/O flag", which is a write-off, also where a program has made "w_o_flag" of it.
_WEIGHT = re.compile(r"(?i)w[\s_.:-]+(?!o[\W_]|off($|[\W_]))\w.*")
_SAYS_WEIGHT = re.compile(r"(?i)(?<![a-z])(?<!risk.)(weights?|wt|gewicht|poids|peso)(?![a-z])")


def is_weight(header: str) -> bool:
    return bool(_WEIGHT.fullmatch(header))


def sector_weights(table: Table) -> dict[str, pl.Series]:
    """The file's header -> its weights, under the name `w_<sector>`."""
    cells = table.cells
    names = {header: header for header in table.other_headers if is_weight(header)} | table.further
    weights = {header: _parsed(cells, header, name_key(name)) for header, name in names.items()}
    if not weights:
        _warn_of_unnamed_weights(table)
    elif 2 * (unweighted := int((np.array([*weights.values()]) == 0).all(axis=0).sum())) > table.frame.height:
        cells.warn(
            "no-weights",
            f"Took {listing([*weights])} as sector weights, which leaves {unweighted:,} loan(s) without any, "
            f'so they default independently. If it is no weight, give --ignore "{next(iter(weights))}".',
        )
    return weights


def _parsed(cells: Cells, header: str, name: str) -> pl.Series:
    weights = parse_fractions(cells, header, name).fill_null(0.0)
    problem = (
        f'a sector weight lies between 0 and 1. Correct it or, if this is none, give --ignore "{header}".'
    )
    cells.refuse(header, (weights < 0) | (weights > 1), problem)
    return weights.alias(name)


def _warn_of_unnamed_weights(table: Table) -> None:
    """Neighbouring columns that share out each loan: they sum to 1, or to 100."""
    sample = table.cells.frame.head(500)
    headers = [h for h in table.other_headers if not is_unnamed(h) and is_numeric(sample[h])][:200]
    if len(headers) < 2 or sample.height < 2:
        return
    bare = pl.col(headers).str.strip_chars("% ").str.replace(",", ".").cast(pl.Float64, strict=False)
    values = sample.select(bare.fill_null(0.0)).to_numpy()
    for start in range(len(headers) - 1):
        sums = values[:, start:].cumsum(axis=1)
        for whole in (1, 100):
            for last in np.flatnonzero((np.abs(sums / whole - 1) <= 0.015).all(axis=0))[-1:]:
                block = values[:, start : start + last + 1]
                if (block >= 0).all() and block.any(axis=0).sum() > 1:
                    found = headers[start : start + last + 1]
                    _advise(table.cells, found, f"sum to {whole} on every row")
                    return
    are_shares = [((column >= 0) & (column <= 1)).all() for column in values.T]
    named = [
        h for h, is_share in zip(headers, are_shares, strict=True) if is_share and _SAYS_WEIGHT.search(h)
    ]
    if len(named) > 1:
        _advise(table.cells, named, "are called weights")


def _advise(cells: Cells, headers: list[str], why: str) -> None:
    sectors = (
        name_key(_SAYS_WEIGHT.sub("", header)).removeprefix("w_") or name_key(header) for header in headers
    )
    flag = ",".join(f"w_{sector}={header}" for sector, header in zip(sectors, headers, strict=True))
    text = f'{listing(headers)} are not used, but {why}. If they are sector weights, give --columns "{flag}".'
    cells.warn("unused-column", text)
