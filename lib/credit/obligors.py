"""A book's loans gathered by obligor, since the loans of one obligor default together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from ..numerics.arrays import Bools, Floats, Ints
from .book import Book


@dataclass(frozen=True)
class Obligors:
    book: Book
    owner: Ints  # of each loan, numbered in order of first appearance
    first: Ints  # each obligor's first loan

    @classmethod
    def of(cls, book: Book) -> "Obligors":
        rows = book.frame.select(pl.int_range(pl.len()).alias("row"), "obligor")
        first_row = rows.select(pl.col("row").first().over("obligor")).to_series().to_numpy()
        first, owner = np.unique(first_row, return_inverse=True)
        return cls(book, owner, first)

    def __len__(self) -> int:
        return len(self.first)

    def total(self, per_loan: Floats) -> Floats:
        return np.asarray(np.bincount(self.owner, per_loan, minlength=len(self)), dtype=np.float64)

    def shares(self, per_loan: Floats) -> Floats:
        """Each loan's share in its obligor's total, or an equal share where that is zero."""
        sizes = np.where(self.total(per_loan)[self.owner] > 0, per_loan, 1.0)
        return sizes / self.total(sizes)[self.owner]

    def numbers(self, column: str, default: float | None = None) -> Floats:
        """A column that describes the obligor, on which its loans must therefore agree."""
        values = self.book.numbers(column, default)
        self._refuse_conflicts(column, values)
        return values[self.first]

    def codes(self, column: str, known: Sequence[str], owner: str) -> Ints:
        codes = self.book.codes(column, known, owner)
        self._refuse_conflicts(column, codes)
        return codes[self.first]

    def grades(self, column: str, grades: Sequence[str], owner: str) -> Ints:
        found = self.book.grades(column, grades, owner)
        self.book.refuse(column, found < 0, f"{owner} needs every loan's {column}. Fill it in.")
        self._refuse_conflicts(column, found)
        return found[self.first]

    def _refuse_conflicts(self, column: str, values: Floats | Ints) -> None:
        self.book.refuse(
            column,
            values != values[self.first][self.owner],
            f"an earlier loan of this obligor has another {column}. Its loans default together, "
            f"so give them one {column}, or different obligor names.",
        )


def in_default_note(in_default: Bools) -> list[str]:
    count = int(in_default.sum())
    return [f"{count:,} obligor(s) have a default rating, and so a PD of 1."] if count else []
