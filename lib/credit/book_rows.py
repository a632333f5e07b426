"""Rows of a book that must not be added to the others: totals, copies, and the book of another date."""

import math
import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from ..errors import InputError
from ..io.dates import read_date
from ..io.faults import listing
from ..io.keys import is_unnamed, name_key
from ..io.table import Table
from ..io.totals import TOTAL_WORD, Amounts, Sum
from ..numerics.arrays import Floats, Ints
from ..numerics.sums import deterministic_sum

_SURE, _LIKELY = 1e-3, 1e-2  # chances of an accident below which a sum is refused, and is warned of
_LEGAL_FORM = (
    r"(?i)\s(s\.?a\.?s?|se|ag|gmbh|n\.?v|b\.?v|s\.?p\.?a|plc|ltd|limited|llc|inc|corp|co|ab|oy|as)\.?$"
)
_SAMPLE = 20_000  # rows in which to look for snapshots
_AS_OF = re.compile(r"report|as_?(of|at)|snapshot|stichtag|cut_?off|period|reference|position|arrêté")
_OF_A_LOAN = re.compile(r"matur|origin|start|issue|sign|approv|open|expir|due|vintage|end_date|disburs")
_PERIOD = re.compile(r"(?i)(fy ?)?(19|20)\d\d(\W?[qh]\d)?|[qh]\d\W?(19|20)?\d\d")


def loans_only(table: Table) -> Table:
    """Refuses such rows or warns of them, unless `--assume` settles what they are."""
    if not table.cells.assumes("distinct"):
        _refuse_snapshots(table)
        _refuse_copies(table)
    amount = next((name for name in ("ead", "drawn") if name in table.headers), None)
    if amount is None or table.cells.assumes("no-totals"):
        return table
    return _without_totals(table, Amounts(table.frame[amount].fill_null(0).to_numpy().clip(0)))


def _without_totals(table: Table, amounts: Amounts) -> Table:
    cells, chances = table.cells, np.ones(table.frame.height)
    for rows, chance in _totals(table, amounts):
        chances[rows] = np.minimum(chances[rows], chance)
    sure, likely = pl.Series(chances < _SURE), pl.Series(chances < _LIKELY)
    if not likely.any():
        return table
    names, rows = table.frame["obligor"].filter(likely).to_list(), cells.rows.filter(likely).to_list()
    which = f"{listing(names, 8)} (row {', '.join(map(str, rows[:8]))})"
    if cells.assumes("totals"):
        cells.warn("total-left-out", f"Left out the totals {which}.")
        return table.filter(~likely)
    remedy = "Give --assume totals to leave such rows out, or --assume no-totals if they are loans."
    table.refuse("obligor", likely & sure.any(), f"a row of totals: it is the sum of other rows. {remedy}")
    cells.warn("possible-total", f"Counted {which} as lent, though equal to the sum of other rows. {remedy}")
    return table


