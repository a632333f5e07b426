"""The loan book as it was given. `resolution` says what it means."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol, Self, runtime_checkable

import numpy as np
import polars as pl

from ...schemas.settings.capital import AssetClass
from ..errors import InputError
from ..io.faults import SHOWN, Fault, TableError, listing
from ..io.table import match_labels
from ..notes import Note, Notes
from ..numerics.arrays import Bools, Floats, Ints
from .scales import match_ratings


@dataclass(frozen=True, repr=False)
class Book:
    """One row per loan: the schema's columns, `w_<sector>` weights, and any other columns as text."""

    frame: pl.DataFrame
    path: Path = Path("portfolio")
    rows: Ints | None = None  # each loan's row in the file
    warnings: Notes = ()
    asset_class: AssetClass = "corporate"  # chooses the Basel formula

    def __repr__(self) -> str:
        return f"Book({len(self):,} loans from {self.path.name}, with {', '.join(self.frame.columns)})"

    def __len__(self) -> int:
        return self.frame.height

    def has(self, column: str) -> bool:
        return column in self.frame.columns

    @property
    def rating_column(self) -> str:
        """Where a transition matrix finds its grades."""
        return "segment" if self.has("segment") and not self.has("rating") else "rating"

    def column(self, name: str) -> pl.Series:
        """A column that the analysis cannot do without."""
        if not self.has(name):
            raise InputError(
                f"{self.path} has no {name} column, which this analysis needs. "
                f"Add it, or name it with --columns {name}=NAME."
            )
        return self.frame[name]

    def take(self, keep: Bools) -> "Book":
        rows = np.arange(1, len(self) + 1) if self.rows is None else self.rows
        return Book(self.frame.filter(keep), self.path, rows[keep], self.warnings, self.asset_class)

    def note(self, code: str, loans: Bools, what: str, remedy: str = "") -> list[Note]:
        """A warning that names the obligors of `loans`, if there are any."""
        names = self.frame["obligor"].filter(loans).unique(maintain_order=True).to_list()
        text = f"{loans.sum():,} loan(s) {what}: {listing(names, 5)}. {remedy}".strip()
        return [Note(code, text).about(self.path.name)] if names else []

    def with_numbers(self, column: str, values: Floats) -> Self:
        return replace(self, frame=self.frame.with_columns(pl.Series(column, values)))

    def numbers(self, column: str, default: float | None = None) -> Floats:
        """A numeric column. Without a `default`, its absence is an input error."""
        if default is None or self.has(column):
            return self.column(column).cast(pl.Float64).to_numpy()
        return np.full(len(self), default)

    def codes(self, column: str, known: Sequence[str], owner: str) -> Ints:
        """Each loan's position in `known`, the labels that `owner` (say "the fitted model") has."""
        codes = match_labels(self.column(column), known)
        problem = f"{owner} has no such {column}. Use one of {listing(known, 25)}."
        self.refuse(column, codes.is_null().to_numpy(), problem)
        return codes.to_numpy()

    def grades(self, column: str, grades: Sequence[str], owner: str) -> Ints:
        """As `codes`, but BBB- and Baa2 count as BBB, default as `len(grades)`, and a blank as -1."""
        ratings = self.column(column)
        found = match_ratings(ratings, grades)
        problem = f"{owner} has no such {column}. Use one of {listing(grades, 25)}."
        self.refuse(column, (found.is_null() & ratings.is_not_null()).to_numpy(), problem)
        return found.fill_null(-1).to_numpy()

    def lgd(self, default: float | None = None) -> Floats:
        """For an analysis that does not value collateral, and so needs every loan's."""
        lgd = self.numbers("lgd", default)
        self.refuse("lgd", np.isnan(lgd), "only valuation can take an ltv in place of the lgd. Fill it in.")
        return lgd

    def refuse(self, column: str, bad: Bools, problem: str) -> None:
        """Raise if any loan is `bad`, naming file, row, column, value and `problem`."""
        where = np.flatnonzero(bad)
        if len(where):
            rows = np.arange(1, len(self) + 1) if self.rows is None else self.rows
            values = self.frame[column].cast(pl.String).fill_null("")
            faults = [Fault(problem, int(rows[i]), column, values[int(i)]) for i in where[:SHOWN]]
            raise TableError(self.path, faults, len(where))


@runtime_checkable
class HoldsBook(Protocol):
    """A result with a book for others to use."""

    @property
    def portfolio(self) -> Book | None: ...
