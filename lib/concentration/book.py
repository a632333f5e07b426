"""The resolved book as the loans of the two models, under the policy of Lütkebohmert and Sester."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ...schemas.settings.book import BookSettings
from ...schemas.settings.concentration import ConcentrationSettings
from ..credit.asset_classes import is_one_of
from ..credit.book import Book
from ..credit.irb import basel_correlation
from ..credit.resolution import PdScale, Policy, ResolvedBook, resolve
from ..errors import InputError
from ..formats import percent
from ..notes import Note, Notes
from ..numerics.arrays import Ints
from .loans import Loans

_USUAL_LGD = 0.45
_POOL_PARTS = 1000  # of all pools together, or as many as the book has rows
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
        ignores=("groups", "guarantees") if joining is None else ("pools", "groups", "guarantees"),
    )
    rated = joining and sorted(
        zip(joining.book.frame["obligor"], _grades(joining.book, scale).tolist(), strict=True)
    )
    book = resolve(portfolio.take(live), rules, policy, scale, dict(rated or ()))
    obligors = book.frame["obligor"]
    is_split = book.in_default & obligors.is_in(obligors.filter(~book.in_default).implode()).to_numpy()
    labels = [name + " (in default)" * bool(split) for name, split in zip(obligors, is_split, strict=True)]
    parts = np.ones(len(book), dtype=np.int64) if joining else _parts_of_pools(book)
    rows, counted = np.arange(len(book)).repeat(parts), Counter[str]()
    labels = [labels[row] for row in rows]
    for at in np.flatnonzero(parts[rows] > 1):
        counted[labels[at]] += 1
        labels[at] += f" (part {counted[labels[at]]})"
    # The corporate value is filled in later, at each borrower's PD.
    by_class = basel_correlation(book.stated_pd, book.classes, book.turnover)
    by_class = np.where(is_one_of(book.classes, "corporate", "bank", "sovereign"), np.nan, by_class)
    numbers = {
        label: i for i, label in enumerate(dict.fromkeys([*(joining.labels if joining else ()), *labels]))
    }
    loans = Loans(
        borrower=np.arange(len(book)),
        exposure=book.numbers("ead") / parts,
        lgd=book.lgd(_USUAL_LGD) if settings.lgd is None else np.full(len(book), settings.lgd),
        pd=book.stated_pd,
        grade=_grades(book, scale),
        omega=np.where(book.in_default, 0.0, book.numbers("omega", np.nan)),
        correlation=book.numbers("loading") ** 2 if book.has("loading") else by_class,
        coupon=book.numbers("coupon", settings.coupon),
        maturity=np.maximum(book.maturity, 1.0),
    )
    loans = replace(loans.take(rows), borrower=np.array([numbers[label] for label in labels]))
    warnings = [*book.warnings, *portfolio.note("no-exposure", ~live, "with no exposure, left out")]
    coarse = (parts > 1) & (parts < book.accounts)
    if coarse.any():
        squares = (loans.total(loans.exposure) ** 2).sum()
        excess = (book.numbers("ead") ** 2 * (1 / parts - 1 / book.accounts))[coarse].sum() / squares
        what = (
            f"that are pools count as {parts[coarse].sum():,} equal borrowers, fewer than their accounts, "
            f"which makes {percent(excess, 1)} of the Herfindahl index"
        )
        warnings += book.note("pools-coarse", coarse, what)
    if settings.lgd is None and not book.has("lgd"):
        text = f"No lgd column, so LGD is {percent(_USUAL_LGD, 0)}. --lgd sets another."
        warnings.append(Note("lgd-assumed", text).about(book.path.name))
    if market:
        warnings += book.note(
            "short-maturity", book.maturity < 1, "with a maturity within the year, taken as one"
        )
        warnings += _pd_mismatch(book)
    return Borrowers(book, tuple(numbers), loans, tuple(warnings), _assumptions(book, settings))


def _grades(book: ResolvedBook, scale: PdScale) -> Ints:
    return np.minimum(book.grade, len(scale.grades) - 1)


def _parts_of_pools(book: ResolvedBook) -> Ints:
    """The methods take names one by one, so a pool is cut into its accounts, or into fewer equal parts."""
    accounts = np.where(book.in_default, 1.0, book.accounts)
    pooled, most = book.numbers("ead") * (accounts > 1), max(_POOL_PARTS, len(book))
    if accounts[accounts > 1].sum() > most:
        accounts = np.minimum(accounts, np.maximum(np.ceil(most * pooled / pooled.sum()), 2))
    return accounts.astype(np.int64)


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
        f"Each omega is set so that capital equals that of the {book.formula} IRB formula.": (
            not market and not book.has("omega")
        ),
        f"Asset correlations are those of the {book.formula} IRB formula.": market
        and not book.has("loading"),
        f"Every loan pays a coupon of {percent(settings.coupon)}.": market and not book.has("coupon"),
        f"Every loan has a mean LGD of {percent(settings.lgd)}.": settings.lgd is not None,
        "All borrowers share one factor, so sectors play no part here.": book.has("sector"),
    }
    return (*(text for text, holds in notes.items() if holds), *book.policies.values())