def _totals(table: Table, amounts: Amounts) -> Iterator[tuple[list[int], float]]:
    """Sets of rows that may be totals, each with the chance that they are loans."""
    frame, every = table.frame, np.arange(table.frame.height)
    named = frame["obligor"].str.contains(TOTAL_WORD) & ~frame["obligor"].str.contains(_LEGAL_FORM)
    for header in (h for h in table.cells.frame.columns[:3] if h != table.headers["obligor"]):
        named |= table.cells.frame[header].str.contains(TOTAL_WORD).fill_null(False) & (
            table.cells.frame[header].is_unique() | (table.cells.frame[header].str.len_chars() < 15)
        )
    marks = amounts.around(named.to_numpy()) if 0 < named.sum() <= min(2000, len(named) - 1) else []
    if any(len(found.parts) > 1 for found in marks) or (marks and named.sum() == len(named) / 2):
        yield [found.at for found in marks], 0.0

    def chance(sums: list[Sum]) -> float:
        distinct = {amounts.values[found.at]: found for found in sums[:50]}
        return math.prod(
            min(1.0, found.chance * _odds(table, amounts.values, found)) for found in distinct.values()
        )

    if whole := amounts.of_all_others(every):
        # Few loans are half of a book, and totals stand at its ends.
        rarity = max(0.25 ** (len(whole.parts) - 2), 0.02) * (0.25 if whole.at in every[[0, -1]] else 3)
        yield (
            [whole.at],
            max(chance([whole]) * rarity, 0 if len(whole.parts) > 2 and whole.chance < 1 else _SURE),
        )
    for order in (every, every[::-1], every[1:], every[-2::-1]) if len(every) > 3 else ():
        if not (sums := amounts.blocks(order)):
            continue
        rows, loans = [s.at for s in sums], np.unique(np.concatenate([s.parts for s in sums]))
        if len(order) < len(every) and (grand := amounts.match(int(np.setdiff1d(every, order)[0]), loans)):
            sums, rows = [grand, *sums], [grand.at, *rows]
        complete = len(rows) + len(loans) == len(every)
        if sum(len(s.parts) > 1 for s in sums) > 1:
            yield rows, chance(sums) * (0.15 if complete else 100)
        elif len(sums[0].parts) > 2:
            yield rows[:1], chance(sums[:1]) * 100
    for column in (frame[name] for name in ("sector", "segment", "rating") if name in frame.columns):
        groups = (
            pl.DataFrame({"group": column, "row": every}).group_by("group", maintain_order=True).agg("row")
        )
        sums = [found for rows in groups["row"][:200] if (found := amounts.of_all_others(rows.to_numpy()))]
        if len(sums) > max(1, groups.height / 2):
            yield [found.at for found in sums], chance(sums) * 10


def _odds(table: Table, amounts: Floats, found: Sum) -> float:
    """By how much the row's other cells make an accident more or less likely."""
    odds, frame, parts = 1.0, table.frame, found.parts[:_SAMPLE]
    shapes = frame["obligor"].gather([found.at, *parts[:50]]).str.replace_all(r"\d+", "0")
    if shapes.n_unique() == 1 or shapes[1:].eq(shapes[0]).sum() > 1:
        odds *= 100  # named like the loans, or numbered with them
    elif len(parts) > 2 and shapes[1:].n_unique() == 1:
        odds *= 0.1
    if any(
        column[found.at] is None and not column.gather(parts).null_count() for column in table.cells.frame
    ):
        odds *= 0.1
    for name in (name for name in ("pd", "lgd", "maturity", "coupon") if name in frame.columns):
        values = frame[name].cast(pl.Float64).to_numpy()
        own, others = values[found.at], values[found.parts]
        if not np.isfinite([own, others.sum()]).all() or own <= 0 or np.ptp(others) == 0:
            continue
        slack = min(Amounts(np.array([own])).step / 2 * (1 + 1e-6), 0.1 * own)
        summaries = np.array([np.average(others, weights=amounts[found.parts]), others.mean(), others.sum()])
        if np.abs(summaries - own).min() <= slack:
            odds *= max(0.02, min(1.0, 4 * slack / np.ptp(others))) * (2 if own in others else 1)
    return odds


def _has_loan_ids(table: Table) -> bool:
    """A `facility` column may instead name the product, such as "Term loan"."""
    if "facility" not in table.headers:
        return False
    ids = table.frame["facility"].drop_nulls().head(_SAMPLE)
    return name_key(table.headers["facility"]) != "facility" or 2 * ids.str.contains(r"\d").sum() > len(ids)


def _refuse_copies(table: Table) -> None:
    cells, frame = table.cells, table.frame
    if not frame["obligor"].is_duplicated().any():
        return
    remedy = "Remove the copies, or give --assume distinct if they are different loans."
    if _has_loan_ids(table):
        again = ~frame.select(pl.struct("obligor", "facility").is_first_distinct()).to_series()
        again &= frame["facility"].is_not_null()
        whole = again & ~frame.select(pl.struct(pl.all()).is_first_distinct()).to_series()
        table.refuse("facility", whole, f"an earlier row holds the same loan. {remedy}")
        if again.any():
            cells.warn(
                "repeated-loans",
                f"{again.sum():,} row(s) repeat a {table.headers['facility']!r} with other figures, the "
                f"first row {cells.rows.filter(again)[0]}, and are added to it. If they are versions of one "
                "loan, keep one. If they are its parts, give --assume distinct.",
            )
        return
    named = cells.frame.select(
        h for h in cells.frame.columns if not is_unnamed(h) or h in table.headers.values()
    )
    again = ~named.select(pl.struct(pl.all()).is_first_distinct()).to_series()
    if not again.any():
        return
    for header in (h for h in table.other_headers if h in named.columns):
        if _is_identifier(named[header].filter(~again)):
            cells.refuse(header, again, f"an earlier row holds the same loan. {remedy}")
    if named.is_duplicated().all() and named.filter(~again).n_unique(table.headers["obligor"]) > 2:
        cells.warn("repeated-loans", f"Every row has an exact copy, and all are added up. {remedy}")


