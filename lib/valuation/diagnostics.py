"""Warnings about books and settings that can be valued, but perhaps not as the user meant."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from ...schemas.settings.valuation import CollateralSettings, ValuationSettings
from ..formats import percent
from ..io.faults import listing
from .book import BookTerms
from .collateral import log_price_variance
from .provisions import Provisions

_PD_MISMATCH = 2.0  # the ratio of two mean PDs that is more than the cycle usually explains


def diagnose(
    book: BookTerms, provisions: Provisions, settings: ValuationSettings, per_year: int
) -> list[str]:
    return [
        *_collateral(book, settings, per_year),
        *_staging(book, provisions.loans, settings),
        *_split_obligors(provisions.loans),
        *_own_pds(book, provisions.loans),
    ]


def _collateral(book: BookTerms, settings: ValuationSettings, per_year: int) -> Iterator[str]:
    collateral, usual, secured = settings.collateral, CollateralSettings(), int(book.loans.secured.sum())
    if not secured:
        if collateral != usual or any(scenario.collateral for scenario in settings.macro):
            yield "No loan takes its LGD from an ltv, so the collateral settings have no effect."
        return
    if not collateral.haircut:
        instead = ', or lgd = "column" to use the lgd column' if book.portfolio.has("lgd") else ""
        yield (
            f"{secured:,} loan(s) take their LGD from ltv with no haircut, so a default loses nothing while "
            f"the collateral covers the balance. Give a haircut under [valuation.collateral]{instead}."
        )
    if per_year > 1 and collateral.volatility == usual.volatility:
        yearly = float(np.sqrt(log_price_variance(collateral, per_year)[-1]))
        yield (
            f"The collateral's volatility of {percent(collateral.volatility, 0)} is per period, and the "
            f"migration model has {per_year} a year, so prices move by {percent(yearly, 0)} in a year. "
            "Give your own volatility and autocorrelation under [valuation.collateral]."
        )


def _staging(book: BookTerms, loans: pl.DataFrame, settings: ValuationSettings) -> Iterator[str]:
    portfolio = book.portfolio
    unjudged = np.isnan(portfolio.numbers("stage", np.nan)) & (loans["stage"].to_numpy() == 1)
    if unjudged.any() and not portfolio.has("origination_rating") and settings.staging.watch_rating is None:
        yield (
            f"{unjudged.sum():,} loan(s) are in stage 1 with no test for a downgrade. Add an "
            "origination_rating or a stage column, or a watch_rating under [valuation.staging]."
        )


def _split_obligors(loans: pl.DataFrame) -> Iterator[str]:
    standing = pl.when(pl.col("stage") < 3).then("grade")
    split = loans.filter(standing.n_unique().over("obligor") > 1)["obligor"].unique(maintain_order=True)
    if len(split):
        yield (
            f"{len(split):,} obligor(s) have loans of different grades, or only some in stage 3. Each loan "
            f"keeps its own, so they do not always default together: {listing(split.to_list())}."
        )


def _own_pds(book: BookTerms, loans: pl.DataFrame) -> Iterator[str]:
    if not book.portfolio.has("pd"):
        return
    # The model's 12-month PD of a shorter loan covers less than the year that the book's PD does.
    comparable = (loans["stage"].to_numpy() < 3) & (book.portfolio.numbers("maturity") >= 1)
    weights = book.loans.ead * comparable
    own, modelled = (float(weights @ pd) for pd in (book.portfolio.numbers("pd"), loans["pd_12m"].to_numpy()))
    if max(own, modelled) > _PD_MISMATCH * min(own, modelled):
        yield (
            f"The book's PDs average {percent(own / weights.sum())}, but valuation takes those of the "
            f"migration model, which average {percent(modelled / weights.sum())}."
        )
