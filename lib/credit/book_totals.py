"""Rows of a book that are the sums of other rows.

Round amounts add up too easily, and people choose them so. They alone never bring a refusal.
"""

import math
import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from ..io.faults import listing
from ..io.keys import words
from ..io.table import Table
from ..io.totals import TOTAL_WORD, Amounts, Sum, is_bare_total
from ..numerics.arrays import Floats

_SURE, _LIKELY = 1e-3, 1e-2  # chances of an accident below which a sum is refused, and is warned of
_TELLING, _AGAINST = 0.2, 10  # odds from the other cells that bear a total out, and that speak against it
_LEGAL_FORM = (
    r"(?i)\s(s\.?a\.?s?|se|ag|gmbh|n\.?v|b\.?v|s\.?p\.?a|plc|ltd|limited|llc|inc|corp|co|ab|oy|as)\.?$"
)
_PLAIN_TOTAL = re.compile(r"(?i)\b((sub)?totals?|sum)\b|summe|gesamt")  # unlike Summa Health or Soma Oil
_SAMPLE = 20_000  # rows


def without_totals(table: Table, amounts: Amounts) -> Table:
    """Refuses them or warns of them, or leaves them out under `--assume totals`."""
    cells, chances = table.cells, np.ones(table.frame.height)
    for sums, chance in _named_totals(table, amounts), *_totals(table, amounts):
        rows = [found.at for found in sums]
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


def _named_totals(table: Table, amounts: Amounts) -> tuple[list[Sum], float]:
    """The rows that are called totals and are sums, with the chance that they are loans."""
    names, cells = table.frame["obligor"], table.cells.frame
    labels = [h for h in cells.columns[:3] if h != table.headers["obligor"]]
    named = names.str.contains(TOTAL_WORD) & ~names.str.contains(_LEGAL_FORM)
    for column in cells.select(labels):
        named |= column.str.contains(TOTAL_WORD).fill_null(False) & (
            column.is_unique() | (column.str.len_chars() < 15)
        )
    marks = amounts.around(named.to_numpy()) if 0 < named.sum() <= min(2000, len(named) - 1) else []
    if not (any(len(found.parts) > 1 for found in marks) or (marks and named.sum() == len(named) / 2)):
        return [], 1.0
    at, parts = marks[0].at, marks[0].parts
    is_plain = _PLAIN_TOTAL.search(names[at]) or any(
        is_bare_total(cell or "") for cell in (names[at], *(cells[header][at] for header in labels))
    )
    is_sure = len(marks) > 1 or is_plain or len(parts) == len(names) - 1 > 2
    return marks, 0.0 if is_sure else _least_chance(table, amounts, marks)


def _totals(table: Table, amounts: Amounts) -> Iterator[tuple[list[Sum], float]]:
    """Sets of rows that may be totals under any name, each with the chance that they are loans."""
    frame, every = table.frame, np.arange(table.frame.height)

    def chance(sums: list[Sum], prior: float) -> float:
        distinct = {amounts.values[found.at]: found for found in sums[:50]}.values()
        luck = math.prod(
            min(1.0, found.chance * _name_odds(table, found) * _cell_odds(table, amounts.values, found))
            for found in distinct
        )
        luck *= 0.02 if _share_a_word(table, sums) else 1
        return max(luck * prior, _least_chance(table, amounts, sums))

    if whole := amounts.of_all_others(every):
        # Few loans are half of a book, and totals stand at its ends.
        is_outer, is_telling = whole.at in every[[0, -1]], len(whole.parts) > 2 and whole.chance < 1
        luck = chance([whole], max(0.25 ** (len(whole.parts) - 2), 0.02) * (0.25 if is_outer else 3))
        if is_outer and is_telling and _name_odds(table, whole) <= 1:
            luck = min(luck, _SURE)
        yield [whole], luck if is_telling else max(luck, _SURE)
    for order in (every, every[::-1], every[1:], every[-2::-1]) if len(every) > 3 else ():
        if not (sums := amounts.blocks(order)):
            continue
        loans = np.unique(np.concatenate([s.parts for s in sums]))
        if len(order) < len(every) and (grand := amounts.match(int(np.setdiff1d(every, order)[0]), loans)):
            sums = [grand, *sums]
        complete, sizes = len(sums) + len(loans) == len(every), [len(s.parts) for s in sums]
        if sum(size > 1 for size in sizes) > 1:
            yield sums, chance(sums, 0.15 if complete else 100)
        elif complete and len(sums) > 1 and max(sizes) > 2:  # the other groups have one loan each
            yield sums, chance(sums, 1)
        elif sizes[0] > 2:
            yield sums[:1], chance(sums[:1], 100)
    for column in (frame[name] for name in ("sector", "segment", "rating") if name in frame.columns):
        groups = (
            pl.DataFrame({"group": column, "row": every}).group_by("group", maintain_order=True).agg("row")
        )
        sums = [found for rows in groups["row"][:200] if (found := amounts.of_all_others(rows.to_numpy()))]
        if len(sums) > max(1, groups.height / 2):
            yield sums, chance(sums, 10)


