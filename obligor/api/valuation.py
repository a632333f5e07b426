"""Lifetime loss and expected credit loss."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal

from obligor.api.conventions import (
    Day,
    Table,
    announced,
    public,
    read,
    read_if_given,
    running,
    settings_from,
)
from obligor.lib.credit import book_file
from obligor.lib.credit import correlation as correlations
from obligor.lib.credit.book import Book
from obligor.lib.credit.correlation import SectorCorrelation
from obligor.lib.credit.lgd import LgdLaw
from obligor.lib.credit.matrices import TransitionMatrix, read_transition_matrix
from obligor.lib.errors import InputError, require
from obligor.lib.migration.result import Calibration
from obligor.lib.valuation.analysis import provide_for, rating_model, value_book
from obligor.lib.valuation.given import GivenPds, read_pd_curves
from obligor.lib.valuation.result import EclResult, ValuationResult
from obligor.schemas.settings.book import BookSettings
from obligor.schemas.settings.valuation import ValuationSettings


@public(
    ValuationSettings,
    BookSettings,
    calibration="The result of `calibrate`, with a model of rating moves. For ECL alone, give `matrix` or "
    "`pd_curves` instead.",
    recovery="A fit's `lgd_law`, for loans with no LGD of their own.",
)
def valuation(
    portfolio: Book | Table,
    calibration: Calibration | None = None,
    *,
    matrix: TransitionMatrix | Table | None = None,
    pd_curves: Table | None = None,
    correlation: SectorCorrelation | Table | None = None,
    recovery: LgdLaw | None = None,
    scenarios: int | None = None,
    levels: Sequence[float] | None = None,
    horizon: int | None = None,
    start: Literal["point-in-time", "through-the-cycle"] | None = None,
    sectors: bool | None = None,
    discount_rate: float | Sequence[float] | None = None,
    schedule: Literal["bullet", "linear", "annuity"] | None = None,
    lgd: str | None = None,
    collateral: Mapping[str, Any] | None = None,
    staging: Mapping[str, Any] | None = None,
    shortfall: Literal["principal", "full"] | None = None,
    workout: float | None = None,
    macro: Sequence[Mapping[str, Any]] | None = None,
    grid: Mapping[str, Any] | None = None,
    past_due_limit: int | None = None,
    performing_ratings: Sequence[str] | None = None,
    fx: Table | None = None,
    currency: str | None = None,
    rules: Literal["none", "basel3"] | None = None,
    group_correlation: float | None = None,
    ccf: float | None = None,
    pd: float | None = None,
    as_of: Day = None,
    seed: int = 1,
    executor: Executor | None = None,
) -> ValuationResult | EclResult:
    """Capital with migration, and IFRS 9 expected credit loss by loan. Its grid is kept under `.obligor/`."""
    settings = settings_from(ValuationSettings, locals())
    require(calibration, (Calibration, type(None)), "calibration", "the result of calibrate")
    if sum(given is not None for given in (calibration, matrix, pd_curves)) != 1:
        raise InputError("PDs come from one of calibration, matrix and pd_curves. Give exactly one.")
    require(recovery, (LgdLaw, type(None)), "recovery", "the lgd_law of a fit")
    with running(locals()) as context:
        book = read("portfolio", portfolio, Book, book_file.read_portfolio)
        if calibration is None:
            pds = (
                read_pd_curves(settings.pd_curves)
                if settings.pd_curves
                else GivenPds.of(read("matrix", matrix, TransitionMatrix, read_transition_matrix))
            )
            return announced(provide_for(book, pds, settings, context, recovery))
        links = read_if_given("correlation", correlation, SectorCorrelation, correlations.read_correlation)
        return announced(value_book(book, rating_model(calibration), settings, context, recovery, links))
