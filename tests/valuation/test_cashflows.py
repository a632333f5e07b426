from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from obligor.lib.credit.cashflows import SCHEDULES, DiscountCurve
from obligor.lib.valuation.cashflows import Loans, cash_flows


def loan(life, rate, schedule):
    terms = (0, 0, 1000.0, life, rate, SCHEDULES.index(schedule), 0.0, np.nan)
    return Loans(*(np.array([term, term]) for term in terms))


@pytest.mark.parametrize(
    ("schedule", "balances", "payments"),
    [
        ("bullet", [1000, 1000, 1000], [100, 100, 1100]),
        ("linear", [1000, 666.667, 333.333], [433.333, 400, 366.667]),
        ("annuity", [1000, 697.885, 365.559], [402.115] * 3),
    ],
)
def test_schedules_by_hand(schedule, balances, payments):
    flows = cash_flows(loan(3.0, 0.1, schedule), 0.0, 1)
    assert flows.owed == pytest.approx(balances * 2, abs=1e-3)
    assert flows.promised[3:] == pytest.approx(np.cumsum(payments[::-1])[::-1], abs=2e-3)
    assert np.exp(flows.log_cover) * flows.owed == pytest.approx(1000)


@given(st.integers(1, 120), st.floats(0, 0.3), st.sampled_from(SCHEDULES), st.sampled_from([1, 4, 12]))
def test_a_loan_discounted_at_its_coupon_is_worth_its_balance(life, rate, schedule, per_year):
    rate /= per_year * 3
    flows = cash_flows(loan(float(life), rate, schedule), (1 + rate) ** per_year - 1, per_year)
    assert flows.promised == pytest.approx(flows.owed * flows.discount * (1 + rate), rel=1e-7)


def test_a_loans_value_does_not_depend_on_the_loan_before_it():
    loans = replace(loan(2.0, 0.1, "bullet"), life=np.array([100.0, 2.0]))
    flows = cash_flows(loans, -0.4, 1)  # which makes the first loan worth 1e25
    assert flows.promised[100:] == pytest.approx([100 / 0.6 + 1100 / 0.36, 1100 / 0.36], rel=1e-12)


def test_a_short_last_period_pays_part_of_a_coupon():
    flows = cash_flows(loan(1.25, 0.08, "bullet"), 0.05, 1)
    assert flows.promised[0] == pytest.approx(80 / 1.05 + 1020 / 1.05**1.25)


def test_zero_rates_are_interpolated_and_then_flat():
    found = DiscountCurve([0.01, 0.03])(np.array([0.5, 1.5, 10]))
    assert found == pytest.approx([1.01**-0.5, 1.02**-1.5, 1.03**-10])
