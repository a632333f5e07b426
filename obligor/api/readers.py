"""The readers of the tables that several analyses share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

from obligor.api.conventions import (
    Table,
    announced,
    public,
    source_from,
)
from obligor.lib.credit import book_file, default_counts, matrices
from obligor.lib.credit import correlation as correlations
from obligor.lib.credit import covariates as macro_series
from obligor.lib.credit import curves as curve_files
from obligor.lib.credit.book import Book
from obligor.lib.credit.correlation import SectorCorrelation
from obligor.lib.credit.covariates import Covariates
from obligor.lib.credit.curves import Curves
from obligor.lib.credit.history import DefaultHistory
from obligor.lib.credit.matrices import TransitionMatrix
from obligor.schemas.settings.base import Frequency, Source
from obligor.schemas.settings.defaults import DefaultsSettings


@public(Source)
def read_portfolio(
    path: Table,
    *,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    dates: Literal["day-first", "month-first"] | None = None,
    percent: Sequence[str] | None = None,
    fraction: Sequence[str] | None = None,
    rows: str | None = None,
    ignore: Sequence[str] | None = None,
    assume: Sequence[str] | None = None,
) -> Book:
    """Read a loan book."""
    return announced(book_file.read_portfolio(source_from("portfolio", locals())))


@public(Source)
def read_correlation(
    path: Table,
    *,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    dates: Literal["day-first", "month-first"] | None = None,
    percent: Sequence[str] | None = None,
    fraction: Sequence[str] | None = None,
    rows: str | None = None,
    ignore: Sequence[str] | None = None,
    assume: Sequence[str] | None = None,
) -> SectorCorrelation:
    """Read a matrix whose first column and header name the sectors. One triangle is enough."""
    return announced(correlations.read_correlation(source_from("correlation", locals())))


@public(Source)
def read_transition_matrix(
    path: Table,
    *,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    dates: Literal["day-first", "month-first"] | None = None,
    percent: Sequence[str] | None = None,
    fraction: Sequence[str] | None = None,
    rows: str | None = None,
    ignore: Sequence[str] | None = None,
    assume: Sequence[str] | None = None,
) -> TransitionMatrix:
    """Read a one-year matrix of fractions, percentages or counts. The first column names the rows."""
    return announced(matrices.read_transition_matrix(source_from("matrix", locals())))


@public(Source)
def read_curves(
    path: Table,
    *,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    dates: Literal["day-first", "month-first"] | None = None,
    percent: Sequence[str] | None = None,
    fraction: Sequence[str] | None = None,
    rows: str | None = None,
    ignore: Sequence[str] | None = None,
    assume: Sequence[str] | None = None,
) -> Curves:
    """Read a table with a row per rating and a column per year after the horizon, or its transpose."""
    return announced(curve_files.read_curves(source_from("curves", locals())))


@public(Source, DefaultsSettings)
def read_default_counts(
    path: Table,
    every: Frequency | None = None,
    gaps: Literal["missing", "zero"] = "missing",
    *,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    dates: Literal["day-first", "month-first"] | None = None,
    percent: Sequence[str] | None = None,
    fraction: Sequence[str] | None = None,
    rows: str | None = None,
    ignore: Sequence[str] | None = None,
    assume: Sequence[str] | None = None,
) -> DefaultHistory:
    """Read default counts, long or wide, or dated default events."""
    return announced(default_counts.read_default_counts(source_from("history", locals()), every, gaps))


@public(Source)
def read_covariates(
    path: Table,
    *,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    dates: Literal["day-first", "month-first"] | None = None,
    percent: Sequence[str] | None = None,
    fraction: Sequence[str] | None = None,
    rows: str | None = None,
    ignore: Sequence[str] | None = None,
    assume: Sequence[str] | None = None,
) -> Covariates:
    """Read a table with a period column and one column per macro series."""
    return announced(macro_series.read_covariates(source_from("covariates", locals())))
