import numpy as np
import pytest
from scipy.special import log_ndtr, log_softmax

from obligor.lib.migration.kernels import Signals, _add_logit, _add_one_factor, _resample


@pytest.mark.parametrize("spread", [0.01, 1.0, 6.0])
@pytest.mark.parametrize("counts", [(500.0, 0.0), (1e6, 2e4)])
def test_the_interpolated_likelihood_is_the_plain_one(spread, counts):
    rows = np.array([0, 2]), np.array([0])
    signals = Signals(np.array([[counts]]), np.array([[np.inf, -2.0]]), np.full((2, 1), 0.6), *rows)
    cloud, logs = np.random.default_rng(1).normal(0, spread, 500), np.zeros(500)
    _add_one_factor(signals, 0, 0, 0.3, cloud, logs)
    signal = -2.0 + 0.6 * (0.3 + cloud)
    assert logs == pytest.approx(counts[0] * log_ndtr(-signal) + counts[1] * log_ndtr(signal), abs=1e-5)


@pytest.mark.parametrize("uniform", [1e-9, 0.4, 1 - 1e-9])
def test_resampling_is_systematic(uniform):
    weights = np.random.default_rng(2).exponential(size=200) ** 3
    logs, parents = np.log(weights) - 5000, np.zeros(200, dtype=np.int64)
    logs[[0, 7, -1]], weights[[0, 7, -1]] = -np.inf, 0
    assert _resample(logs, uniform, parents) == pytest.approx(np.log(weights.mean()) - 5000, abs=1e-9)
    ranks = (np.arange(1, 201) - uniform) / 200
    assert parents.tolist() == np.searchsorted(weights.cumsum() / weights.sum(), ranks).tolist()


@pytest.mark.parametrize("value", [-np.inf, np.inf, np.nan])
def test_particles_without_a_usable_weight_give_no_likelihood(value):
    parents = np.full(4, 99)
    assert np.isnan(_resample(np.full(4, value), 0.5, parents))
    assert not parents.any()


@pytest.mark.parametrize("factors", [1, 3])
@pytest.mark.parametrize("spread", [0.1, 3.0])
def test_the_particles_logit_likelihood_is_the_softmaxs(factors, spread):
    rng = np.random.default_rng(factors)
    counts = np.array([900.0, 40, 0, 0, 0, 25, 300, 2])
    offsets = np.array([0.0, -3, -9, 0, -1, -2, 0, -5])
    loadings = rng.normal(0, 0.7, (8, factors)) * (offsets != 0)[:, None]
    signals = Signals(counts[None, None], offsets[None], loadings, np.array([0, 3, 5, 8]), np.empty(0, int))
    mode, cloud = rng.normal(size=factors), rng.normal(0, spread, (factors, 501))
    rows = np.split(offsets[:, None] + loadings @ (mode[:, None] + cloud), [3, 5])
    expected = counts @ np.vstack([log_softmax(row, axis=0) for row in rows])

    logs = np.zeros(501)
    _add_logit(signals, 0, mode, cloud, logs)
    np.testing.assert_allclose(logs, expected, rtol=1e-11)
    if factors == 1:
        logs = np.zeros(501)
        _add_one_factor(signals, 0, 0, mode[0], cloud[0], logs)
        np.testing.assert_allclose(logs, expected, atol=1e-5)
