"""What the default models and the engine take from a loan tape: counts by period, and the live book."""

import math

import numpy as np
import polars as pl

from ...schemas.settings.base import Frequency
from ...schemas.tables.defaults import DefaultCountsSchema
from ...schemas.tables.portfolio import PortfolioSchema
from ..credit.book import Book
from ..credit.history import DefaultHistory
from ..io.derived import conforming
from ..io.periods import PER_YEAR
from ..numerics.sums import deterministic_mean, deterministic_sum, whole_sum
from .classes import class_names, classify
from .tape import LoanTape

MORTGAGE_LOADING = math.sqrt(0.15)  # Basel's asset correlation for residential mortgages

# Up to its first default, its exit or the cut-off.
LAST_AT_RISK = pl.coalesce("default_month", "last_month")
MONTHS_AT_RISK = (LAST_AT_RISK - pl.col("first_month") + 1).clip(1).cast(pl.Int64)
# Of workouts that have ended; a cure or a repayment loses nothing.
REALISED_LGD = (
    pl.when(pl.col("outcome").is_in(["cured", "repaid"])).then(0.0).otherwise(pl.col("loss") / pl.col("ead"))
)


def default_history(tape: LoanTape, by: str = "fico", every: Frequency = "quarter") -> DefaultHistory | None:
    """First defaults per segment and whole period. None if the files do not reach the end of a period.

    A cohort is the loans at risk in the period's first month, and any newer loan that defaults in it.
    """
    length = 12 // PER_YEAR[every]
    loans = tape.loans.filter(pl.col("first_month").is_not_null())
    default = pl.col("default_month") // length
    spells = loans.select(
        segment=classify(loans, by),
        enters=pl.min_horizontal((pl.col("first_month") + length - 1) // length, default),
        leaves=LAST_AT_RISK // length + 1,
        default=default,
    ).filter(pl.col("enters") < pl.col("leaves"))
    stop = (tape.last_month + 1) // length
    start = spells.select(pl.col("enters").min().fill_null(stop)).item()
    if start >= stop:
        return None
    segments = class_names(spells.filter(pl.col("enters") < stop)["segment"])

    def counts(event: str) -> np.ndarray:
        periods = (spells.filter(segment=name)[event].drop_nulls().to_numpy() - start for name in segments)
        return np.column_stack([np.bincount(p, minlength=stop - start)[: stop - start] for p in periods])

    cohorts = np.cumsum(counts("enters") - counts("leaves"), axis=0).astype(np.float64)
    long = {
        "period": np.repeat(np.arange(start, stop), len(segments)),
        "defaults": counts("default").ravel(),
        "obligors": cohorts.ravel().astype(np.int64),
    }
    conforming(pl.DataFrame(long), DefaultCountsSchema, "the default history of the loan files")
    # An empty cohort has no count, but its size of 0 tells a forecast that the class has run off.
    defaults = np.where(cohorts > 0, counts("default"), np.nan)
    return DefaultHistory(np.arange(start, stop), every, tuple(segments), defaults, cohorts)


def segment_figures(tape: LoanTape, by: str = "fico") -> pl.DataFrame:
    """Per segment: loans, defaults, loss, the long-run one-year PD and the mean realised LGD."""
    exposure = tape.loans.group_by(classify(tape.loans, by).alias("segment")).agg(
        loans=pl.len(),
        years=whole_sum(MONTHS_AT_RISK) / 12,
        live_balance=deterministic_sum(pl.col("balance").filter("live")),
    )
    defaults = tape.defaults.with_columns(segment=classify(tape.defaults, by), lgd=REALISED_LGD)
    losses = defaults.group_by("segment").agg(
        deterministic_sum(pl.col("loss")), deterministic_mean(pl.col("lgd")), defaults=pl.len()
    )
    pooled_lgd = pl.lit(defaults.select(deterministic_mean(pl.col("lgd"))).item(), pl.Float64)
    return (
        exposure.join(losses, on="segment", how="left")
        .with_columns(pl.col("defaults", "loss").fill_null(0), pl.col("lgd").fill_null(pooled_lgd))
        .with_columns(pd=(1 - (pl.col("defaults") / -pl.col("years")).exp()).fill_nan(0))
        .sort("segment")
        .cast({"segment": pl.String})
    )


def live_book(tape: LoanTape, by: str = "fico") -> Book | None:
    """The loans that are running and not in default, with their segment's PD and LGD. None if none is."""
    live = tape.loans.filter("live")
    if live.is_empty():
        return None
    book = live.select(
        obligor="loan",
        ead="balance",
        segment=classify(live, by).cast(pl.String),
        loading=MORTGAGE_LOADING,
        maturity=(pl.col("maturity") - pl.col("last_month")).clip(1, 1200) / 12,
        coupon=pl.col("rate").replace(0, None).fill_null(pl.col("note_rate")) / 100,
        ltv=pl.col("ltv") / 100 * pl.col("balance") / pl.col("amount"),  # on the value at origination
    )
    figures = segment_figures(tape, by).select("segment", "pd", pl.col("lgd").clip(0, 1))
    book = book.join(figures, on="segment", maintain_order="left")
    # The engine wants whole columns: a gap takes the median, and a column without any value goes.
    book = book.drop(column.name for column in book if not column.count())
    book = book.with_columns(pl.col(pl.Float64).fill_null(pl.col(pl.Float64).median()))
    return Book(conforming(book, PortfolioSchema, "the live book of the loan files"))
