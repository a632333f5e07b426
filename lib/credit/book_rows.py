"""Rows of a book that must not be added to the others: totals, copies, and the book of another date.

They are refused only where the file leaves little doubt. A file that may well be sound is read as it stands,
with a warning.
"""

import re

import numpy as np
import polars as pl
from scipy.special import bdtrc

from ..errors import InputError
from ..io.dates import read_date
from ..io.faults import listing
from ..io.keys import PERIOD, is_unnamed, name_key
from ..io.table import Table
from ..io.totals import Amounts
from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.sums import deterministic_sum
from .book_totals import without_totals

_SAMPLE = 20_000  # rows in which to look for snapshots
_MANY = 20  # rows, among which a code such as a branch's would recur
_LOAN_ID = re.compile(
    r"loan|facilit|contra[ct]|vertrag|darlehen|kredit|prêt|pr[eé]stamo|lening|deal|trade|transaction|isin|cusip"
)
_AS_OF = re.compile(
    r"((data|book|portfolio)_)?(report(ing)?|as_?(of|at)|snapshot|cut_?off|position)"
    r"(_?(date|day|dt|period|month|quarter|year))?|\w*stichtag|(date_d_)?arrêté"
)
_MAY_BE_AS_OF = re.compile(r"report|as_?(of|at)|snapshot|period|reference")
_OF_A_LOAN = re.compile(
    r"matur|origin|start|issue|sign|approv|open|expir|due|vintage|end_date|disburs|draw|pay|instal|reset|"
    r"fällig|faellig|tilgung|échéance|echeance|vencim|scadenz"
)
_REMOVE = "Remove the copies, or give --assume distinct if they are different loans."


def loans_only(table: Table) -> Table:
    """Refuses such rows or warns of them, unless `--assume` settles what they are."""
    amounts = Amounts(table.frame["ead"].fill_null(0).to_numpy().clip(0))
    if not table.cells.assumes("distinct") and table.frame["obligor"].is_duplicated().any():
        is_stacked = _check_snapshots(table)
        if _has_loan_ids(table):
            _check_ids(table, is_stacked)
        else:
            _check_copies(table, amounts)
    return table if table.cells.assumes("no-totals") else without_totals(table, amounts)


def _has_loan_ids(table: Table) -> bool:
    """A `facility` column may instead name the product, such as "Term loan"."""
    if "facility" not in table.headers:
        return False
    ids = table.frame["facility"].drop_nulls().head(_SAMPLE)
    return name_key(table.headers["facility"]) != "facility" or 2 * ids.str.contains(r"\d").sum() > len(ids)


def _content(table: Table) -> pl.DataFrame:
    """The file's columns, less those that only number its rows."""

    def counts_rows(column: pl.Series) -> bool:
        if column[0] not in ("0", "1") or column.name in table.headers.values():
            return False
        return (column.cast(pl.Int64, strict=False).diff().slice(1).fill_null(0) == 1).all()

    frame = table.cells.frame
    named = (h for h in frame.columns if not is_unnamed(h) or h in table.headers.values())
    return frame.select(header for header in named if not counts_rows(frame[header]))


def _repeats(frame: pl.DataFrame) -> pl.Series:
    return ~frame.select(pl.struct(pl.all()).is_first_distinct()).to_series()


def _is_pasted_twice(copies: pl.Series) -> bool:
    """Whether half of the rows are copies, or so many on end that equal tranches do not explain it."""
    runs = copies.rle().struct.unnest().filter("value")["len"].to_numpy()
    return bool(runs.sum() > 2 and (2 * runs.sum() >= len(copies) or runs.max() >= _MANY))


def _check_ids(table: Table, is_stacked: bool) -> None:
    cells, ids, header = table.cells, table.frame["facility"], table.headers["facility"]
    again = _repeats(table.frame.select("obligor", "facility")) & ids.is_not_null()
    if not again.any():
        return
    copies = again & _repeats(_content(table))
    if not _is_pasted_twice(copies):
        # What several obligors share is a product or a placeholder, and so is a word such as "TBD".
        own = table.frame.select(pl.col("obligor").n_unique().over("facility") == 1).to_series()
        copies &= own & (ids.str.contains("[1-9]") | (not ids.str.contains("[1-9]").any()))
    table.refuse("facility", copies, f"an earlier row holds the same loan. {_REMOVE}")
    if not is_stacked:
        cells.warn(
            "repeated-loans",
            f"{again.sum():,} row(s) repeat an obligor's {header!r}, the first row "
            f"{cells.rows.filter(again)[0]}, and are added to it. If they are versions of one loan, keep "
            "one. If they are its parts, give --assume distinct.",
        )