def _least_chance(table: Table, amounts: Amounts, sums: list[Sum]) -> float:
    """One or two sums of round amounts are only warned of, unless something else marks them."""
    several = [found for found in sums if len(found.parts) > 1]
    if len(several) > 2 or _share_a_word(table, sums):
        return 0.0
    for found in several:
        odds = _cell_odds(table, amounts.values, found)
        is_exact = not amounts.is_round(found.at) and (odds < _AGAINST or found.chance < _SURE)
        if is_exact or odds <= _TELLING:
            return 0.0
    return _SURE


def _share_a_word(table: Table, sums: list[Sum]) -> bool:
    """Whether several sums have a word in their names that no loan has, such as "total" in any language."""
    names = table.frame["obligor"]
    shared = set.intersection(*(set(words(names[found.at])) for found in sums[:50]))
    loans = (word for found in sums[:50] for name in names.gather(found.parts[:50]) for word in words(name))
    return len(sums) > 1 and bool(shared) and bool(shared.difference(loans))


def _name_odds(table: Table, found: Sum) -> float:
    """By how much the row's name makes an accident more or less likely."""
    shapes = table.frame["obligor"].gather([found.at, *found.parts[:50]]).str.replace_all(r"\d+", "0")
    if shapes.n_unique() == 1 or shapes[1:].eq(shapes[0]).sum() > 1:
        return 100  # named like the loans, or numbered with them
    return 0.1 if len(found.parts) > 2 and shapes[1:].n_unique() == 1 else 1


def _cell_odds(table: Table, amounts: Floats, found: Sum) -> float:
    """Likewise its other cells: a total leaves some blank, and has the mean or the sum in others."""
    frame, parts = table.frame, found.parts[:_SAMPLE]
    has_gap = any(c[found.at] is None and not c.gather(parts).null_count() for c in table.cells.frame)
    odds = 0.1 if has_gap else 1.0
    for name in (name for name in ("pd", "lgd", "maturity", "coupon") if name in frame.columns):
        values = frame[name].cast(pl.Float64).to_numpy()
        own, others = values[found.at], values[found.parts]
        if not np.isfinite([own, others.sum()]).all() or own <= 0 or np.ptp(others) == 0:
            continue
        step = Amounts(np.array([own])).step
        slack = min(step / 2 * (1 + 1e-6), 0.1 * own)
        least = 0.5 if own < 10 * step else 0.02  # a figure of one digit, such as 2%, tells little
        summaries = np.array([np.average(others, weights=amounts[found.parts]), others.mean(), others.sum()])
        if np.abs(summaries - own).min() <= slack:
            odds *= max(least, min(1.0, 4 * slack / np.ptp(others))) * (2 if own in others else 1)
        elif name == "pd" and not ((own / 2 < summaries) & (summaries < 2 * own)).any():
            odds *= _AGAINST
    return odds
