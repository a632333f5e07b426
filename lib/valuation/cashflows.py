"""What each loan promises to pay, period by period.

A loan that defaults in period k pays nothing from k on, and returns (1 - LGD) of the balance with which
that period began. Its loss (2.3) is therefore

    sum over k of P[default in k] * (promised_k - discount_k * balance_k * (1 - LGD_k)),

where promised_k is the present value of all payments from period k on.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.chunks import split

SCHEDULES = ("bullet", "linear", "annuity")
_ROWS_AT_ONCE = 500_000  # loan-periods


@dataclass(frozen=True)
class Loans:
    """The terms of a book's loans. A loan has either a `log_cover` or an `lgd`; the other is NaN."""

    obligor: Ints
    grade: Ints  # position on the model's scale; one past the last grade is default
    ead: Floats
    life: Floats  # periods to maturity, not always whole
    rate: Floats  # coupon per period
    schedule: Ints  # position in SCHEDULES
    log_cover: Floats  # log of today's collateral, after the haircut, over today's balance
    lgd: Floats

    def __len__(self) -> int:
        return len(self.ead)

    def take(self, rows: Ints | Bools | slice) -> "Loans":
        return Loans(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def periods(self) -> Ints:
        """The number of payments. The last period may be short."""
        return np.maximum(np.ceil(self.life - 1e-9), 1).astype(np.int64)

    @property
    def secured(self) -> Bools:
        return ~np.isnan(self.log_cover)

    def batches(self) -> Sequence["Loans"]:
        """Consecutive parts whose cash flows need little memory."""
        size = max(_ROWS_AT_ONCE // int(self.periods.max(initial=1)), 1)
        return [self.take(slice(rows.start, rows.stop)) for rows in split(max(len(self), 1), size)]


@dataclass(frozen=True)
class CashFlows:
    """One entry per loan and period, loan after loan."""

    loan: Ints
    period: Ints  # from 0
    length: Floats  # 1, or less in a short last period
    balance: Floats  # when the period begins
    log_cover: Floats  # of today's collateral over that balance
    discount: Floats  # from the period's end, at the risk-free rate
    promised: Floats

    def by_loan(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.loan, values))


def discount_factors(zero_rates: ArrayLike, years: Floats) -> Floats:
    """From annually compounded zero rates for 1, 2, ... years: linear between them and flat beyond."""
    rates = np.atleast_1d(zero_rates)
    factors: Floats = (1 + np.interp(years, np.arange(1, len(rates) + 1), rates)) ** -years
    return factors


def cash_flows(loans: Loans, zero_rates: ArrayLike, periods_per_year: int) -> CashFlows:
    counts = loans.periods
    loan = np.repeat(np.arange(len(loans)), counts)
    ends = counts.cumsum()[loan]
    period = np.arange(len(loan)) - (ends - counts[loan])
    life, rate = loans.life[loan], loans.rate[loan]
    length = np.minimum(life - period, 1.0)

    # An annuity without interest repays linearly, which is the limit of this formula.
    growth = np.where(loans.schedule[loan] == SCHEDULES.index("annuity"), np.log1p(rate), 0.0) + 1e-15
    amortised = np.expm1(growth * (period - life)) / np.expm1(-growth * life)
    left = np.where(loans.schedule[loan] == SCHEDULES.index("bullet"), 1.0, amortised)
    left_after = np.where(period + 1 < counts[loan], np.roll(left, -1), 0.0)

    discount = discount_factors(zero_rates, (period + length) / periods_per_year)
    present = discount * (left * (1 + rate * length) - left_after)
    # A row for each loan, last payment first: in one running sum, large values would swamp small ones.
    backwards, at = np.zeros((len(loans), counts.max(initial=0))), (loan, counts[loan] - 1 - period)
    backwards[at] = present
    promised = backwards.cumsum(axis=1)[at]
    ead, log_cover = loans.ead[loan], loans.log_cover[loan] - np.log(left)
    return CashFlows(loan, period, length, ead * left, log_cover, discount, ead * promised)


def promised_value(loans: Loans, zero_rates: ArrayLike, periods_per_year: int) -> float:
    """The present value of the loans if none could default."""
    parts = (cash_flows(batch, zero_rates, periods_per_year) for batch in loans.batches())
    return float(sum(flows.promised[flows.period == 0].sum() for flows in parts))
