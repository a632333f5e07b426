"""Rows and columns that are the sums of others, told by arithmetic.

Some figures equal a sum by accident. So each match comes with the rough chance of such an accident: the
width of the window that it hit, over its size. Names and other columns raise or lower that chance.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints

TOTAL_WORD = (
    r"(?i)(^|[\W_])((sub|zwischen|gesamt|end|tussen|del|sous.|grand)?"
    r"(totals?|totale|totali|totaux|totaal|totalt|sum|summe|summa|suma|somme|soma|somma)|gesamt\w*|insgesamt|"
    r"ergebnis|ensemble|razem|ogółem|celkem|összesen|yhteensä|toplam|итого|всего|σύνολο|jumlah)($|[\W_])|"
    r"[合小総总][計计]|합계|소계"
)
_MOST_MISS = 0.03  # of a total: rounding that is coarser tells nothing
_MOST_SINGLES = 10  # groups of one row, beyond twice the number of larger groups


def is_named_total(name: str) -> bool:
    return bool(re.search(TOTAL_WORD, name))


def is_bare_total(name: str) -> bool:
    """Whether a name says "total" and no more, unlike Total Return or Summa Health."""
    rest = re.sub(TOTAL_WORD, " ", name)
    return rest != name and not re.search(r"[^\W\d_]", re.sub(r"(?i)grand|all|g[eé]n[eé]rale?", "", rest))


@dataclass(frozen=True)
class Sum:
    at: int
    parts: Ints  # the rows or columns that it adds up
    chance: float


class Amounts:
    """A column of amounts, none negative, with the precision to which it was written."""

    def __init__(self, values: Floats) -> None:
        self.values = values
        sample = values[values > 0][:5000]
        steps = (10.0**power for power in range(12, -7, -1))
        fits = (
            s for s in steps if np.allclose(sample / s, (sample / s).round().clip(1), rtol=1e-13, atol=1e-6)
        )
        self.step = next(fits, 1e-7)  # the last digit's worth
        multiples = (sample / self.step).round()
        self.grid = self.step * (
            np.gcd.reduce(multiples.astype(np.int64)) if (multiples < 2**53).all() else 1
        )

    def is_round(self, at: int) -> bool:
        """Whether that amount has two significant digits at most, or is under 1,000 of the column's lots."""
        value = self.values[at]
        return bool(value < 1000 * self.grid or np.isclose(float(f"{value:.1e}"), value, rtol=1e-9, atol=0))

    def tolerance(self, totals: Floats, terms: Ints) -> Floats:
        """Each term and the total are off by up to half a step, though seldom all the same way."""
        rounding = self.step * np.minimum((terms + 1) / 2, np.sqrt(terms + 1)) * (1 + 1e-6)
        return np.asarray(np.minimum(rounding, _MOST_MISS * totals) + 1e-11 * totals)

    def match(self, at: int, parts: Ints) -> Sum | None:
        total, terms = self.values[at], self.values[parts]
        miss = abs(total - terms.sum())
        if total <= 0 or miss > self.tolerance(total, np.asarray(len(parts))):
            return None
        # Parts that are equal or that double, as in a textbook's portfolio, add up by design.
        sizes = np.unique(terms[terms > 0])
        doubling = len(sizes) == len(terms) > 3 and np.array_equal(sizes[1:], 2 * sizes[:-1])
        varied = len(sizes) > 1 and not (doubling and total == 2 * sizes[-1])
        return Sum(at, parts, min(1.0, (self.grid + 2 * miss) / total) if varied else 1.0)

    def of_all_others(self, among: Ints) -> Sum | None:
        """The row that is half of them all, wherever it stands."""
        at = int(among[self.values[among].argmax()])
        return self.match(at, among[among != at]) if len(among) > 2 else None

    def blocks(self, order: Ints) -> list[Sum]:
        """From the start of `order`: rows and their subtotal, again and again, for as long as that holds."""
        values = self.values[order]
        before, most = np.concatenate([[0.0], values.cumsum()]), values.max() * (1 + 2 * _MOST_MISS)
        found: list[Sum] = []
        open_sums: list[Sum] = []  # those that no higher total has yet taken in
        start = singles = 0
        while start < len(order) and singles <= _MOST_SINGLES + 2 * (len(found) - singles):
            if higher := self._of_sums(int(order[start]), open_sums):
                open_sums = [s for s in open_sums if s.parts[0] not in higher.parts] + [higher]
                found.append(higher)
                start += 1
                continue
            ends = np.arange(start + 1, min(len(order), np.searchsorted(before, before[start] + most) + 1))
            misses = np.abs(before[ends] - before[start] - values[ends])
            hits = ends[(misses <= self.tolerance(values[ends], ends - start)) & (values[ends] > 0)]
            if not len(hits):
                break
            end = int(hits[min(len(hits) - 1, int(hits[0] == start + 1))])
            if (block := self.match(int(order[end]), order[start:end])) is None:
                break
            found.append(block)
            open_sums.append(block)
            singles, start = singles + (end == start + 1), end + 1
        while found and start < len(order) and len(found[-1].parts) == 1:
            found.pop()
        return found

    def _of_sums(self, at: int, sums: list[Sum]) -> Sum | None:
        totals = np.cumsum([self.values[s.at] for s in sums[::-1]])
        for count in np.flatnonzero(np.abs(totals - self.values[at]) <= _MOST_MISS * totals)[:3] + 1:
            if count > 1 and (found := self.match(at, np.concatenate([s.parts for s in sums[-count:]]))):
                return found
        return None

    def around(self, marked: Bools) -> list[Sum]:
        """The marked rows that sum the unmarked ones from or up to another marked row, or all of them."""
        plain, marks = np.flatnonzero(~marked), np.flatnonzero(marked)
        before = np.concatenate([[0.0], self.values[plain].cumsum()])
        places = np.searchsorted(plain, marks)
        edges, found = np.unique([0, *places, len(plain)]), []
        for at, place in zip(marks.tolist(), places, strict=True):
            total = self.values[at]
            starts, stops = (
                np.append(np.minimum(edges, place), 0),
                np.append(np.maximum(edges, place), len(plain)),
            )
            misses = np.abs(before[stops] - before[starts] - total)
            best = misses.argmin()
            if total > 0 and misses[best] <= max(
                1e-3 * total, self.tolerance(total, stops[best] - starts[best])
            ):
                found.append(Sum(at, plain[starts[best] : stops[best]], 0.0))
        return found


