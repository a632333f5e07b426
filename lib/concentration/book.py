"""From a portfolio file to complete loans: what the file leaves out is filled in, and said so."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ...schemas.settings.concentration import ConcentrationSettings
from ..credit.book import Book
from ..credit.matrices import TransitionMatrix
from ..credit.scales import is_withdrawn, match_grade, match_ratings
from ..errors import InputError
from ..formats import percent
from ..io.faults import listing
from ..numerics.arrays import Bools, Floats, Ints
from .loans import Loans

_USUAL_LGD = 0.45
_PD_MISMATCH = 1.5  # the ratio of two mean PDs that is worth a warning


@dataclass(frozen=True)
class Borrowers:
    labels: tuple[str, ...]  # of the borrowers, as `loans.borrower` numbers them
    loans: Loans
    warnings: tuple[str, ...]
    assumptions: tuple[str, ...]


def book_from(
    portfolio: Book,
    matrix: TransitionMatrix,
    settings: ConcentrationSettings,
    joining: Borrowers | None = None,
) -> Borrowers:
    """The borrowers of a book that these loans are `joining` keep their numbers."""
    exposure = portfolio.numbers("ead")
    live = exposure > 0
    if not live.any():
        raise InputError(f"{portfolio.path} has no exposure: every ead is 0. Check the column that holds it.")
    grade, warnings = _grades(portfolio, matrix, settings, live, joining)
    obligors = portfolio.frame["obligor"].filter(pl.Series(live)).to_list()
    known = joining.labels if joining else ()
    numbers = {label: i for i, label in enumerate(dict.fromkeys([*known, *obligors]))}
    lgd = portfolio.lgd(_USUAL_LGD) if settings.lgd is None else np.full(len(live), settings.lgd)
    maturity = portfolio.numbers("maturity", settings.maturity)
    loans = Loans(
        borrower=np.array([numbers[label] for label in obligors]),
        exposure=exposure[live],
        lgd=lgd[live],
        pd=(portfolio.numbers("pd") if portfolio.has("pd") else matrix.pd[grade])[live],
        grade=grade[live],
        omega=portfolio.numbers("omega", np.nan)[live],
        correlation=portfolio.numbers("loading", np.nan)[live] ** 2,
        coupon=portfolio.numbers("coupon", settings.coupon)[live],
        maturity=np.maximum(maturity[live], 1.0),
    )
    warnings += _about(portfolio, ~live, "no exposure, left out")
    if settings.lgd is None and not portfolio.has("lgd"):
        warnings.append(f"No lgd column, so LGD is {percent(_USUAL_LGD, 0)}. --lgd sets another.")
    if settings.model == "mtm":
        warnings += _about(portfolio, live & (maturity < 1), "a maturity within the year, taken as one year")
        in_default = live & (portfolio.numbers("pd", 0.0) == 1)
        warnings += _about(portfolio, in_default, "a PD of 1, valued as performing in their grade")
        warnings += _pd_mismatch(loans, matrix)
    warnings += _split_opinions(joining.loans.joined(loans) if joining else loans, tuple(numbers))
    named = [f"{portfolio.path.name}: {text}" for text in warnings]
    return Borrowers(tuple(numbers), loans, (*portfolio.warnings, *named), _assumptions(portfolio, settings))


def _grades(
    portfolio: Book,
    matrix: TransitionMatrix,
    settings: ConcentrationSettings,
    live: Bools,
    joining: Borrowers | None,
) -> tuple[Ints, list[str]]:
    """Each loan's row of the matrix: by its rating, its borrower's, its PD, or else as unrated."""
    # Beside a PD, a segment is more likely a sector than a rating.
    columns = ("rating",) if portfolio.has("pd") else ("rating", "segment")
    column = next((name for name in columns if portfolio.has(name)), None)
    if column is None:
        if not portfolio.has("pd"):
            raise InputError(
                f"{portfolio.path} has neither a pd nor a rating column. "
                "Add one, or name it with --columns pd=NAME or --columns rating=NAME."
            )
        return _nearest_grade(portfolio.numbers("pd"), matrix), []

    ratings, worst = portfolio.frame[column], len(matrix.grades) - 1
    grade = match_ratings(ratings, matrix.grades).fill_null(-1).to_numpy()
    performing = f"a default rating, taken as {matrix.grades[-1]}, which does not set their PD to 1"
    warnings = _about(portfolio, live & (grade > worst), performing)
    withdrawn = [rating for rating in ratings.drop_nulls().unique() if is_withdrawn(rating)]
    unrated = ratings.is_in(withdrawn).fill_null(True).to_numpy()
    if (borrowing := unrated & (grade < 0)).any():
        grade = np.where(borrowing, _borrowers_grade(portfolio, np.where(live, grade, -1), joining), grade)
        warnings += _about(portfolio, live & borrowing & (grade >= 0), "no rating, given their borrower's")
    missing = grade < 0
    if portfolio.has("pd"):
        grade = np.where(missing, _nearest_grade(portfolio.numbers("pd"), matrix), grade)
        warnings += _about(portfolio, live & missing, "no rating of the matrix, graded by PD")
    elif missing.any():
        remedy = f"Use one of {listing(matrix.grades, 25)}, add a pd column, or give your own --matrix."
        portfolio.refuse(column, missing & ~unrated, f"the transition matrix has no such grade. {remedy}")
        fallback = match_grade(settings.unrated, matrix.grades)
        if fallback is None or fallback > worst:
            raise InputError(
                f"{portfolio.path} has unrated borrowers, and the matrix has no grade {settings.unrated!r} "
                f"for them. Give --unrated one of {listing(matrix.grades, 25)}."
            )
        grade = np.where(missing, fallback, grade)
        warnings += _about(portfolio, live & missing, f"no rating, taken as {matrix.grades[fallback]}")
    return np.minimum(grade, worst), warnings


def _borrowers_grade(portfolio: Book, grade: Ints, joining: Borrowers | None) -> Ints:
    """For each loan, the worst grade among its borrower's loans, or -1 if none has one."""
    loans = portfolio.frame.select("obligor", grade=grade)
    if joining is not None:
        obligors = pl.Series(joining.labels).gather(joining.loans.borrower)
        loans = loans.vstack(pl.DataFrame({"obligor": obligors, "grade": joining.loans.grade}))
    return loans.select(pl.col("grade").max().over("obligor")).to_series().to_numpy()[: len(grade)]


