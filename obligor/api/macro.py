"""Macro stress tests."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from obligor.api.conventions import Day, Table, announced, public, read, read_if_given, running, settings_from
from obligor.lib.credit import book_file
from obligor.lib.credit import covariates as macro_series
from obligor.lib.credit.book import Book
from obligor.lib.credit.covariates import Covariates
from obligor.lib.credit.history import DefaultHistory
from obligor.lib.credit.lgd import LgdLaw
from obligor.lib.errors import InputError, require
from obligor.lib.io.settings import source_of
from obligor.lib.migration.history import MigrationHistory
from obligor.lib.stress.analysis import stress_test
from obligor.lib.stress.history import RateHistory, read_history
from obligor.lib.stress.result import StressResult
from obligor.schemas.settings.base import Frequency
from obligor.schemas.settings.book import BookSettings
from obligor.schemas.settings.stress import StressSettings


@public(
    StressSettings,
    BookSettings,
    history="Rates, default counts or migrations: a frame, a file, or what a reader made of counts.",
    scenario="A frame or file of scenarios, or a list of them. By default the covariates after the history.",
    percent='The columns of the history that hold percentages, or "all".',
    recovery="A fit's `lgd_law`, for loans with no LGD of their own.",
)
def stress(
    history: DefaultHistory | MigrationHistory | Table,
    covariates: Covariates | Table,
    scenario: Table | Sequence[Table] | None = None,
    *,
    portfolio: Book | Table | None = None,
    periods: int | None = None,
    percent: str | Sequence[str] | None = None,
    annualised: bool | None = None,
    rates: Literal["default", "loss"] | None = None,
    every: Frequency | None = None,
    drivers: Sequence[str | Mapping[str, Any]] | None = None,
    pooling: bool | None = None,
    seasonal: bool | None = None,
    paths: int | None = None,
    reverse: float | None = None,
    backtest: str | int | Sequence[str | int] | None = None,
    levels: Sequence[float] | None = None,
    balance_sheet: Literal["static", "run-off"] | None = None,
    book_pds: bool | None = None,
    write_off: float | None = None,
    collateral_index: str | None = None,
    recovery: LgdLaw | None = None,
    discount_rate: float | Sequence[float] | None = None,
    schedule: Literal["bullet", "linear", "annuity"] | None = None,
    lgd: str | None = None,
    collateral: Mapping[str, Any] | None = None,
    staging: Mapping[str, Any] | None = None,
    shortfall: Literal["principal", "full"] | None = None,
    workout: float | None = None,
    past_due_limit: int | None = None,
    performing_ratings: Sequence[str] | None = None,
    fx: Table | None = None,
    currency: str | None = None,
    rules: Literal["none", "basel3"] | None = None,
    ccf: float | None = None,
    pd: float | None = None,
    as_of: Day = None,
    seed: int = 1,
) -> StressResult:
    """Link a history to the economy, and project its rates and a book's provisions along scenarios."""
    tables = () if scenario is None else scenario if isinstance(scenario, list | tuple) else [scenario]
    settings = settings_from(
        StressSettings, locals(), covariates=None, scenario=[source_of(t, "scenario") for t in tables]
    )
    require(recovery, (LgdLaw, type(None)), "recovery", "the lgd_law of a fit")
    with running(locals()) as context:
        if isinstance(history, DefaultHistory | MigrationHistory):
            if percent or annualised or rates or every:
                raise InputError(
                    "This history has been read. Leave out percent, annualised, rates and every."
                )
            past = RateHistory.of(history).until(context.as_of)
        else:
            options: Any = {"percent": percent} if percent else {}
            past = read_history(source_of(history, "history", **options), settings, context.as_of)
        economy = read("covariates", covariates, Covariates, macro_series.read_covariates)
        book = read_if_given("portfolio", portfolio, Book, book_file.read_portfolio)
        return announced(stress_test(past, economy, book, settings, context, recovery))
