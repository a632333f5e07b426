"""Reads any lender's table of dated recoveries."""

from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Unpack

import polars as pl

from ....schemas.settings.base import ReadOptions, Source
from ....schemas.tables.recoveries import RecoveriesSchema
from ...errors import InputError
from ...io.held import read_once
from ...io.periods import last_known, period_label
from ...io.settings import day_of, source_of
from ...io.table import Table, column_names, read_table
from ...notes import Note
from ...numerics.sums import deterministic_sum, deterministic_total
from .trajectories import KEY, MAX_MONTHS, RECOVERED, Workouts

_OPEN = ("open", "ongoing", "active", "pending", "unresolved", "in workout", "censored")
_WOUND_UP = ("closed", "resolved", "written off", "write off", "recovered", "repaid", "sold", "settled")
_CLOSED = (*_WOUND_UP, "cured")
_OF_THE_LOAN = ("ead", "close_date", "segment", "fico")
_STALE_MONTHS = 6
_ABOVE_EXPOSURE = 1.001  # allows for rounding


@read_once
def read_recoveries(
    path: str | Path | Source, as_of: date | str | None = None, **options: Unpack[ReadOptions]
) -> Workouts:
    """Read dated recoveries. Open workouts are censored at `as_of`, or else in the table's last month."""
    return workouts_from(read_table(source_of(path, **options), RecoveriesSchema), day_of(as_of))


def workouts_from(table: Table, as_of: date | None = None) -> Workouts:
    rows, warnings = _checked_rows(table), table.warnings
    loans = rows.group_by(KEY).agg(
        pl.col(*_OF_THE_LOAN).drop_nulls().first(),
        last_row=pl.max_horizontal("month", "default_month").max(),
        said_closed=pl.col("said_closed").any(),
        said_open=pl.col("status").is_not_null().any() & ~pl.col("said_closed").any(),
        cured=pl.col("cured").any(),
        dated=pl.col("month").is_not_null().any(),
        costs=deterministic_sum(pl.col("cost")),
    )
    # Asked of the file, since the reader drops an empty column, which here means that all are open.
    if not any(table.cells.find(*column_names(RecoveriesSchema)[name]) for name in ("close_date", "status")):
        loans = loans.with_columns(said_closed=True)
        warnings.append(
            Note(
                "closure-assumed",
                "The table has no close_date or status column, so each workout is taken to have closed with "
                "its last payment. If some are still open, recoveries come out too low.",
            )
        )
    close = _month("close_date").fill_null(pl.when("said_closed").then("last_row"))
    latest = loans.select(pl.max_horizontal(close, "last_row").max()).item()
    cut_off = latest if as_of is None else last_known(as_of, "month")
    loans = loans.with_columns(
        cohort="default_month",
        kind=pl.lit("workout"),
        months=close.fill_null(max(cut_off, latest)) - pl.col("default_month"),
        closed=close.is_not_null(),
        amount="ead",
    )
    if cut_off > latest + _STALE_MONTHS and not loans["closed"].all():
        warnings.append(
            Note(
                "stale-history",
                f"The table ends in {period_label(latest, 'month')}. Its open workouts are taken to have "
                f"brought nothing from then until {as_of}.",
            )
        )
    steps = (
        rows.drop_nulls("month")
        .sort("month", "net")
        .group_by(*KEY, "month", maintain_order=True)
        .agg(deterministic_sum(pl.col("net")), pl.first("ead"))
        .select(
            *KEY,
            step_months=pl.col("month") - pl.col("default_month"),
            step_rates=pl.col("net").cum_sum().over(KEY) / pl.col("ead"),
        )
    )
    # A cure brings the balance back with no payment to show for it.
    cures = loans.filter("cured").select(
        *KEY, step_months="months", step_rates=1 - pl.col("costs") / pl.col("ead")
    )
    steps = pl.concat([steps, cures], how="vertical_relaxed").unique([*KEY, "step_months"], keep="last")
    workouts = Workouts.of(loans, steps).until(cut_off)
    if not len(workouts):
        raise InputError(f"{table.cells.source.path} has no default by {as_of}. Give a later as-of date.")
    if (workouts.frame["months"] > MAX_MONTHS).any():
        loan = workouts.frame.filter(pl.col("months") > MAX_MONTHS)["loan"][0]
        table.refuse("loan", rows["loan"] == loan, f"a workout of over {MAX_MONTHS} months. Check its dates.")
    return replace(workouts, warnings=(*warnings, *_diagnostics(loans, workouts, cut_off < latest)))


