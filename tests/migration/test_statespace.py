import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from obligor.lib.numerics.statespace import Autoregression, Expansion, kalman_smoother, laplace_mode


def random_dynamics(rng, factors):
    roots = rng.normal(size=(2, factors, factors + 2))
    return Autoregression(0.4 * rng.normal(size=(factors, factors)), *(root @ root.T for root in roots))


def dense_covariance(dynamics, periods):
    size = periods * dynamics.factors
    responses = dynamics.simulate(np.eye(size).reshape(size, periods, -1)).reshape(size, size)
    return responses.T @ responses


@given(seed=st.integers(0, 10_000), factors=st.integers(1, 2), periods=st.integers(1, 7))
def test_smoother_equals_a_dense_solve_with_singular_information(seed, factors, periods):
    rng = np.random.default_rng(seed)
    dynamics = random_dynamics(rng, factors)
    rank_one = rng.normal(size=(2, periods, factors, 1)) * (rng.random((2, periods, 1, 1)) < 0.7)
    information, shift = rank_one @ rank_one.swapaxes(2, 3), rng.normal(size=(2, periods, factors))
    found = kalman_smoother(dynamics, shift, information)
    for path in range(2):
        precision = np.linalg.inv(dense_covariance(dynamics, periods)) + block_diag(*information[path])
        blocks = np.linalg.inv(precision).reshape(periods, factors, periods, factors)
        t = np.arange(periods)
        assert found.mean[path].ravel() == pytest.approx(np.linalg.solve(precision, shift[path].ravel()))
        assert found.covariance[path] == pytest.approx(blocks[t, :, t])
        assert found.lag_covariance[path] == pytest.approx(blocks[t[:-1], :, t[1:]])
        assert found.log_determinant[path] == pytest.approx(np.linalg.slogdet(precision)[1])


def test_laplace_is_exact_for_gaussian_observations():
    rng = np.random.default_rng(1)
    dynamics, periods = random_dynamics(rng, 2), 6
    observed, first = rng.normal(size=(3, periods, 2)), rng.normal(size=(3, 2))

    def expand(paths):
        value = -(((observed - paths) ** 2 + np.log(2 * np.pi)) / 2).sum(axis=(1, 2))
        return Expansion(value, observed - paths, np.tile(np.eye(2), (3, periods, 1, 1)))

    found = laplace_mode(dynamics, expand, np.zeros_like(observed), first)
    law = multivariate_normal(cov=dense_covariance(dynamics, periods) + np.eye(2 * periods))
    means = np.stack([first @ np.linalg.matrix_power(dynamics.transition, t).T for t in range(periods)], 1)
    assert found.converged.all()
    assert found.loglik == pytest.approx(law.logpdf((observed - means).reshape(3, -1)))


def test_damping_reaches_a_mode_that_full_newton_steps_overshoot():
    def expand(paths):  # one Poisson count of 5,000 with a log link
        return Expansion(
            (5000 * paths - np.exp(paths)).sum(axis=(1, 2)), 5000 - np.exp(paths), np.exp(paths)[..., None]
        )

    with np.errstate(over="ignore"):
        found = laplace_mode(Autoregression.stationary(0.0), expand, np.zeros((1, 1, 1)))
    assert np.exp(found.mode) + found.mode == pytest.approx(5000)


def test_stationary_factors_keep_unit_variance():
    dynamics = Autoregression.stationary([0.7, -0.3], np.array([[1, 0.4], [0.4, 1]]))
    assert np.diag(dense_covariance(dynamics, 5)) == pytest.approx(1)
