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

from ..credit.cashflows import CashFlows, DiscountCurve, payment_counts
from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.chunks import split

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
        return payment_counts(self.life)

    @property
    def secured(self) -> Bools:
        return ~np.isnan(self.log_cover)

    def batches(self) -> Sequence["Loans"]:
        """Consecutive parts whose cash flows need little memory."""
        size = max(_ROWS_AT_ONCE // int(self.periods.max(initial=1)), 1)
        return [self.take(slice(rows.start, rows.stop)) for rows in split(max(len(self), 1), size)]


@dataclass(frozen=True)
class ValuedFlows(CashFlows):
    owed: Floats  # the balance in money
    log_cover: Floats  # of today's collateral over that balance
    discount: Floats  # from the period's end, at the risk-free rate
    promised: Floats  # in money


def cash_flows(loans: Loans, zero_rates: ArrayLike, periods_per_year: int) -> ValuedFlows:
    flows = CashFlows.of(loans.life, loans.rate, loans.schedule)
    ead, discount = loans.ead[flows.loan], DiscountCurve(zero_rates)(flows.end / periods_per_year)
    return ValuedFlows(
        **vars(flows),
        owed=ead * flows.balance,
        log_cover=loans.log_cover[flows.loan] - np.log(flows.balance),
        discount=discount,
        promised=ead * flows.from_here_on(discount * flows.payment),
    )


def promised_value(loans: Loans, zero_rates: ArrayLike, periods_per_year: int) -> float:
    """The present value of the loans if none could default."""
    parts = (cash_flows(batch, zero_rates, periods_per_year) for batch in loans.batches())
    return float(sum(flows.promised[flows.period == 0].sum() for flows in parts))
