"""A book's loans gathered by obligor, since the loans of one obligor default together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from ..numerics.arrays import Bools, Floats, Ints
from .irb import basel_correlation
from .resolution import ResolvedBook, name_keys


@dataclass(frozen=True)
class Obligors:
    book: ResolvedBook
    owner: Ints  # of each loan, numbered in order of first appearance
    first: Ints  # each obligor's first loan
    pd: Floats  # over a year
    grade: Ints  # the worst of its loans

    @classmethod
    def of(cls, book: ResolvedBook, amounts: Floats) -> "Obligors":
        """`amounts` is what each loan loses in default. Pools, and loans in default, are names apart."""
        first, owner = first_rows(name_keys(book, book.in_default))
        worst = np.lexsort((book.pd, book.grade, owner))[np.cumsum(np.bincount(owner)) - 1]
        pd = book.pd[worst]
        if book.policy.mixed_ratings == "mean_pd":
            weights = np.maximum(amounts, 1e-12)
            pd = pd + np.bincount(owner, weights * (book.pd - pd[owner])) / np.bincount(owner, weights)
        return cls(book, owner, first, pd, book.grade[worst])

    @property
    def in_default(self) -> Bools:
        return self.book.in_default[self.first]

    @property
    def accounts(self) -> Floats:
        """Above 1 for a pool."""
        return self.book.accounts[self.first]

    def basel_correlation(self) -> Floats:
        """At each obligor's PD. Where its loans are of several classes, their mean by exposure."""
        book = self.book
        each = basel_correlation(self.pd[self.owner], book.classes, book.turnover)
        first = each[self.first]
        return first + self.total(self.shares(book.numbers("ead")) * (each - first[self.owner]))

    def __len__(self) -> int:
        return len(self.first)

    def scaled(self, pd: Floats, multiple: float) -> Floats:
        """PDs under a stress, which brings nobody back from default."""
        return np.where(self.in_default, 1.0, np.minimum(pd * multiple, 1.0))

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

    def _refuse_conflicts(self, column: str, values: Floats | Ints) -> None:
        self.book.refuse(
            column,
            values != values[self.first][self.owner],
            f"an earlier loan of this obligor has another {column}. Its loans default together, "
            f"so give them one {column}, or different obligor names.",
        )


def first_rows(keys: pl.DataFrame) -> tuple[Ints, Ints]:
    """The first row of each distinct key, and each row's key, numbered in order of first appearance."""
    first_row = (
        keys.with_row_index("_row").select(pl.col("_row").first().over(keys.columns)).to_series().to_numpy()
    )
    return np.unique(first_row.astype(np.int64), return_inverse=True)
