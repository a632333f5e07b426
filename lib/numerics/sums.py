"""Sums that repeat to the last digit.

Polars adds a group's rows in whatever order its threads finish, and a column's piece by piece.
"""

import polars as pl


def deterministic_total(values: pl.Series) -> float:
    return float(values.drop_nulls().to_numpy().sum())


def deterministic_sum(values: pl.Expr) -> pl.Expr:
    return values.sort().cum_sum().drop_nulls().last().fill_null(0)


def deterministic_mean(values: pl.Expr) -> pl.Expr:
    return deterministic_sum(values) / values.count().replace(0, None)


def whole_sum(values: pl.Expr) -> pl.Expr:
    """For whole numbers only, which add up exactly in any order."""
    return values.sum()
