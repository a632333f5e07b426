"""What a book means: each loan's default status, grade, PD and maturity, for every analysis alike.

Where a method needs another reading, that is a field of `Policy`, and the resolved book says when it acts.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import polars as pl

from ...schemas.settings.book import BookSettings
from ..errors import InputError
from ..formats import amount
from ..io.faults import listing
from ..notes import Note
from ..numerics.arrays import Bools, Floats, Ints
from .asset_classes import ASSET_CLASSES, asset_classes, is_one_of
from .book import Book
from .default_status import RATED, default_reasons
from .facilities import restated
from .facility_columns import DUE
from .foundation import foundation_lgd
from .irb import USUAL_MATURITY
from .scales import is_default, is_withdrawn, match_grade, match_ratings

OWN_PDS = "the book's PDs"
_MIXED = {
    "mean_pd": "default together, at the PD that keeps their expected loss",
    "worst_rating": "move together, from their worst rating",
    "by_loan": "each keep their own rating, so they do not always default together",
}


@dataclass(frozen=True)
class Policy:
    own_pds: bool = True  # the book's pd column, if it has one, comes before the scale's PDs
    # Lütkebohmert and Sester's rule: a sovereign in default to others goes on paying development banks.
    rated_default_performs: bool = False
    grade_by_pd: bool = False  # a book whose ratings are not the scale's is graded by its PDs
    unrated: str | None = None  # the grade of a loan with neither a rating nor a PD; None refuses it
    mixed_ratings: Literal["mean_pd", "worst_rating", "by_loan"] = "mean_pd"  # of one obligor's loans
    maturity: float | None = USUAL_MATURITY  # years, for a book that gives none; None refuses it
    foundation_lgd: bool = True  # under Basel III, a loan with no LGD of its own gets the foundation value
    # What the method cannot model. Each gets a warning where the book has it.
    ignores: tuple[Literal["pools", "groups", "guarantees"], ...] = ()


@dataclass(frozen=True)
class PdScale:
    """Grades, best first, with their one-year PDs: those of a transition matrix or of a fitted model."""

    grades: tuple[str, ...]
    pd: Floats
    name: str = "the transition matrix"
    pds: str = "the matrix's PDs"
    column: str | None = None  # of the book; by default its rating


@dataclass(frozen=True, kw_only=True, repr=False)
class ResolvedBook(Book):
    policy: Policy
    rules: BookSettings
    classes: Ints  # positions in ASSET_CLASSES
    on_foundation: Bools  # the LGD is Basel's, and not the bank's own
    default_reason: pl.Series  # null for a performing loan
    grade: Ints  # on the scale, and one past its last for a default rating; 0 without a scale
    pd: Floats  # over a year, and 1 in default
    pds: str  # where those come from, in words
    maturity: Floats  # years
    policies: dict[str, str]  # the fields of `policy` that changed something, each with what it did

    @property
    def in_default(self) -> Bools:
        return self.default_reason.is_not_null().to_numpy()

    @property
    def accounts(self) -> Floats:
        """How many equal loans each row stands for."""
        return np.fmax(self.numbers("accounts", 1.0), 1.0)

    @property
    def formula(self) -> str:
        """The asset class of all loans, or "asset-class" if they differ."""
        return ASSET_CLASSES[self.classes[0]] if np.ptp(self.classes) == 0 else "asset-class"

    @property
    def turnover(self) -> Floats:
        return self.numbers("turnover", np.nan)

    @property
    def stated_pd(self) -> Floats:
        """The book's own PDs if it has any, even where `pd` is a model's."""
        return np.where(self.in_default, 1.0, self.numbers("pd")) if self.has("pd") else self.pd

    def facts(self) -> dict[str, Any]:
        """The key `book` of a summary, on which analyses of one book can be compared."""
        ead, in_default = self.numbers("ead"), self.in_default
        assert self.ledger is not None
        return {
            "exposure": float(ead.sum()),
            "loans_in_default": int(in_default.sum()),
            "exposure_in_default": float(ead[in_default].sum()),
            "pds": self.pds,
            "policies": self.policies,
            "currency": self.ledger.currency,
            "reconciliation": list(self.ledger.lines),
        }


@dataclass
class _Record:
    """What resolving a book has to say: its warnings, and the policies that acted."""

    book: Book
    notes: list[Note]
    policies: dict[str, str] = field(default_factory=dict)

    def __call__(self, code: str, loans: Bools, what: str, policy: str = "", remedy: str = "") -> None:
        self.notes += self.book.note(code, loans, what, remedy)
        if policy and loans.any():
            self.policies[policy] = f"{loans.sum():,} loan(s) {what}."


def resolve(
    book: Book,
    rules: BookSettings,
    policy: Policy,
    scale: PdScale | None = None,
    rated: Mapping[str, int] | None = None,
) -> ResolvedBook:
    """`rated` has the grades of obligors that the book's loans would join."""
    book = restated(book, rules)
    classes, notes = _classes(book)
    record = _Record(book, notes)

    column = scale and (scale.column or book.rating_column)
    is_graded = scale is not None and column != "sector" and book.has(str(column))
    frame = _with_obligors_ratings(book, str(column) if is_graded else "rating")
    reason = default_reasons(frame, rules, scale.grades if scale and is_graded else ())
    if policy.rated_default_performs:
        spared = (reason == RATED).fill_null(False)
        what = "with a default rating and no other sign of default count as performing, in the worst grade"
        record("rated-default-performs", spared.to_numpy(), what, "rated_default_performs")
        reason = reason.set(spared, None)
    in_default = reason.is_not_null().to_numpy()

    grade = np.zeros(len(book), dtype=np.int64)
    if scale is not None and column == "sector":  # by name only: D is also the letter of an industry
        grade = book.codes("sector", scale.grades, scale.name)
    elif scale is not None:
        grade = _grades(book, str(column), scale, policy, in_default, rated or {}, record)
        grade = np.where(in_default, grade, np.minimum(grade, len(scale.grades) - 1))

    if scale is None or (policy.own_pds and book.has("pd")):
        pd, pds = book.numbers("pd"), OWN_PDS
        if rules.pd is not None:
            record.policies["pd"] = f"Every performing loan has an assumed PD of {100 * rules.pd:g}%."
    else:
        pd, pds = np.append(scale.pd, 1.0)[grade], scale.pds
        if book.has("pd"):
            record.policies["own_pds"] = f"PDs come from {scale.name}, and not from the book's pd column."
    pd = np.where(in_default, 1.0, pd)

    _record_defaults(book, reason, record)
    _record_mixed_obligors(name_keys(book, in_default).with_columns(grade=grade, pd=pd), policy, record)
    maturity = _maturities(book, policy, in_default, record)
    on_foundation = np.zeros(len(book), dtype=bool)
    if rules.rules == "basel3" and policy.foundation_lgd:
        book, on_foundation = _with_foundation_lgd(book, classes, record)
    for feature in policy.ignores:
        has_it, what = _ignored(book, rules)[feature]
        record(f"{feature}-ignored", has_it & ~in_default, what, f"ignores_{feature}")
    return ResolvedBook(
        *(book.frame, book.path, book.rows, (*book.warnings, *record.notes), book.asset_class),
        ledger=book.ledger,
        money=book.money,
        policy=policy,
        rules=rules,
        classes=classes,
        on_foundation=on_foundation,
        default_reason=reason,
        grade=grade,
        pd=pd,
        pds=pds,
        maturity=maturity,
        policies=record.policies,
    )


