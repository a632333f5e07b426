"""Warnings about books and settings that can be valued, but perhaps not as the user meant."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from ...schemas.settings.valuation import CollateralSettings, ValuationSettings
from ..formats import percent
from ..notes import Note
from .book import BookTerms
from .collateral import log_price_variance
from .comparison import GridAccuracy
from .provisions import Provisions

_DOUBTFUL_ERROR = 0.02
_PD_MISMATCH = 2.0  # the ratio of two mean PDs that is more than the cycle usually explains


def diagnose(
    book: BookTerms, provisions: Provisions, settings: ValuationSettings, per_year: int
) -> list[Note]:
    return [
        *_collateral(book, settings, per_year),
        *_staging(book, provisions.loans, settings),
        *_own_pds(book, provisions.loans),
    ]


def _collateral(book: BookTerms, settings: ValuationSettings, per_year: int) -> Iterator[Note]:
    collateral, usual, secured = settings.collateral, CollateralSettings(), int(book.loans.secured.sum())
    if not secured:
        if collateral != usual or any(scenario.collateral for scenario in settings.macro):
            yield Note(
                "idle-setting",
                "No loan takes its LGD from an ltv, so the collateral settings have no effect.",
            )
        return
    if not collateral.haircut:
        instead = ', or lgd = "column" to use the lgd column' if book.portfolio.has("lgd") else ""
        yield (
            Note(
                "no-haircut",
                f"{secured:,} loan(s) take their LGD from ltv with no haircut, so a default loses nothing "
                "while the collateral covers the balance. Give a haircut under "
                f"[valuation.collateral]{instead}.",
            )
        )
    if per_year > 1 and collateral.volatility == usual.volatility:
        yearly = float(np.sqrt(log_price_variance(collateral, per_year)[-1]))
        yield (
            Note(
                "volatility-per-period",
                f"The collateral's volatility of {percent(collateral.volatility, 0)} is per period, and the "
                f"migration model has {per_year} a year, so prices move by {percent(yearly, 0)} in a year. "
                "Give your own volatility and autocorrelation under [valuation.collateral].",
            )
        )


def _staging(book: BookTerms, loans: pl.DataFrame, settings: ValuationSettings) -> Iterator[Note]:
    portfolio = book.portfolio
    unjudged = np.isnan(portfolio.numbers("stage", np.nan)) & (loans["stage"].to_numpy() == 1)
    compared = portfolio.has("origination_rating") or portfolio.has("origination_pd")
    if unjudged.any() and not compared and settings.staging.watch_rating is None:
        yield (
            Note(
                "no-staging-test",
                f"{unjudged.sum():,} loan(s) are in stage 1 with no test for a downgrade. Add an "
                "origination_rating, origination_pd or stage column, or a watch_rating under "
                "[valuation.staging].",
            )
        )


def _own_pds(book: BookTerms, loans: pl.DataFrame) -> Iterator[Note]:
    if not book.portfolio.has("pd"):
        return
    # The model's 12-month PD of a shorter loan covers less than the year that the book's PD does.
    comparable = (loans["stage"].to_numpy() < 3) & (book.portfolio.numbers("maturity") >= 1)
    weights = book.loans.ead * comparable
    own, modelled = (float(weights @ pd) for pd in (book.portfolio.numbers("pd"), loans["pd_12m"].to_numpy()))
    if max(own, modelled) > _PD_MISMATCH * min(own, modelled):
        yield (
            Note(
                "pd-mismatch",
                f"The book's PDs average {percent(own / weights.sum())}, but valuation takes those of "
                f"their ratings, which average {percent(modelled / weights.sum())}.",
            )
        )


def grid_error(accuracy: GridAccuracy) -> list[Note]:
    error = float(accuracy.worst_errors(accuracy.chosen)[1:].max())
    text = (
        f"The grid's VaR is up to {percent(error, 1)} from that of nested simulation. "
        'Give method = "best", or raise paths and check_paths, under [valuation.grid].'
    )
    return [Note("grid-error", text, "grid")] * (error > _DOUBTFUL_ERROR)
