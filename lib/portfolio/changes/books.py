"""The books between two dates: the earlier one, which takes on one kind of change after another."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from ...credit.facility_columns import EAD_SOURCE
from ...credit.fx import currency_codes
from ...credit.resolution import ResolvedBook
from ...notes import Note
from ...numerics.arrays import Bools, Floats, Ints

_MONEY = ("ead", "drawn", "undrawn", "collateral", "guaranteed")
_EXPOSURE = ("ead", "drawn", "undrawn", "ccf", "commitment_type", "currency", "accounts", EAD_SOURCE)
_PD = ("pd", "rating", "segment", "pd_sd")
_LGD = ("lgd", "ltv", "collateral", "collateral_type", "seniority", "elbe", "guarantor", "guaranteed")
_STAGE = ("stage", "days_past_due", "origination_rating", "origination_pd")


@dataclass(frozen=True)
class State:
    key: str  # of the step that led here
    frame: pl.DataFrame
    facility: Ints  # of each row
    touched: Ints  # the facilities that the step changed


@dataclass(frozen=True)
class Match:
    """Facilities are numbered as the rows of `a`, and then on through the new ones."""

    a: ResolvedBook
    b: ResolvedBook
    of_b: Ints  # the facility of each row of `b`
    warnings: tuple[Note, ...]

    @classmethod
    def of(cls, a: ResolvedBook, b: ResolvedBook) -> "Match":
        has_ids = a.has("facility") and b.has("facility")
        old, new = (_keys(book, has_ids) for book in (a, b))
        found = new.join(
            old.with_row_index("row"), old.columns, "left", nulls_equal=True, maintain_order="left"
        )
        of_b = found["row"].cast(pl.Int64).fill_null(-1).to_numpy().copy()
        is_new = of_b < 0
        of_b[is_new] = len(a) + np.arange(is_new.sum())
        notes = []
        if (old["nth"].max() or new["nth"].max()) and not a.frame.equals(b.frame):
            text = (
                "Some rows have no facility id of their own, and are matched by obligor and by their order. "
                "A repayment may then show as a change of exposure. Give both books a facility column."
            )
            notes.append(Note("matched-by-order", text))
        if is_new.all():
            by = "facility id" if has_ids else "obligor"
            text = f"The books have no {by} in common, so every loan counts as repaid or as new."
            notes.append(Note("nothing-matched", text))
        return cls(a, b, of_b, tuple(notes))

    def __len__(self) -> int:
        return max(len(self.a), int(self.of_b.max()) + 1)

    @cached_property
    def kept(self) -> Ints:
        """The facilities of both books, which are also their rows in `a`."""
        return np.sort(self.of_b[self.of_b < len(self.a)])

    @cached_property
    def in_b(self) -> Ints:
        """Their rows in `b`."""
        return np.argsort(self.of_b)[: len(self.kept)]

    @cached_property
    def fx(self) -> Floats:
        """Per kept facility, the new rate of its currency over the old."""
        if not self.b.has("currency"):
            return np.ones(len(self.kept))
        old, new = (
            {line["currency"]: line["rate"] for line in book.ledger.lines} if book.ledger else {}
            for book in (self.a, self.b)
        )
        moves = {code: rate / old.get(code, rate) for code, rate in new.items() if code}
        codes = currency_codes(self.b.frame["currency"].gather(self.in_b))
        return codes.replace_strict(moves, default=1.0, return_dtype=pl.Float64).to_numpy()

    def labels(self) -> pl.DataFrame:
        """A row per facility, from the later book where it is in that."""
        both = pl.concat([self.a.frame, self.b.frame], how="diagonal_relaxed")
        rows = np.arange(len(self))
        rows[self.of_b] = len(self.a) + np.arange(len(self.b))
        return both[rows]

    def states(self) -> Iterator[State]:
        """New facilities come last, so that they meet their obligors as the later book describes them."""
        kept, given = self.kept, self.b.frame[self.in_b]
        frame = self.a.frame[kept]
        yield State("repaid", frame, kept, np.setdiff1d(np.arange(len(self.a)), kept))
        flips = self.a.in_default[kept] != self.b.in_default[self.in_b]
        every = np.ones(len(kept), dtype=bool)
        rest = {*frame.columns, *given.columns} - {*_EXPOSURE, *_PD, *_LGD, *_STAGE}
        for key, columns, rows in (
            ("exposure", _EXPOSURE, every),
            ("fx", (), every),
            ("pd", _PD, ~flips),
            ("defaults", (*_PD, *_STAGE), flips),
            ("lgd", _LGD, every),
            ("stage", _STAGE, every),
            ("terms", sorted(rest), every),
        ):
            source = _converted(given, 1 / self.fx) if key == "exposure" else given
            after = _converted(frame, self.fx) if key == "fx" else _taken(frame, source, columns, rows)
            yield State(key, after, kept, kept[_differing(frame, after)])
            frame = after
        new = np.flatnonzero(self.of_b >= len(self.a))
        frame = pl.concat([frame, self.b.frame[new]], how="diagonal_relaxed")
        yield State("new", frame, np.append(kept, self.of_b[new]), self.of_b[new])


def _keys(book: ResolvedBook, has_ids: bool) -> pl.DataFrame:
    facility = pl.col("facility") if has_ids else pl.lit(None, pl.String)
    keys = book.frame.select(facility=facility, obligor=pl.when(facility.is_null()).then("obligor"))
    if has_ids and keys["facility"].drop_nulls().is_duplicated().any():  # numbered within each obligor
        keys = keys.with_columns(
            obligor=book.frame["obligor"].zip_with(keys["facility"].is_duplicated(), keys["obligor"])
        )
    return keys.with_columns(nth=pl.int_range(pl.len()).over("facility", "obligor"))


def _converted(frame: pl.DataFrame, rates: Floats) -> pl.DataFrame:
    money = [name for name in _MONEY if name in frame.columns and frame[name].dtype.is_numeric()]
    return frame.with_columns(frame[name] * pl.Series(rates) for name in money)


def _taken(frame: pl.DataFrame, source: pl.DataFrame, columns: Sequence[str], rows: Bools) -> pl.DataFrame:
    """With the source's cells in these rows. A column that only one of them has comes or goes whole."""
    for name in columns:
        if name not in source.columns:
            frame = frame.drop(name, strict=False) if rows.all() or name in _PD else frame
        elif name not in frame.columns or frame[name].dtype != source[name].dtype:
            own = (
                source[name]
                if name in _PD
                else source[name].zip_with(pl.Series(rows), source[name].clear(len(rows)))
            )
            frame = frame.with_columns(own) if name in _PD or rows.any() else frame
        else:  # what differs only by rounding stays, so that the step is exactly zero
            moved = rows & _differing(frame.select(name), source.select(name))
            frame = frame.with_columns(source[name].zip_with(pl.Series(moved), frame[name]))
    return frame


def _differing(one: pl.DataFrame, other: pl.DataFrame) -> Bools:
    both, found = pl.concat([one, other], how="diagonal_relaxed"), np.zeros(one.height, dtype=bool)
    for column in both:
        old, new = column[: one.height], column[one.height :]
        if column.dtype.is_float():
            found |= ~np.isclose(old.to_numpy(), new.to_numpy(), 1e-12, 0, equal_nan=True)
        else:
            found |= old.ne_missing(new).to_numpy()
    return found