def _record_defaults(book: Book, reason: pl.Series, record: _Record) -> None:
    in_default = reason.is_not_null().to_numpy()
    counts = ", ".join(f"{n:,} {why}" for why, n in reason.drop_nulls().value_counts().sort("reason").rows())
    exposure = amount(float(book.numbers("ead")[in_default].sum()))
    remedy = "If D is a performing grade here, give --performing-ratings D." * bool((reason == RATED).any())
    what = f"are in default ({counts}), so {exposure} of exposure has a PD of 1, whatever other columns say"
    record("in-default", in_default, what, remedy=remedy)


def _record_mixed_obligors(loans: pl.DataFrame, policy: Policy, record: _Record) -> None:
    """`loans` has the `name_keys`, the grade and the PD of each."""
    if loans["obligor"].n_unique() == loans.height:
        return
    performing = ~pl.col("default")
    mixed = pl.any_horizontal(pl.col("grade", "pd").n_unique().over("obligor", "default", "pool") > 1)
    what = f"of obligors with several ratings or PDs {_MIXED[policy.mixed_ratings]}"
    record("mixed-ratings", loans.select(mixed & performing).to_series().to_numpy(), what, "mixed_ratings")
    beside = performing & pl.col("default").any().over("obligor")
    what = "count as performing, though another loan of their obligor is in default"
    record("partly-in-default", loans.select(beside).to_series().to_numpy(), what)


def _maturities(book: Book, policy: Policy, in_default: Bools, record: _Record) -> Floats:
    maturity, usual = book.numbers("maturity", policy.maturity), policy.maturity
    if not book.has("maturity"):
        record.policies["maturity"] = f"Where a maturity is needed, every loan runs {usual:g} year(s)."
    if not (blank := np.isnan(maturity)).any():
        return maturity
    undated = blank & ~in_default & (book.numbers("ead") > 0)
    if usual is None:
        book.refuse("maturity_date", undated, "the maturity is missing. Fill it in.")
    record("maturity-assumed", undated, f"with no maturity date run {usual} years", "maturity")
    return np.where(undated, usual or DUE, np.where(blank, DUE, maturity))


def _with_foundation_lgd(book: Book, classes: Ints, record: _Record) -> tuple[Book, Bools]:
    """The book with Basel's LGD where it has none, and the loans that got one."""
    own = book.numbers("lgd", np.nan)
    foundation, notes = foundation_lgd(book, classes) if np.isnan(own).any() else (own, [])
    if not (filled := np.isnan(own) & ~np.isnan(foundation)).any():
        return book, filled
    record.notes += notes
    record.policies["foundation_lgd"] = f"{filled.sum():,} loan(s) with no lgd have Basel's foundation LGD."
    return book.with_numbers("lgd", np.where(filled, foundation, own)), filled


