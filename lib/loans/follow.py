"""Follows each loan through its monthly rows, up to a cut-off month.

Only a small record per loan is held, so the origination fields never meet the monthly rows.
"""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import polars as pl
from numba import njit
from numpy.typing import NDArray

from ...schemas.tables.loans import REO_STATUS, UNKNOWN_STATUS
from ..numerics.arrays import Bools
from .performance import UNKNOWN_AGE
from .store import month_files

# A month of 0 means that the event has not happened.
_EVENTS = ("first_month", "last_month", "default_month", "cure_month", "exit_row_month")
ROW_FAULTS = ("rows_after_exit", "repeated_rows", "inconsistent_age", "unknown_status")
_RECORD = np.dtype(
    [(name, np.float64) for name in ("balance", "rate", "ead")]
    + [(name, np.int32) for name in (*_EVENTS, *ROW_FAULTS, "first_payment", "rows", "gaps", "status")]
    + [("modified", np.bool_)],
    align=True,
)

Columns = tuple[np.ndarray, ...]  # those of PerformanceSchema, in order


@njit(nogil=True, cache=True)
def _advance(loans: NDArray[np.void], rows: Columns, late: int, cut_off: int, paying: Bools) -> bool:
    """Take in rows, and mark as `paying` those that change a defaulted loan's balance.

    Returns False as soon as a loan's months are found out of order.
    """
    positions, months, balances, statuses, ages, modified, exits, rates = rows
    for i in range(len(positions)):
        month, status = months[i], statuses[i]
        if month > cut_off:
            continue
        loan = loans[positions[i]]  # the last record takes the rows of unknown loans
        loan["rows"] += 1
        if positions[i] < 0:
            continue
        if month < loan["last_month"]:
            return False
        if loan["exit_row_month"]:
            loan["rows_after_exit"] += 1
            continue
        if month == loan["last_month"]:
            loan["repeated_rows"] += 1
            if not exits[i]:
                continue
        if not loan["first_month"]:
            loan["first_month"] = month
        elif month > loan["last_month"] + 1 and loan["status"] != REO_STATUS:
            loan["gaps"] += 1  # before Release 29 a foreclosed loan had no rows until its sale
        loan["last_month"] = month
        loan["modified"] |= modified[i]
        if ages[i] != UNKNOWN_AGE and ages[i] != month - loan["first_payment"] + 1 and not loan["modified"]:
            loan["inconsistent_age"] += 1
        if rates[i] > 0:
            loan["rate"] = rates[i]
        if exits[i]:
            loan["exit_row_month"] = month
        else:
            if balances[i] > 0 and balances[i] != loan["balance"]:
                loan["balance"] = balances[i]
                paying[i] = loan["default_month"] > 0
            if status == UNKNOWN_STATUS:
                loan["unknown_status"] += 1
            else:
                loan["status"] = status
            if status == 0 and loan["default_month"] and not loan["cure_month"]:
                loan["cure_month"] = month
        if status >= late:
            loan["cure_month"] = 0
            if not loan["default_month"]:
                loan["default_month"], loan["ead"] = month, loan["balance"]
    return True


def follow(folder: Path, origination: pl.DataFrame, late: int, cut_off: int) -> tuple[pl.DataFrame, int]:
    """A row per loan with its events, faults and balances after default; and the rows of unknown loans.

    A loan defaults once, when first `late` months behind or foreclosed. It is cured from the first
    month in which it is current after the last in which it was that far behind.
    """
    parts = month_files(folder)
    followed = _follow((pl.read_parquet(part, glob=False) for part in parts), origination, late, cut_off)
    if followed is None:
        in_order = pl.read_parquet(parts, glob=False).sort("month", maintain_order=True)
        followed = _follow([in_order], origination, late, cut_off)
        assert followed is not None
    return followed


def _follow(
    blocks: Iterable[pl.DataFrame], origination: pl.DataFrame, late: int, cut_off: int
) -> tuple[pl.DataFrame, int] | None:
    records = np.zeros(origination.height + 1, _RECORD)
    records["first_payment"][:-1] = origination["first_payment"]
    records["balance"][:-1] = origination["amount"]  # the earliest releases hide the first six balances
    records["status"] = UNKNOWN_STATUS
    payments = []
    for block in blocks:
        paying = np.zeros(block.height, np.bool_)
        rows = tuple(column.to_numpy(writable=True) for column in block)
        if not _advance(records, rows, late, cut_off, paying):
            return None
        payments.append(block.select("position", "month", "balance").filter(paying))
    paths = pl.concat(payments).group_by("position").agg(path_months="month", path_balances="balance")
    loans = (
        pl.DataFrame({name: records[name][:-1].copy() for name in _RECORD.names or ()})
        .drop("first_payment", "modified")
        .with_columns(pl.col(_EVENTS).replace(0, None), position=pl.int_range(pl.len(), dtype=pl.Int32))
        .join(paths, on="position", how="left", maintain_order="left")
    )
    return loans, int(records["rows"][-1])
