"""From a portfolio's columns to the terms of its loans."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ...schemas.settings.book import PAST_DUE_LIMIT, BookSettings
from ...schemas.settings.valuation import EclSettings
from ..credit.book import Book
from ..credit.cashflows import SCHEDULES, DiscountCurve
from ..credit.correlation import SectorCorrelation
from ..credit.lgd import LgdLaw
from ..credit.obligors import Obligors
from ..credit.resolution import PdScale, Policy, ResolvedBook, resolve
from ..errors import InputError
from ..io.cells import label_key
from ..notes import Note, Notes
from ..numerics.arrays import Bools, Floats, Ints
from .cashflows import Loans

_OTHER_SCHEDULES = {
    "interest only": "bullet",
    "interest-only": "bullet",
    "equal principal": "linear",
    "straight-line": "linear",
    "level payment": "annuity",
}


# IFRS 9 goes loan by loan, over its life.
IFRS9 = Policy(
    own_pds=False, mixed_ratings="by_loan", maturity=None, foundation_lgd=False, ignores=("guarantees",)
)
# Groups do not move a mean, so they matter only where there is capital too.
WITH_CAPITAL = replace(IFRS9, ignores=("groups", "guarantees"))


@dataclass(frozen=True)
class BookTerms:
    portfolio: ResolvedBook
    loans: Loans
    lgd_law: LgdLaw | None  # of the unsecured loans, where `[recovery]` supplies it
    warnings: Notes


def book_of(
    given: Book,
    scale: PdScale | None,
    per_year: int,
    settings: EclSettings,
    law: LgdLaw | None,
    rules: BookSettings,
    policy: Policy = IFRS9,
) -> BookTerms:
    if settings.staging.impaired_past_due != PAST_DUE_LIMIT:
        rules = rules.model_copy(update={"past_due_limit": settings.staging.impaired_past_due})
    portfolio = resolve(given, rules, policy, scale)
    life, warnings = portfolio.maturity * per_year, list(portfolio.warnings)
    if portfolio.has("coupon"):
        rate = portfolio.numbers("coupon") / per_year
    else:
        rate = np.maximum(DiscountCurve(settings.discount_rate)(portfolio.maturity) ** (-1 / life) - 1, 0)
        warnings.append(
            Note("coupon-assumed", "The book has no coupon column, so each loan pays the discount rate.")
        )
    ltv = _ltv(portfolio, settings)
    lgd, law = _unsecured_lgd(portfolio, np.isnan(ltv), settings, law)
    loans = Loans(
        obligor=portfolio.frame["obligor"].rank("dense").cast(pl.Int64).to_numpy(),
        grade=portfolio.grade,
        ead=portfolio.numbers("ead"),
        life=life,
        rate=rate,
        schedule=_schedules(portfolio, settings.schedule),
        log_cover=np.log((1 - settings.collateral.haircut) / ltv),
        lgd=lgd,
    )
    return BookTerms(portfolio, loans, law, tuple(warnings))


def sectors_of(book: ResolvedBook, correlation: SectorCorrelation | None) -> tuple[Ints | None, Notes]:
    """Each loan's row of the matrix. None, with the reason, if the whole book must share one cycle."""
    if correlation is None:
        return None, ()
    try:
        obligors = Obligors.of(book, book.numbers("ead"))
        return obligors.codes("sector", correlation.sectors, correlation.name)[
            obligors.owner
        ], correlation.warnings
    except InputError as error:
        return None, (Note("correlation-unused", f"Valuation keeps all loans on one cycle. {error}"),)


def _ltv(portfolio: Book, settings: EclSettings) -> Floats:
    """NaN for a loan whose LGD does not come from collateral."""
    if settings.lgd == "collateral":
        problem = 'lgd = "collateral" needs every ltv. Fill it in, or give lgd = "auto".'
        portfolio.refuse("ltv", np.isnan(portfolio.numbers("ltv")), problem)
    elif settings.lgd != "auto":
        return np.full(len(portfolio), np.nan)
    return portfolio.numbers("ltv", np.nan)


def _unsecured_lgd(
    portfolio: Book, unsecured: Bools, settings: EclSettings, law: LgdLaw | None
) -> tuple[Floats, LgdLaw | None]:
    if not unsecured.any():
        return np.full(len(portfolio), np.nan), None
    if settings.lgd == "column" or (settings.lgd == "auto" and portfolio.has("lgd")):
        lgd = portfolio.numbers("lgd")
        portfolio.refuse(
            "lgd", unsecured & np.isnan(lgd), "a loan without collateral needs its lgd. Fill it in."
        )
        return np.where(unsecured, lgd, np.nan), None
    if law is not None:
        return np.where(unsecured, law.mean, np.nan), law
    if settings.lgd == "recovery":
        raise InputError('lgd = "recovery" needs a [recovery] section in the study. Add one.')
    raise InputError(
        f"{unsecured.sum():,} loan(s) in {portfolio.path} have no LGD. Give them an ltv, add an lgd column, "
        "or add a [recovery] section to the study."
    )


def _schedules(portfolio: Book, usual: str) -> Ints:
    if not portfolio.has("schedule"):
        return np.full(len(portfolio), SCHEDULES.index(usual))
    given = portfolio.frame["schedule"].fill_null(usual)
    names = {name: name for name in SCHEDULES} | _OTHER_SCHEDULES
    known = {label_key(name): SCHEDULES.index(meant) for name, meant in names.items()}
    found = given.replace_strict({name: known.get(label_key(name), -1) for name in given.unique()}).to_numpy()
    problem = (
        "a schedule is bullet, linear (equal principal) or annuity (equal payments). Write one of these."
    )
    portfolio.refuse("schedule", found < 0, problem)
    return found
