"""What loans promise to pay, and what a later payment is worth today."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from ..numerics.arrays import Floats, Ints

SCHEDULES = ("bullet", "linear", "annuity")


@dataclass(frozen=True)
class CashFlows:
    """One entry per loan and period, loan after loan, for a balance of 1 today. Times are in periods."""

    loan: Ints
    period: Ints  # from 0
    length: Floats  # over which interest accrues: 1, or less in a short last period
    end: Floats  # when the payment falls due
    balance: Floats  # when the period begins
    interest: Floats
    principal: Floats

    @classmethod
    def of(cls, life: Floats, rate: Floats, schedule: Ints | None = None) -> "CashFlows":
        """`life` is in periods, `rate` is per period, and `schedule` is a position in `SCHEDULES`.

        A loan's periods count from today, so its last may be short. Without `schedule` these are bonds:
        bullets whose whole coupons are counted back from maturity.
        """
        counts = payment_counts(life)
        loan = np.repeat(np.arange(len(life)), counts)
        period = np.arange(len(loan)) - (counts.cumsum() - counts)[loan]
        life, rate, to_come = life[loan], rate[loan], counts[loan] - 1 - period
        length, balance, end = np.ones(len(loan)), np.ones(len(loan)), life - to_come
        if schedule is not None:
            length = np.minimum(life - period, 1.0)
            # An annuity without interest repays linearly, which is the limit of this formula.
            growth = np.where(schedule[loan] == SCHEDULES.index("annuity"), np.log1p(rate), 0.0) + 1e-15
            amortised = np.expm1(growth * (period - life)) / np.expm1(-growth * life)
            balance, end = (
                np.where(schedule[loan] == SCHEDULES.index("bullet"), 1.0, amortised),
                period + length,
            )
        principal = balance - np.where(to_come > 0, np.roll(balance, -1), 0.0)
        return cls(loan, period, length, end, balance, balance * rate * length, principal)

    @property
    def payment(self) -> Floats:
        return self.interest + self.principal

    def by_loan(self, values: Floats) -> Floats:
        """Each loan's sum along the last axis."""
        return np.add.reduceat(values, np.flatnonzero(self.period == 0), axis=-1)

    def from_here_on(self, values: Floats) -> Floats:
        """Each entry plus the later ones of its loan."""
        # A row for each loan, last payment first: in one running sum, large values would swamp small ones.
        counts = np.bincount(self.loan)
        at = self.loan, counts[self.loan] - 1 - self.period
        backwards = np.zeros((len(counts), counts.max(initial=0)))
        backwards[at] = values
        return np.asarray(backwards.cumsum(axis=1)[at])


def payment_counts(life: Floats) -> Ints:
    return np.maximum(np.ceil(life - 1e-9), 1).astype(np.int64)


@dataclass(frozen=True)
class DiscountCurve:
    """Annually compounded zero rates, linear between tenors and flat beyond, or else a Svensson curve."""

    rates: ArrayLike = 0.0
    tenors: Floats | None = None  # years; by default 1, 2, ...
    svensson: tuple[float, ...] | None = None  # four betas in percent, and two taus in years

    def __call__(self, years: Floats) -> Floats:
        """The value today of 1 paid after so many years."""
        if self.svensson is None:
            rates = np.atleast_1d(self.rates)
            tenors = np.arange(1, len(rates) + 1) if self.tenors is None else self.tenors
            return np.asarray((1 + np.interp(years, tenors, rates)) ** -years)
        level, slope, hump, second_hump, decay, second_decay = self.svensson
        near, far = years / decay, years / second_decay
        humps = hump * (exprel(-near) - np.exp(-near)) + second_hump * (exprel(-far) - np.exp(-far))
        return np.asarray(np.exp(-(level + slope * exprel(-near) + humps) / 100 * years))