def _is_identifier(column: pl.Series) -> bool:
    """Different on every row, and written like a code rather than like an amount, a date or a name."""
    if len(column) < 3 or column.null_count() or column.is_duplicated().any():
        return False
    sample = column.head(200)
    if sample.str.contains(r"^\d+$").all():
        numbers = sample.cast(pl.Float64).sort().to_numpy()
        if numbers[0] > 1800 and numbers[-1] < 2100 and numbers[-1] - numbers[0] >= 2 * len(column):
            return False  # years
        return bool(
            numbers[-1] - numbers[0] < max(2 * len(column), 0.2 * numbers[0]) and (numbers % 10).any()
        )
    return sample.str.contains(r"^\S*\d\S*$").all() and sample.str.contains(r"\p{L}").all()


def _refuse_snapshots(table: Table) -> None:
    """The same loans under each value of one column, with much the same amounts."""
    cells, frame = table.cells, table.frame
    amount = next((name for name in ("ead", "drawn") if name in table.headers), None)
    if amount is None or not frame["obligor"].is_duplicated().any():
        return
    keys = ["obligor", "facility"] if _has_loan_ids(table) else ["obligor"]
    sampled = frame["obligor"].rank("dense") % (frame.height // _SAMPLE + 1) == 0
    for header in table.other_headers:
        column = cells.frame[header]
        if column.null_count() or not 1 < column.n_unique() <= min(400, frame.height / 2):
            continue
        loans = frame.select(*keys, size=amount, snapshot=column).filter(sampled)
        shared, alike = _overlap(loans, keys)
        values = column.unique().sort().to_list()
        dated = all(_PERIOD.fullmatch(v) or read_date(v, True) or read_date(v, False) for v in values)
        is_as_of, has_ids = dated and bool(_AS_OF.search(name_key(header))), len(keys) > 1
        if shared < (0.2 if is_as_of else 0.6) or (_OF_A_LOAN.search(name_key(header)) and not is_as_of):
            continue
        latest = max(values, key=lambda v: str(read_date(v, True) or read_date(v, False) or v))
        text = (
            f"the same {keys[-1]} appears under each {header!r} ({listing(values, 4)}), as if several "
            f'books were stacked. Choose one, as with --where "{header}={latest}", or give '
            "--assume distinct if all the rows are different loans."
        )
        if is_as_of or (dated and (has_ids or alike >= (0.6 if shared >= 0.9 else 0.8))):
            raise InputError(f"{cells.source.path}: {text}")
        if (dated and shared >= 0.9) or alike >= 0.8:
            cells.warn("stacked-books", f"All rows are added up, though {text}")


def _overlap(loans: pl.DataFrame, keys: list[str]) -> tuple[float, float]:
    """The share of loans that recur in the next snapshot, and the share of those whose size stays."""
    held = loans.group_by(*keys, "snapshot").agg(deterministic_sum(pl.col("size"))).sort(*keys, "snapshot")
    previous = held.select(pl.col("size").shift(1).over(keys)).to_series()
    now, then = (sizes.filter(previous.is_not_null()).to_numpy() for sizes in (held["size"], previous))
    if not len(now):
        return 0.0, 0.0
    counts: Ints = held["snapshot"].unique_counts().to_numpy()
    alike = (np.abs(now - then) <= 0.15 * np.maximum(now, then)).mean()
    return len(now) / (held.height - counts.max()), float(alike) if len(np.unique(then)) > 2 else 0.0
