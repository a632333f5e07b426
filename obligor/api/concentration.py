"""Name concentration."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Literal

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
from obligor.lib.concentration.analysis import measure
from obligor.lib.concentration.result import Concentration
from obligor.lib.credit import book_file, matrices
from obligor.lib.credit.book import Book
from obligor.lib.credit.matrices import TransitionMatrix
from obligor.lib.errors import InputError
from obligor.schemas.settings.book import BookSettings
from obligor.schemas.settings.concentration import ConcentrationSettings


@public(ConcentrationSettings, BookSettings)
def measure_concentration(
    portfolio: Book | Table,
    matrix: TransitionMatrix | Table | None = None,
    seed: int = 1,
    *,
    model: Literal["actuarial", "mtm"] | None = None,
    level: float | None = None,
    lgd_dispersion: float | None = None,
    factor_precision: float | None = None,
    sharpe_ratio: float | None = None,
    rate: float | None = None,
    svensson: Sequence[float] | None = None,
    coupons_per_year: int | None = None,
    methods: Sequence[str] | None = None,
    lgd: float | None = None,
    coupon: float | None = None,
    maturity: float | None = None,
    unrated: str | None = None,
    fitted_matrix: bool | None = None,
    tolerance: float | None = None,
    scenarios: int | None = None,
    network: Table | None = None,
    what_if: int | None = None,
    increase: float | None = None,
    new_loans: Table | None = None,
    past_due_limit: int | None = None,
    performing_ratings: Sequence[str] | None = None,
    fx: Table | None = None,
    currency: str | None = None,
    rules: Literal["none", "basel3"] | None = None,
    group_correlation: float | None = None,
    ccf: float | None = None,
    pd: float | None = None,
    as_of: Day = None,
    executor: Executor | None = None,
) -> Concentration:
    """The granularity adjustment of a book, and who drives it."""
    settings = settings_from(ConcentrationSettings, locals())
    if settings.fitted_matrix:
        raise InputError(
            "fitted_matrix needs a study with a [calibrate] section. Here, give a matrix instead."
        )
    with running(locals()) as context:
        book = read("portfolio", portfolio, Book, book_file.read_portfolio)
        moves = read_if_given("matrix", matrix, TransitionMatrix, matrices.read_transition_matrix)
        return announced(measure(book, moves, "the caller", settings, context))
