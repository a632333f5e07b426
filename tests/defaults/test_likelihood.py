"""Each way of integrating the factors out, against brute force."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from obligor.lib.credit.counts import nodes_for, poisson_total
from obligor.lib.defaults.estimation import Objective
from obligor.lib.defaults.forecast import RateForecast
from obligor.lib.defaults.likelihood import Panel, Parameters, integrate


def random_case(seed, factors, persistence, level=0.5, periods=6):
    rng = np.random.default_rng(seed)
    exposure = rng.uniform(0.5, 2, (periods, 4)) * (rng.random((periods, 4)) > 0.15)
    covariates = rng.standard_normal((periods, 1))
    truth = Parameters(
        level + rng.normal(0, 0.5, 4),
        rng.uniform(-0.4, 0.9, (4, factors)),
        np.array([0.3]),
        np.full(factors, persistence),
    )
    means = exposure * np.exp(truth.log_rates(covariates, rng.standard_normal((periods, factors))))
    return Panel(1.0 * rng.poisson(means), exposure, covariates), truth


def heights(panel, parameters, nodes):
    """(periods, nodes): each period's likelihood at each value of the factors."""
    base = parameters.intercepts + panel.covariates @ parameters.coefficients[:, None]
    means = panel.exposure[:, None] * np.exp(base[:, None] + nodes @ parameters.loadings.T)
    return stats.poisson.pmf(panel.defaults[:, None], means).prod(axis=2)


def plain_filter(panel, parameters):
    """The log-likelihood, and next period's factor, on one dense fixed grid."""
    grid, persistence = np.linspace(-8, 8, 641), parameters.autocorrelation[0]
    kernel = stats.norm.pdf(grid, persistence * grid[:, None], np.sqrt(1 - persistence**2)) / 40
    law, loglik = stats.norm.pdf(grid) / 40, 0.0
    for height in heights(panel, parameters, grid[:, None]):
        loglik += np.log(law @ height)
        law = law * height / (law @ height) @ kernel
    return loglik, grid, law


@given(st.integers(0, 10_000), st.floats(-0.9, 0.98), st.floats(-2, 3))
def test_the_adaptive_grid_agrees_with_a_dense_fixed_one(seed, persistence, level):
    panel, parameters = random_case(seed, 1, persistence, level)
    assert integrate(panel, parameters, True).loglik == pytest.approx(
        plain_filter(panel, parameters)[0], abs=1e-5
    )


@pytest.mark.parametrize(("factors", "tolerance"), [(1, 1e-7), (2, 1e-4), (3, 0.1)])
def test_independent_factors_agree_with_a_plain_sum(factors, tolerance):
    panel, parameters = random_case(1, factors, 0.0)
    axis = np.linspace(-6, 6, (241, 61, 31)[factors - 1])
    nodes = np.stack(np.meshgrid(*[axis] * factors), axis=-1).reshape(-1, factors)
    weights = stats.norm.pdf(nodes).prod(axis=1) * (axis[1] - axis[0]) ** factors
    exact = np.log(heights(panel, parameters, nodes) @ weights).sum()
    assert integrate(panel, parameters, False).loglik == pytest.approx(exact, abs=tolerance)


@pytest.mark.parametrize(("factors", "dynamic"), [(1, False), (2, False), (3, False), (1, True), (2, True)])
def test_the_gradient_is_the_slope_of_the_likelihood(factors, dynamic):
    panel, parameters = random_case(2, factors, 0.7 * dynamic, periods=12)
    objective = Objective(panel, factors, dynamic)
    point = objective.pack(parameters)
    slopes = [(objective(point + h)[0] - objective(point - h)[0]) / 2e-3 for h in 1e-3 * np.eye(len(point))]
    assert_allclose(objective(point)[1], slopes, atol=2e-3)


def total_of(forecast):
    def total(normals):
        return np.exp(forecast.log_rates(normals)).sum(axis=1)

    nodes, weights = nodes_for(total, forecast.loadings.shape[1])
    return poisson_total(total(nodes), weights)


def test_the_forecast_is_the_filtered_factor_carried_forward():
    panel, parameters = random_case(5, 1, 0.9)
    _, grid, law = plain_filter(panel, parameters)
    means = np.exp(parameters.intercepts + 0.3 * 0.5 + grid[:, None] * parameters.loadings[:, 0]).sum(axis=1)
    forecast = RateForecast.after(parameters, integrate(panel, parameters, True), np.array([0.5]))
    forecast = total_of(forecast)
    assert_allclose(forecast.weights, stats.poisson.pmf(forecast.losses[:, None], means) @ law, atol=5e-5)


@pytest.mark.parametrize("loadings", [(0.6, 0), (0.4, -0.4), (0.6, 0, 0), (0, 0, -0.6), (0.35, 0.35, 0.35)])
def test_the_quantiles_of_a_large_total_are_lognormal_in_any_direction(loadings):
    parameters = Parameters(np.array([11.0]), np.array([loadings]), np.zeros(0), np.zeros(len(loadings)))
    posterior = integrate(Panel(np.zeros((1, 1)), np.zeros((1, 1)), np.zeros((1, 0))), parameters, False)
    law = total_of(RateForecast.after(parameters, posterior, np.zeros(0)))
    levels = 0.9, 0.98, 0.99, 0.999
    expected = stats.lognorm.ppf(levels, np.linalg.norm(loadings), scale=np.exp(11))
    assert_allclose([law.var(level) for level in levels], expected, rtol=0.005)
