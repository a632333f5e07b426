import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from obligor import measure_concentration
from obligor.lib.concentration.bonds import Bonds, discount_curve, value_bonds
from obligor.lib.concentration.transitions import sovereign_matrix
from obligor.lib.credit.distribution import LossDistribution
from obligor.lib.credit.matrices import read_transition_matrix
from obligor.schemas.settings.concentration import LossModel

MATRIX, RATE = sovereign_matrix(), 0.04


def as_printed(grade, coupon, years, lgd, rho):
    """Equations (2.8) to (2.10) term by term, for yearly coupons: today, by grade, and the claim."""

    def neutral(start, time):
        pd = np.linalg.matrix_power(MATRIX.square, time)[start, -1]
        return stats.norm.cdf(stats.norm.ppf(pd) + 0.4 * np.sqrt(time * rho))

    def forward(time):
        coupons = sum(coupon * np.exp(-RATE * (t - time)) for t in range(max(time, 1), years + 1))
        return coupons + np.exp(-RATE * (years - time))

    def value(start, time):
        return forward(time) - lgd * sum(
            np.exp(-RATE * (t - time))
            * (neutral(start, t - time) - neutral(start, t - 1 - time))
            * forward(t)
            for t in range(time + 1, years + 1)
        )

    return value(grade, 0), value(np.arange(17), 1) + np.zeros(17), forward(1)


def one_bond(*terms, **model):
    return value_bonds(Bonds(*(np.array([term]) for term in terms)), MATRIX.probabilities, LossModel(**model))


@given(st.integers(0, 16), st.floats(0, 0.1), st.integers(1, 8), st.floats(0, 1), st.floats(0, 0.7))
def test_values_are_those_of_the_papers_sums(grade, coupon, years, lgd, rho):
    today, later, claim = as_printed(grade, coupon, years, lgd, rho)
    values = one_bond(grade, coupon, float(years), lgd, rho, coupons_per_year=1)
    assert values.today[0] == pytest.approx(today)
    assert values.horizon[0] * np.exp(RATE) == pytest.approx([*later, (1 - lgd) * claim])
    assert values.claim[0] * np.exp(RATE) == pytest.approx(claim)


def test_coupons_before_the_horizon_are_kept_in_default():
    values = one_bond(14, 0.06, 1.75, 1.0, 0.2, rate=0.0)
    assert values.horizon[0, -1] == pytest.approx(0.06)  # at 0.25 and 0.75
    assert values.claim[0] == pytest.approx(1.06)


def test_the_svensson_curve_is_the_mean_of_its_forward_rates():
    times = np.linspace(0, 7, 7001)
    forward = 3 - np.exp(-times / 2) + 2 * times / 2 * np.exp(-times / 2) + 4 * times / 9 * np.exp(-times / 9)
    found = discount_curve(LossModel(svensson=(3, -1, 2, 4, 2, 9)))(np.array([0.0, 7.0]))
    assert found == pytest.approx([1, np.exp(-np.trapezoid(forward, times) / 100)])


def test_the_whole_market_model_matches_plain_simulation_of_asset_returns(book):
    grades, shares, years, coupons = (
        [9, 12, 14, 16],
        [0.4, 0.3, 0.2, 0.1],
        [7, 3, 5, 2],
        [0.03, 0.05, 0.08, 0.1],
    )
    rng, size, rho, lgd = np.random.default_rng(1), 400_000, 0.3, 0.45
    factor, loss = rng.standard_normal(size), np.zeros(size)
    for grade, share, maturity, coupon in zip(grades, shares, years, coupons, strict=True):
        today, later, claim = as_printed(grade, coupon, maturity, lgd, rho)
        row, values = MATRIX.probabilities[grade, ::-1], np.append((1 - lgd) * claim, later[::-1])
        returns = np.sqrt(rho) * factor + np.sqrt(1 - rho) * rng.standard_normal(size)
        state = np.searchsorted(stats.norm.ppf(np.minimum(row.cumsum()[:-1], 1)), returns)
        value = np.where(state == 0, (1 - rng.beta(1.35, 1.65, size)) * claim, values[state])
        loss += share * np.exp(-RATE) * (row @ values - value) / today
    law = LossDistribution.from_samples(loss)

    ratings = [MATRIX.grades[grade] for grade in grades]
    loans = book(shares, rating=ratings, maturity=years, coupon=coupons, loading=[rho**0.5] * 4)
    result = measure_concentration(loans, model="mtm", level=0.99, lgd=lgd, coupons_per_year=1, what_if=0)
    assert abs(result.var - law.var(0.99)) < 3 * law.var_se(0.99) < 0.004
    assert abs(result.es - law.es(0.99)) < 3 * law.es_se(0.99)


def test_the_built_in_matrix_is_the_published_one(shared_data):
    published = read_transition_matrix(shared_data / "ratings" / "sp_sovereign_matrix_pct.csv")
    assert MATRIX.grades == published.grades
    assert MATRIX.probabilities == pytest.approx(published.probabilities, abs=1e-4)