def _diagnostics(loans: pl.DataFrame, workouts: Workouts, looks_back: bool) -> list[Note]:
    known = loans.join(workouts.frame.filter("closed"), on=KEY, how="semi")
    undated = pl.col("close_date").is_null()
    doubts = {
        "are cured, and count as recovered in full, less their costs.": pl.col("cured"),
        "are marked open but have a close_date, and count as closed then.": pl.col("said_open"),
        "are closed with no date at all, and count as closed in the month of default. Give their "
        "close_date.": undated & ~pl.col("dated"),
        "have no close_date, and count as closed at their last payment. At the as-of date that may not "
        "have been known.": undated & looks_back,
    }
    counts = {text: known.filter(which).height for text, which in doubts.items()}
    too_much = (
        "bring back more than their exposure, and count as 100%. If the amounts are running totals, "
        "give each payment instead."
    )
    counts[too_much] = len(workouts.where(RECOVERED > _ABOVE_EXPOSURE))
    return [
        Note("closure-assumed", f"{count:,} workout(s) {text}") for text, count in counts.items() if count
    ]


def _month(name: str) -> pl.Expr:
    return pl.col(name).dt.year().cast(pl.Int64) * 12 + pl.col(name).dt.month() - 1


def _checked_rows(table: Table) -> pl.DataFrame:
    optional = {
        "cost": pl.Float64,
        "close_date": pl.Date,
        "status": pl.String,
        "segment": pl.String,
        "fico": pl.Float64,
    }
    rows = table.frame.with_columns(
        pl.lit(None, dtype).alias(name) for name, dtype in optional.items() if name not in table.headers
    )

    def refuse(name: str, bad: pl.Expr, problem: str) -> None:
        if name in table.headers:
            table.refuse(name, rows.select(bad).to_series(), problem)

    # A loan may default twice, and then every row must say which default it belongs to.
    defaulted = pl.col("default_date")
    only_default = pl.when(defaulted.drop_nulls().n_unique() == 1).then(defaulted.max()).over("loan")
    rows = rows.with_columns(defaulted.fill_null(only_default)).with_columns(
        default_month=_month("default_date")
    )
    refuse("default_date", defaulted.is_null(), "the date of default is missing. Fill it in.")
    for name in _OF_THE_LOAN:
        first = pl.col(name).drop_nulls().first().over(KEY)
        refuse(name, pl.col(name) != first, f"an earlier row of this default has another {name}. Use one.")
        rows = rows.with_columns(first)
    refuse("ead", pl.col("ead").is_null(), "the exposure at default is missing. Fill it in.")
    net = pl.col("amount").fill_null(0) - pl.col("cost").fill_null(0)
    refuse("date", pl.col("date").is_null() & (net != 0), "a payment needs its date. Fill it in.")
    no_amount = pl.col("date").is_not_null() & pl.col("amount").is_null() & pl.col("cost").is_null()
    refuse("amount", no_amount, "a dated row needs its amount. Write 0 if nothing was paid.")
    if (rows["amount"] < 0).sum() > (rows["amount"] > 0).sum() and deterministic_total(rows["amount"]) < 0:
        problem = "most amounts are negative. Write a recovery as a positive amount, and a cost under cost."
        refuse("amount", pl.col("amount") < 0, problem)
    for name in ("date", "close_date"):
        refuse(name, pl.col(name) < defaulted, "before the default. Correct the date, or remove the row.")
    refuse(
        "date", _month("date") > _month("close_date"), "after the workout closed. Correct one of the dates."
    )
    status = pl.col("status").str.to_lowercase().str.replace_all(r"[\s_-]+", " ")
    refuse("status", ~status.is_in(_OPEN + _CLOSED), "neither open nor closed. Write one of those.")
    if repeats := (~rows.filter(net != 0).to_struct().is_first_distinct()).sum():
        table.cells.warn(
            "repeated-rows", f"{repeats:,} payment(s) repeat an earlier row exactly. Each one is counted."
        )
    return rows.with_columns(
        month=_month("date"),
        net=net,
        said_closed=status.is_in(_CLOSED).fill_null(False),
        cured=status.eq_missing("cured"),
    )
