"""Forward curves by rating, and the value of bonds at the horizon (CreditMetrics, 1997, chapter 2)."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Unpack

import numpy as np
import polars as pl

from ...schemas.settings.base import ReadOptions, Source
from ..errors import InputError
from ..io.cells import Cells, name_key, read_cells
from ..io.columns import is_numeric
from ..io.faults import listing
from ..io.held import read_once
from ..io.matrix import parse_matrix
from ..io.settings import source_of
from ..notes import Notes
from ..numerics.arrays import Floats
from .cashflows import CashFlows, DiscountCurve
from .scales import LETTERS, is_default, match_grade, notch

_TENOR = re.compile(
    r"(?:years?|yrs?|y|t)?[\s_]*(\d+(?:[.,]\d+)?)[\s_]*(years?|yrs?|y|months?|m)?(?:[\s_(]+.*|%)?"
)
_LONGEST = 100  # years
HEADER_HINTS = ("rating", "grade", "tenor", "year", *LETTERS)


@dataclass(frozen=True)
class Curves:
    """Annually compounded zero rates as seen from the horizon; linear between tenors and flat beyond."""

    ratings: tuple[str, ...]
    tenors: Floats  # years after the horizon, rising
    rates: Floats  # (ratings, tenors)
    name: str = "the curves"  # in messages
    warnings: Notes = ()

    def of(self, grades: Sequence[str]) -> "Curves":
        """The curves of `grades`, in their order."""
        rows = [self._row(grade) for grade in grades]
        missing = [grade for grade, row in zip(grades, rows, strict=True) if row is None]
        if missing:
            raise InputError(f"{self.name} has no curve for {listing(missing)}. Add one for every grade.")
        return replace(self, ratings=tuple(grades), rates=self.rates[np.array(rows)])

    def _row(self, grade: str) -> int | None:
        """A curve of no grade, such as the government's, does not make the others an in-house scale."""
        graded = [rating for rating in self.ratings if notch(rating) is not None or len(rating) < 3]
        for ratings in (self.ratings, graded):
            if (row := match_grade(grade, ratings)) is not None and row < len(ratings):
                return self.ratings.index(ratings[row])
        return None

    def discount(self, times: Floats) -> Floats:
        """(ratings, times): the value at the horizon of 1 paid `times` years after it."""
        return np.array([DiscountCurve(rates, self.tenors)(times) for rates in self.rates])


def horizon_values(
    coupon: Floats, maturity: Floats, discount: Callable[[Floats], Floats], horizon: float = 1.0
) -> Floats:
    """(bonds, ratings): the value of 1 of principal at the horizon, with what was paid until then.

    Coupons fall due yearly. `discount` is as `Curves.discount`.
    """
    terms, term = np.unique(maturity, return_inverse=True)
    parts = []
    for some in np.array_split(terms, len(terms) // 10_000 + 1):
        flows = CashFlows.of(some, np.ones(len(some)))
        factors = discount(np.maximum(flows.end - horizon, 0.0))
        parts.append([flows.by_loan(factors * paid).T for paid in (flows.principal, flows.interest)])
    principal, annuity = np.concatenate(parts, axis=1)
    return np.asarray(principal[term] + coupon[:, None] * annuity[term])


@read_once
def read_curves(path: str | Path | Source, **options: Unpack[ReadOptions]) -> Curves:
    """Read a table with a row per rating and a column per year after the horizon, or its transpose."""
    return curves_from(read_cells(source_of(path, **options), HEADER_HINTS))


def curves_from(cells: Cells) -> Curves:
    path = cells.source.path
    skip = cells.where_headers
    if empty := [header for header in cells.frame.columns[1:] if cells.frame[header].is_null().all()]:
        cells.warn("unused-column", f"Left out the empty column(s) {listing(empty)}.")
    skip += empty
    label = (
        cells.find("rating", "grade")
        or cells.find("tenor", "term", "maturity", "years", "year")
        or _labels(cells, skip)
    )
    others = (header for header in cells.frame.columns if header not in (label, *skip))
    if remarks := [h for h in others if notch(h) is None and not cells.frame[h].str.contains(r"\d").any()]:
        cells.warn("unused-column", f"Left out {listing(remarks)}, where there are no numbers.")
    skip += remarks
    table = parse_matrix(cells, label, skip)
    ratings, names, rates = table.rows, table.columns, table.values
    if None in map(_years, names):
        ratings, names, rates = table.columns, table.rows, table.values.T
    role = "rating" if ratings is table.rows else "tenor"
    cells.use({role: label or cells.frame.columns[0]} | {name: name for name in table.columns})
    tenors = np.array([_years(name) for name in names], dtype=np.float64)
    kept = [i for i, rating in enumerate(ratings) if not is_default(rating)]
    if not (kept and len(tenors) and (tenors <= _LONGEST).all()) or len(set(tenors)) < len(tenors):
        raise InputError(
            f"{path} holds no curves: it needs a row per rating and a column per tenor, such as 1, 2, 3 "
            f"(years) or 6m. Its columns are {listing(table.columns)}."
        )
    rates = rates[kept]
    if np.isnan(rates).any():
        row, column = np.argwhere(np.isnan(rates))[0]
        raise InputError(f"{path} has no rate for {ratings[kept[row]]!r} at {names[column]!r}. Fill it in.")
    if _in_percent(cells, table.columns, rates):
        rates = rates / 100
    if (rates <= -0.5).any() or (rates > 5).any():
        raise InputError(f"{path} has rates outside -50% to 500%. Correct them.")
    order = np.argsort(tenors)
    notes = cells.notes()
    return Curves(tuple(ratings[i] for i in kept), tenors[order], rates[:, order], str(path), notes)


def _labels(cells: Cells, skip: Sequence[str]) -> str | None:
    """The header of the ratings or tenors, where its name does not tell: the first that is not a grade's."""
    headers = [header for header in cells.frame.columns if header not in skip]
    others = [header for header in headers if notch(header) is None and _years(header) is None]
    if len(others) > 1 and all(is_numeric(cells.frame[header]) for header in others[:2]):
        cells.warn("column-chosen", f"Took {others[0]!r} as the tenors. --columns tenor=NAME chooses.")
    return next(iter(others or headers), None)


def _years(name: str) -> float | None:
    tenor = _TENOR.fullmatch(name.strip().lower())
    if tenor is None:
        return None
    return float(tenor[1].replace(",", ".")) / (12 if (tenor[2] or "").startswith("m") else 1)


def _in_percent(cells: Cells, headers: Sequence[str], rates: Floats) -> bool:
    """Whether the rates are bare percentages."""
    text = pl.concat([cells.frame[header] for header in headers]).drop_nulls()
    signed = text.str.ends_with("%")
    if signed.any():
        if (~signed & text.str.contains("[1-9]")).any():
            raise InputError(
                f"{cells.source.path}: only some rates have a percent sign. Give it to all or none."
            )
        return False
    if "rates" in map(name_key, (*cells.source.percent, *cells.source.fraction)):
        return "rates" in map(name_key, cells.source.percent)
    if np.median(rates) <= 0.25 and rates.max() <= 1:
        return False
    if np.median(rates) < 1:
        raise InputError(
            f"{cells.source.path}: the rates could be fractions or percentages. Write them with a percent "
            "sign, or give --percent rates or --fraction rates."
        )
    cells.form["unit"] = "percent"
    return True