def name_keys(book: Book, in_default: Bools) -> pl.DataFrame:
    """What the loans that default together have in common. Each pool stands alone."""
    pool = np.where(book.numbers("accounts", 1.0) > 1, np.arange(len(book)), -1)
    return book.frame.select("obligor", default=in_default, pool=pool)


def _classes(book: Book) -> tuple[Ints, list[Note]]:
    """A firm that the book calls corporate is an SME if its turnover says so."""
    classes, notes = asset_classes(book)
    turnover = book.numbers("turnover", np.nan)
    if book.has("asset_class"):
        classes = np.where(
            is_one_of(classes, "corporate") & (turnover < 50), ASSET_CLASSES.index("sme"), classes
        )
    what = "to SMEs have no turnover below 50 (millions of euros), and so keep the corporate correlation"
    return classes, notes + book.note("sme-turnover", is_one_of(classes, "sme") & ~(turnover <= 50), what)


def _ignored(book: Book, rules: BookSettings) -> dict[str, tuple[Bools, str]]:
    def named(column: str) -> Bools:
        return book.frame[column].is_not_null().to_numpy() if book.has(column) else np.zeros(len(book), bool)

    return {
        "pools": (
            book.numbers("accounts", 1.0) > 1,
            "that are pools count as one name each here, which overstates risk",
        ),
        "groups": (
            named("group") & bool(rules.group_correlation),
            "in groups have no group correlation here, which understates risk",
        ),
        "guarantees": (
            named("guarantor") & (book.numbers("guaranteed", 0.0) > 0),
            "with a guarantee count as unguaranteed here, which overstates risk",
        ),
    }


def _is_unrated(ratings: pl.Series) -> pl.Series:
    return ratings.is_in([r for r in ratings.drop_nulls().unique() if is_withdrawn(r)]).fill_null(True)


def _with_obligors_ratings(book: Book, column: str) -> pl.DataFrame:
    """The frame, with a default rating wherever `column` has one for the loan or, if unrated, its obligor."""
    ratings = book.frame[column].drop_nulls().unique() if book.has(column) else ()
    if not (defaults := [rating for rating in ratings if is_default(rating)]):
        return book.frame
    own = pl.when(pl.col(column).is_in(defaults)).then(column)
    theirs = pl.when(_is_unrated(book.frame[column])).then(own.drop_nulls().first().over("obligor"))
    return book.frame.with_columns(rating=pl.coalesce(own, theirs, pl.col("^rating$")))


def _grades(
    book: Book,
    column: str,
    scale: PdScale,
    policy: Policy,
    in_default: Bools,
    rated: Mapping[str, int],
    record: _Record,
) -> Ints:
    """By the loan's rating, or else its obligor's worst, or else its PD, or else the policy's grade."""
    by_pd, grades = policy.grade_by_pd and book.has("pd"), scale.grades
    if by_pd and not book.has("rating"):  # beside a PD, a segment is more likely a sector than a rating
        return _nearest_grade(book.numbers("pd"), scale)
    ratings = book.column(column)
    grade = match_ratings(ratings, grades).fill_null(-1).to_numpy()
    unrated = _is_unrated(ratings).to_numpy() & (grade < 0)
    if not by_pd:
        problem = f"{scale.name} has no such {column}. Use one of {listing(grades, 25)}."
        book.refuse(column, (grade < 0) & ~unrated, problem)
    if unrated.any():
        known = pl.col("obligor").replace_strict(dict(rated), default=-1) if rated else pl.lit(-1)
        worst = pl.max_horizontal(pl.col("grade").max().over("obligor"), known)
        grade = np.where(
            unrated, book.frame.select("obligor", grade=grade).select(worst).to_numpy()[:, 0], grade
        )
        record("unrated", unrated & (grade >= 0), "with no rating are given their borrower's")
    grade = np.where((grade < 0) & in_default, len(grades), grade)
    if not (missing := grade < 0).any():
        return grade
    if book.has("pd"):
        record("unrated", missing, f"with no rating of {scale.name} are graded by PD", "grade_by_pd" * by_pd)
        return np.where(missing, _nearest_grade(book.numbers("pd"), scale), grade)
    if policy.unrated is None:
        book.refuse(column, missing, f"{scale.name} needs every loan's {column} or pd. Fill it in.")
    fallback = match_grade(str(policy.unrated), grades)
    if fallback is None or fallback == len(grades):
        raise InputError(
            f"{book.path} has unrated borrowers, and {scale.name} has no grade {policy.unrated!r} for them. "
            f"Give --unrated one of {listing(grades, 25)}."
        )
    record("unrated", missing, f"with no rating are taken as {grades[fallback]}", "unrated")
    return np.where(missing, fallback, grade)


def _nearest_grade(pd: Floats, scale: PdScale) -> Ints:
    """On a log scale. Of grades with one PD it is the worst, so that a downgrade shows."""
    gaps = np.abs(np.log(pd[:, None] + 1e-5) - np.log(scale.pd[::-1] + 1e-5))
    return np.asarray(len(scale.grades) - 1 - gaps.argmin(1))