def column_sums(counts: Floats) -> Iterator[Sum]:
    """The columns of (periods, series) counts that are the sum of two or more others in every period."""
    known = np.nan_to_num(counts)
    for at in np.argsort(-known.sum(axis=0), kind="stable").tolist():
        rows = np.isfinite(counts[:, at])
        total, block = known[rows, at], known[rows]
        below = (
            (block <= total[:, None]).all(axis=0) & block.any(axis=0) & (block < total[:, None]).any(axis=0)
        )
        smaller = np.flatnonzero(below)
        if len(smaller) < 2 or (block[:, smaller].sum(axis=1) < total).any():
            continue
        if (parts := _adding_up(block, smaller, total)) is not None:
            # In each period, a count of that size would hit the sum about once in its spread.
            # Periods that only repeat another add no evidence.
            distinct = np.unique(block[:, parts], axis=0).sum(axis=1)
            luck = np.exp(-np.log1p(np.sqrt(2 * np.pi * distinct)).sum())
            choices = (
                1.0 if len(parts) == block.any(axis=0).sum() - 1 else float(len(smaller) + 1) ** len(parts)
            )
            yield Sum(
                at, parts, min(1.0, float(luck) * min(choices, 2.0 ** counts.shape[1]) * counts.shape[1])
            )


def _adding_up(block: Floats, among: Ints, total: Floats) -> Ints | None:
    """All of them, a run of neighbours, or any others that least squares finds."""
    before = np.concatenate([[0.0], block[:, among].sum(axis=0).cumsum()])
    stops = np.searchsorted(before, before + total.sum())
    options: Sequence[Ints] = [
        among,
        *(among[start:stop] for start, stop in enumerate(stops) if stop < len(before)),
        among[np.linalg.lstsq(block[:, among], total, rcond=None)[0] > 0.5],
    ]
    return next((p for p in options if len(p) > 1 and np.array_equal(block[:, p].sum(axis=1), total)), None)
