"""The loan book as it was given. `resolution` says what it means."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
import polars as pl

from ...schemas.settings.capital import AssetClass
from ..errors import InputError
from ..io.faults import SHOWN, Fault, TableError, listing
from ..io.table import match_labels
from ..io.units import Unit
from ..notes import Note, Notes
from ..numerics.arrays import Bools, Floats, Ints
from .facility_columns import MONEY_COLUMNS
from .scales import match_ratings


@dataclass(frozen=True)
class Ledger:
    """How the file's amounts came to the exposure."""

    currency: str | None  # of the exposure, where that is known
    lines: tuple[dict[str, Any], ...]  # one for each of the file's currencies


@dataclass(frozen=True, repr=False)
class Book:
    """One row per loan: the schema's columns, `w_<sector>` weights, and any other columns as text."""

    frame: pl.DataFrame
    path: Path = Path("portfolio")
    rows: Ints | None = None  # each loan's row in the file
    warnings: Notes = ()
    asset_class: AssetClass = "corporate"  # of the loans that name none
    needs_as_of: bool = False  # the column named as its maturity holds dates
    ledger: Ledger | None = None  # once the book is restated
    money: Unit = field(default_factory=Unit)  # as the header of the amounts states it
    # Column -> the currency, or its sign, that its header or cells state. Empty once the book is restated.
    stated: dict[str, str] = field(default_factory=dict)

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
        return replace(self.unresolved(), frame=self.frame.filter(keep), rows=rows[keep])

    def in_unit_of(self, other: "Book") -> Self:
        """With its amounts in the scale of the `other` book's, so that the two can be added."""
        ours, theirs, name = self.money, other.money, other.path.name
        if ours.clashes(theirs) and not self.has("currency"):
            raise InputError(f"{self.path} is in {ours}, but {name} is in {theirs}. Convert one of them.")
        if ours.leaves_open(theirs):
            stated = ours if ours.power else theirs
            text = f"Only one of this file and {name} states a unit, so both count as {stated}."
            note = Note("unit-assumed", f"{text} State it in both headers, as in 'EAD (EUR m)'.")
        elif ours.factor(theirs) != 1:
            note = Note("unit-converted", f"Converted the amounts from {ours} to {theirs}, as in {name}.")
        else:
            return self
        converted = self
        for column in filter(self.has, MONEY_COLUMNS):
            converted = converted.with_numbers(column, ours.convert(self.numbers(column), theirs))
        return replace(converted, money=theirs, warnings=(*self.warnings, note.about(self.path.name)))

    def unresolved(self) -> "Book":
        return Book(*(getattr(self, field.name) for field in fields(Book)))

    def beside(self, figures: pl.DataFrame) -> pl.DataFrame:
        """A table with a row for each loan, followed by the book's own columns, such as its facility id."""
        own = [name for name in self.frame.columns if name not in figures.columns]
        return figures.hstack(self.frame.select(own))

    def note(self, code: str, loans: Bools, what: str, remedy: str = "") -> list[Note]:
        """A warning that names the obligors of `loans`, if there are any."""
        names = self.frame["obligor"].filter(loans).unique(maintain_order=True).to_list()
        text = f"{loans.sum():,} loan(s) {what}: {listing(names, 5)}. {remedy}".strip()
        return [Note(code, text).about(self.path.name)] if names else []

    def with_numbers(self, column: str, values: Floats) -> Self:
        return replace(self, frame=self.frame.with_columns(pl.Series(column, values, nan_to_null=True)))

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
        if self.has("ltv"):
            secured = np.isnan(lgd) & ~np.isnan(self.numbers("ltv"))
            self.refuse("lgd", secured, "only valuation can take an ltv in place of the lgd. Fill it in.")
        problem = "lgd is missing. Fill it in or, except for retail, give --rules basel3 for Basel's value."
        self.refuse("lgd", np.isnan(lgd), problem)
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
