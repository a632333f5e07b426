"""Defaultable coupon bonds, valued today and in each grade one year on.

The holder's claim in default is the bond's default-free value, so equations (2.8) to (2.10) of
Lütkebohmert and Sester come down to one sum over the cash flows:

    value = sum of cash flow(t) * discount(t) * (1 - lgd * risk-neutral PD(t))
    risk-neutral PD(t) = Phi(Phi^-1(PD(t)) + Sharpe ratio * sqrt(t * correlation))

PD(t) comes from powers of the one-year matrix, with a constant hazard within each year.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ...schemas.settings.concentration import LossModel
from ..credit.cashflows import CashFlows, DiscountCurve
from ..numerics.arrays import Floats, Ints
from ..numerics.chunks import split

_BLOCK = 256  # bonds


@dataclass(frozen=True)
class Bonds:
    """One row per bond of face value 1. None matures before the one-year horizon."""

    grade: Ints
    coupon: Floats
    maturity: Floats
    lgd: Floats
    correlation: Floats


@dataclass(frozen=True)
class BondValues:
    """All discounted to today."""

    today: Floats
    horizon: Floats  # (bonds, states), coupons received included; the last state is default
    claim: Floats  # what the LGD is a share of


def discount_curve(model: LossModel) -> DiscountCurve:
    return DiscountCurve(np.expm1(model.rate), svensson=model.svensson)


def value_bonds(bonds: Bonds, transitions: Floats, model: LossModel) -> BondValues:
    """`transitions` is (grades, grades + 1), with default last."""
    survival = _log_survival(transitions, int(bonds.maturity.max()) + 1)
    grades, per_year = np.arange(len(transitions)), model.coupons_per_year
    today, claim = np.empty((2, len(bonds.grade)))
    horizon = np.empty((len(today), len(grades) + 1))
    for block in split(len(today), _BLOCK):
        rows = slice(block.start, block.stop)
        flows = CashFlows.of(bonds.maturity[rows] * per_year, bonds.coupon[rows] / per_year)
        bond, times = flows.loan, flows.end / per_year
        present = flows.payment * discount_curve(model)(times)
        at_risk = present * bonds.lgd[rows][bond]
        premium = model.sharpe_ratio * np.sqrt(bonds.correlation[rows][bond])

        now = _risk_neutral_pd(survival, bonds.grade[rows][bond], times, premium)
        today[rows] = flows.by_loan(present - at_risk * now)
        later = _risk_neutral_pd(survival, grades[:, None], np.maximum(times - 1, 0.0), premium)
        horizon[rows, :-1] = flows.by_loan(present - at_risk * later).T
        # Default comes just before the horizon, so a coupon due on it is part of the claim.
        claim[rows] = flows.by_loan(present * (times >= 1 - 1e-9))
        horizon[rows, -1] = flows.by_loan(present) - bonds.lgd[rows] * claim[rows]
    return BondValues(today, horizon, claim)


def _log_survival(transitions: Floats, years: int) -> Floats:
    """(grades, years + 1)."""
    defaulted = [np.zeros(len(transitions))]
    for _ in range(years):
        defaulted.append(transitions[:, -1] + transitions[:, :-1] @ defaulted[-1])
    return np.log1p(-np.minimum(np.column_stack(defaulted), 1 - 1e-15))


def _risk_neutral_pd(survival: Floats, grade: Ints, times: Floats, premium: Floats) -> Floats:
    year = times.astype(np.int64)
    part = times - year
    real_world = -np.expm1((1 - part) * survival[grade, year] + part * survival[grade, year + 1])
    neutral: Floats = ndtr(ndtri(real_world) + premium * np.sqrt(times))
    return neutral
