import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from obligor.lib.valuation.collateral import expected_lgd, lognormal_lgd, simulate_returns
from obligor.schemas.settings.valuation import CollateralSettings


@pytest.mark.parametrize("last_return", [-0.1, 0.0, 0.1])
@pytest.mark.parametrize("drift", [0.0, 0.01])
def test_closed_form_matches_simulation_at_the_papers_points(last_return, drift):
    rng, paths = np.random.default_rng(1), 50_000
    log_return, log_price, prices = last_return, 0.0, []
    for _ in range(30):
        log_return = drift + 0.73 * log_return + 0.04 * rng.standard_normal(paths)
        log_price = log_price + log_return
        prices.append(np.exp(log_price))
    for ltv in (0.8, 1, 1.5, 2):
        lgd = np.maximum(1 - np.array(prices) / ltv, 0)
        formula = expected_lgd(CollateralSettings(last_return=last_return, drift=drift), ltv, 30)
        assert (np.abs(formula - lgd.mean(axis=1)) <= 4 * lgd.std(axis=1) / np.sqrt(paths) + 1e-5).all()


def test_collateral_falls_with_the_cycle_at_the_given_correlation():
    adverse, own = np.random.default_rng(2).standard_normal((2, 100_000, 1))
    returns = simulate_returns(CollateralSettings(correlation=0.6, last_return=0.1), adverse, own)[:, 0]
    assert np.corrcoef(returns, adverse[:, 0])[0, 1] == pytest.approx(-0.6, abs=0.01)
    assert (returns.mean(), returns.std()) == pytest.approx((0.073, 0.04), abs=5e-4)


@given(st.floats(-50, 50), st.floats(0, 5000))
def test_expected_lgd_is_a_fraction_that_falls_with_cover(log_cover, variance):
    assert (
        0
        <= lognormal_lgd(log_cover + 0.1, variance)
        <= lognormal_lgd(log_cover, variance) + 1e-12
        <= 1 + 1e-9
    )
    assert lognormal_lgd(log_cover, 0.0) == pytest.approx(max(1 - np.exp(log_cover), 0), abs=1e-12)