def _nearest_grade(pd: Floats, matrix: TransitionMatrix) -> Ints:
    """On a log scale. Of grades with one PD it is the worst, so that a downgrade shows."""
    gaps = np.abs(np.log(pd[:, None] + 1e-5) - np.log(matrix.pd[::-1] + 1e-5))
    grade: Ints = len(matrix.grades) - 1 - gaps.argmin(1)
    return grade


def _about(portfolio: Book, rows: Bools, what: str) -> list[str]:
    obligors = portfolio.frame["obligor"].filter(pl.Series(rows)).unique(maintain_order=True).to_list()
    return [f"{rows.sum():,} loan(s) with {what}: {listing(obligors)}."] if obligors else []


def _pd_mismatch(loans: Loans, matrix: TransitionMatrix) -> list[str]:
    own, graded = (float(np.average(pd, weights=loans.exposure)) for pd in (loans.pd, matrix.pd[loans.grade]))
    if max(own, graded) <= _PD_MISMATCH * min(own, graded):
        return []
    return [
        f"The book's PDs average {percent(own)}, but marking to market takes those of the transition matrix, "
        f"which average {percent(graded)}. --matrix gives your own."
    ]


def _split_opinions(loans: Loans, labels: tuple[str, ...]) -> list[str]:
    some_loan = np.zeros(len(labels), dtype=np.int64)
    some_loan[loans.borrower] = np.arange(len(loans.borrower))
    peer = some_loan[loans.borrower]
    split = np.unique(loans.borrower[(loans.pd != loans.pd[peer]) | (loans.grade != loans.grade[peer])])
    if not len(split):
        return []
    return [
        f"{len(split):,} borrower(s) have loans of different PD or rating, and get their mean PD and worst "
        f"rating: {listing([labels[i] for i in split])}."
    ]


def _assumptions(portfolio: Book, settings: ConcentrationSettings) -> tuple[str, ...]:
    market = settings.model == "mtm"
    notes = {
        "PDs are those of the ratings in the transition matrix.": market or not portfolio.has("pd"),
        "Each borrower has the grade whose PD is nearest its own.": (
            portfolio.has("pd") and not portfolio.has("rating")
        ),
        "Each omega is set so that capital equals that of the corporate IRB formula.": (
            not market and not portfolio.has("omega")
        ),
        "Asset correlations are those of the corporate IRB formula.": market and not portfolio.has("loading"),
        f"Every loan pays a coupon of {percent(settings.coupon)}.": market and not portfolio.has("coupon"),
        f"Every loan matures in {settings.maturity:g} year(s).": market and not portfolio.has("maturity"),
        f"Every loan has a mean LGD of {percent(settings.lgd)}.": settings.lgd is not None,
        "All borrowers share one factor, so sectors play no part here.": portfolio.has("sector"),
    }
    return tuple(text for text, holds in notes.items() if holds)