def _check_copies(table: Table, amounts: Amounts) -> None:
    """Without ids that are named so, equal rows may be equal loans of one obligor."""
    cells, content = table.cells, _content(table)
    copies = _repeats(content)
    if not copies.any():
        return
    once, names = content.filter(~copies), table.frame["obligor"].filter(~copies)
    codes = [h for h in table.other_headers if h in once.columns and _is_identifier(once[h])]
    is_pasted = _is_pasted_twice(copies) and names.n_unique() > 2
    # A code that tells no two loans of an obligor apart may be the obligor's own.
    parts_loans = once.height >= _MANY and names.is_duplicated().any()
    for header in (h for h in codes if is_pasted or parts_loans or _LOAN_ID.search(name_key(h))):
        cells.refuse(header, copies, f"an earlier row holds the same loan. {_REMOVE}")
    if codes or is_pasted or not all(map(amounts.is_round, copies.arg_true().head(200))):
        code = f", even in {codes[0]!r}," if codes else ","
        cells.warn(
            "repeated-loans",
            f"{copies.sum():,} row(s) are the same as an earlier one{code} and are added to it, the first "
            f"row {cells.rows.filter(copies)[0]}. {_REMOVE}",
        )


def _is_identifier(column: pl.Series) -> bool:
    """Different on every row, and written like a code rather than like an amount, a date or a name."""
    if len(column) < 3 or column.null_count() or column.is_duplicated().any():
        return False
    sample = column.head(200)
    if sample.str.contains(r"^[0-9]+$").all():
        numbers = sample.cast(pl.Float64).sort().to_numpy()
        if numbers[0] > 1800 and numbers[-1] < 2100 and numbers[-1] - numbers[0] >= 2 * len(column):
            return False  # years
        return bool(
            numbers[-1] - numbers[0] < max(2 * len(column), 0.2 * numbers[0]) and (numbers % 10).any()
        )
    return sample.str.contains(r"^\S*\d\S*$").all() and sample.str.contains(r"\p{L}").all()


def _check_snapshots(table: Table) -> bool:
    """The same loans under each value of one column, with much the same amounts. Whether it warned."""
    cells, frame, warned = table.cells, table.frame, False
    keys = ["obligor", "facility"] if _has_loan_ids(table) else ["obligor"]
    sampled = frame["obligor"].rank("dense") % (frame.height // _SAMPLE + 1) == 0
    for header in table.other_headers:
        column, key = cells.frame[header], name_key(header)
        if column.null_count() or not 1 < column.n_unique() <= min(400, frame.height / 2):
            continue
        if _OF_A_LOAN.search(key):
            continue
        values = column.unique().sort().to_list()
        dated = all(re.fullmatch(PERIOD, v) or read_date(v, True) or read_date(v, False) for v in values)
        values.sort(key=lambda v: str(read_date(v, True) or read_date(v, False) or v))
        order = pl.col("snapshot").replace_strict(values, range(len(values)), return_dtype=pl.Int64)
        loans = frame.select(*keys, size="ead", snapshot=column).filter(sampled).with_columns(order)
        shared, alike = _overlap(loans, keys)
        is_as_of = dated and bool(_AS_OF.fullmatch(key))
        is_hinted = dated and (is_as_of or bool(_MAY_BE_AS_OF.search(key)))
        text = (
            f"the same {keys[-1]} appears under each {header!r} ({listing(values, 4)}), as if several "
            f'books were stacked. Choose one, as with --where "{header}={values[-1]}", or give '
            "--assume distinct if all the rows are different loans."
        )
        same_loans = alike >= (0.6 if shared >= 0.9 else 0.8) or (
            len(keys) > 1 and (is_hinted or shared >= 0.9)
        )
        if (is_as_of and shared >= 0.5) or (dated and shared >= (0.2 if is_hinted else 0.6) and same_loans):
            raise InputError(f"{cells.source.path}: {text}")
        is_near = alike >= 0.8 or (dated and len(keys) > 1)
        if (is_hinted and shared >= 0.2) or (is_near and shared >= 0.6) or (dated and shared >= 0.9):
            cells.warn("stacked-books", f"All rows are added up, though {text}")
            warned = True
    return warned


def _overlap(loans: pl.DataFrame, keys: list[str]) -> tuple[float, float]:
    """The share of loans that recur in a later snapshot, and the share of those whose size stays.

    The second is 0 where the sizes of different loans are about as close.
    """
    held = loans.group_by(*keys, "snapshot").agg(deterministic_sum(pl.col("size"))).sort(*keys, "snapshot")
    previous = held.select(pl.col("size").shift(1).over(keys)).to_series()
    now, then = (sizes.filter(previous.is_not_null()).to_numpy() for sizes in (held["size"], previous))
    if not len(now):
        return 0.0, 0.0
    counts: Ints = held["snapshot"].unique_counts().to_numpy()
    shared = len(now) / (held.height - counts.max())
    if len(np.unique(then)) <= 2:
        return shared, 0.0

    def alike(within: float) -> float:
        some = slice(None, None, len(now) // 200 + 1)
        crossed = _are_close(now[some, None], then[some], within)
        by_luck = max(crossed[~np.eye(len(crossed), dtype=bool)].mean(), within / 2)
        hits = int(_are_close(now, then, within).sum())
        return hits / len(now) if hits and bdtrc(hits - 1, len(now), by_luck) < 0.01 else 0.0

    return shared, max(alike(0.15), alike(0.005))


def _are_close(one: Floats, other: Floats, within: float) -> Bools:
    return np.asarray(np.abs(one - other) <= within * np.maximum(one, other))
