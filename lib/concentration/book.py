"""The resolved book as the loans of the two models, under the policy of Lütkebohmert and Sester."""

from dataclasses import dataclass

import numpy as np

from ...schemas.settings.book import BookSettings
from ...schemas.settings.concentration import ConcentrationSettings
from ..credit.book import Book
from ..credit.resolution import PdScale, Policy, ResolvedBook, resolve
from ..errors import InputError
from ..formats import percent
from ..notes import Note, Notes
from .loans import Loans

_USUAL_LGD = 0.45
_PD_MISMATCH = 1.5  # the ratio of two mean PDs that is worth a warning


@dataclass(frozen=True)
class Borrowers:
    book: ResolvedBook
    labels: tuple[str, ...]  # as `loans.borrower` numbers them
    loans: Loans
    warnings: Notes
    assumptions: tuple[str, ...]


def book_from(
    portfolio: Book,
    scale: PdScale,
    settings: ConcentrationSettings,
    rules: BookSettings,
    joining: Borrowers | None = None,
) -> Borrowers:
    """The borrowers of a book that these loans are `joining` keep their numbers."""
    live, market = portfolio.numbers("ead") > 0, settings.model == "mtm"
    if not live.any():
        raise InputError(f"{portfolio.path} has no exposure: every ead is 0. Check the column that holds it.")
    if not any(map(portfolio.has, ("pd", "rating", "segment"))):
        raise InputError(
            f"{portfolio.path} has neither a pd nor a rating column. "
            "Add one, or name it with --columns pd=NAME or --columns rating=NAME."
        )
    policy = Policy(
        own_pds=not market,
        rated_default_performs=True,
        grade_by_pd=True,
        unrated=settings.unrated,
        mixed_ratings="worst_rating" if market else "mean_pd",
        maturity=settings.maturity,
        foundation_lgd=settings.lgd is None,
        ignores=("pools", "groups", "guarantees"),
    )
    rated = joining and sorted(zip(joining.book.frame["obligor"], joining.loans.grade.tolist(), strict=True))
    book = resolve(portfolio.take(live), rules, policy, scale, dict(rated or ()))
    obligors = book.frame["obligor"]
    is_split = book.in_default & obligors.is_in(obligors.filter(~book.in_default).implode()).to_numpy()
    labels = [name + " (in default)" * bool(split) for name, split in zip(obligors, is_split, strict=True)]
    numbers = {
        label: i for i, label in enumerate(dict.fromkeys([*(joining.labels if joining else ()), *labels]))
    }
    loans = Loans(
        borrower=np.array([numbers[label] for label in labels]),
        exposure=book.numbers("ead"),
        lgd=book.lgd(_USUAL_LGD) if settings.lgd is None else np.full(len(book), settings.lgd),
        pd=book.stated_pd,
        grade=np.minimum(book.grade, len(scale.grades) - 1),
        omega=np.where(book.in_default, 0.0, book.numbers("omega", np.nan)),
        correlation=book.numbers("loading", np.nan) ** 2,
        coupon=book.numbers("coupon", settings.coupon),
        maturity=np.maximum(book.maturity, 1.0),
    )
    warnings = [*book.warnings, *portfolio.note("no-exposure", ~live, "with no exposure, left out")]
    if settings.lgd is None and not book.has("lgd"):
        text = f"No lgd column, so LGD is {percent(_USUAL_LGD, 0)}. --lgd sets another."
        warnings.append(Note("lgd-assumed", text).about(book.path.name))
    if market:
        warnings += book.note(
            "short-maturity", book.maturity < 1, "with a maturity within the year, taken as one"
        )
        warnings += _pd_mismatch(book)
    return Borrowers(book, tuple(numbers), loans, tuple(warnings), _assumptions(book, settings))


def _pd_mismatch(book: ResolvedBook) -> list[Note]:
    weights = np.maximum(book.numbers("ead") * ~book.in_default, 1e-300)
    own, graded = (float(np.average(pd, weights=weights)) for pd in (book.stated_pd, book.pd))
    text = (
        f"The book's PDs average {percent(own)}, but marking to market takes those of the transition matrix, "
        f"which average {percent(graded)}. --matrix gives your own."
    )
    return [Note("pd-mismatch", text)] * (max(own, graded) > _PD_MISMATCH * min(own, graded))


def _assumptions(book: ResolvedBook, settings: ConcentrationSettings) -> tuple[str, ...]:
    market = settings.model == "mtm"
    notes = {
        "PDs are those of the ratings in the transition matrix.": not book.has("pd"),
        "Each borrower has the grade whose PD is nearest its own.": book.has("pd") and not book.has("rating"),
        "Each omega is set so that capital equals that of the corporate IRB formula.": (
            not market and not book.has("omega")
        ),
        "Asset correlations are those of the corporate IRB formula.": market and not book.has("loading"),
        f"Every loan pays a coupon of {percent(settings.coupon)}.": market and not book.has("coupon"),
        f"Every loan has a mean LGD of {percent(settings.lgd)}.": settings.lgd is not None,
        "All borrowers share one factor, so sectors play no part here.": book.has("sector"),
    }
    return (*(text for text, holds in notes.items() if holds), *book.policies.values())
