from dataclasses import replace

import numpy as np
import pytest

from obligor.lib.migration.likelihood import LaplaceLikelihood
from obligor.lib.migration.logit import LogitParameters
from obligor.lib.migration.models import ProbitModel
from obligor.lib.migration.particle import ParticleFilter
from obligor.lib.migration.probit import ProbitParameters
from obligor.lib.migration.surface import gaussian_process
from obligor.lib.numerics.statespace import Autoregression
from obligor.schemas.settings.calibrate import CalibrateSettings


def problem(name, counts, series=0, **choices):
    """Parameters, a vector off the maximum, and the model that it stands for."""
    rng = np.random.default_rng(0)
    macro, settings = rng.normal(size=(len(counts), series)), CalibrateSettings(model=name, **choices)
    if name == "logit":
        parameters = LogitParameters(counts, macro, settings)
    else:
        parts = ("default", "migration")[: 1 + (name == "two-factor")]
        parameters = ProbitParameters(counts, macro, parts, settings)
    vector = parameters.start() + rng.normal(0, 0.05, parameters.size)
    model = parameters.model(("A", "B", "C"), parameters.coefficients(vector), parameters.dynamics(vector))
    return parameters, vector, model


def test_laplace_is_nearly_exact_with_many_defaults(grid_filter):
    truth = ProbitModel.from_averages(("A", "B", "C"), [0.01, 0.04, 0.1], 0.3, Autoregression.stationary(0.7))
    counts = truth.simulate([100_000, 10_000, 5_000], 60, np.random.default_rng(1))[0]
    parameters, vector, model = problem("default-only", counts)
    exact = grid_filter(model, counts, 801)[0]
    assert LaplaceLikelihood(parameters)(vector)[0] == pytest.approx(exact, abs=0.01)
    assert model.smooth(counts[None]).loglik[0] == pytest.approx(exact, abs=0.01)


def test_the_filter_mends_laplace_with_few_defaults(grid_filter, low_default):
    parameters, vector, model = problem("default-only", low_default[1])
    exact, last = grid_filter(model, low_default[1])
    laplace = LaplaceLikelihood(parameters)
    correction, error = ParticleFilter(parameters, 1000, seed=1).laplace_error(vector)
    assert exact - laplace(vector)[0] > 0.5
    assert error < 0.03
    assert laplace(vector)[0] + correction == pytest.approx(exact, abs=4 * error)
    assert laplace.posterior(vector)[0][-1] == pytest.approx(last, abs=0.01)


@pytest.mark.parametrize(("name", "factors"), [("two-factor", 1), ("logit", 1), ("logit", 2)])
def test_both_likelihoods_of_migrations_with_a_macro_factor(grid_filter, two_factor, name, factors):
    counts = two_factor.simulate([60, 40, 30], 16, np.random.default_rng(2))[0]
    counts[5], counts[:, 0, 1] = 0, 0  # a missing period, and a move that never happens
    parameters, vector, model = problem(name, counts, series=1, factors=factors)
    exact = grid_filter(model, counts, 45, parameters.macro)[0]
    laplace = LaplaceLikelihood(parameters)(vector)[0]
    assert laplace == pytest.approx(exact, abs=0.15)
    assert laplace + ParticleFilter(parameters, 4000, 1).laplace_error(vector)[0] == pytest.approx(
        exact, abs=0.005
    )


@pytest.mark.parametrize("thresholds", ["estimated", "matched"])
@pytest.mark.parametrize(
    ("name", "factors", "dynamics"),
    [("default-only", 1, "iid"), ("two-factor", 1, "ar1"), ("logit", 2, "ar1"), ("logit", 2, "iid")],
)
def test_the_gradient_equals_differences(two_factor, name, factors, dynamics, thresholds):
    counts = two_factor.simulate([200, 100, 50], 25, np.random.default_rng(3))[0]
    parameters, vector, _ = problem(
        name, counts, 2, factors=factors, dynamics=dynamics, thresholds=thresholds
    )
    likelihood = LaplaceLikelihood(parameters)
    steps = 1e-4 * np.eye(len(vector))
    differences = [(likelihood(vector + step)[0] - likelihood(vector - step)[0]) / 2e-4 for step in steps]
    assert likelihood(vector)[1] == pytest.approx(differences, abs=2e-3, rel=1e-4)


def test_a_batch_of_histories_is_smoothed_as_each_alone(two_factor):
    counts = two_factor.simulate([500, 300, 200], 12, np.random.default_rng(4))[0]
    model = problem("logit", counts, factors=2)[2]
    paths, first = counts.reshape(6, 2, 3, 4) / 3, (np.array([0.5, -1.0]), np.diag([0.3, 0.6]))
    together = model.smooth(paths, *first)
    assert together.converged.all()
    for path, mode in zip(paths, together.mode, strict=True):
        assert model.smooth(path[None], *first).mode[0] == pytest.approx(mode, abs=1e-6)


def test_smoothing_recovers_the_factors_of_exact_rates(two_factor):
    factors = np.array([[[1.0, -0.5], [-2.0, 0.3]]])
    assert two_factor.smooth(1e8 * two_factor.matrices(factors), tolerance=1e-9).mode == pytest.approx(
        factors, abs=1e-4
    )


def test_a_zero_loading_leaves_the_binomial_likelihood(low_default):
    from scipy.stats import binom

    model, counts = replace(low_default[0], loadings=np.zeros(1)), low_default[1]
    expected = binom.logpmf(counts[..., 1], counts.sum(axis=2), model.pd(np.zeros(1))).sum()
    assert model.smooth(counts[None]).loglik[0] == pytest.approx(expected)


def test_the_gaussian_process_sees_through_noise():
    rng = np.random.default_rng(5)
    grid = rng.uniform(-1, 1, (300, 2)) * [0.1, 3]
    predict = gaussian_process(grid, 4 * grid[:, 0] - 0.05 * grid[:, 1] ** 2 + rng.normal(0, 0.03, 300))
    value, slope = predict(np.array([0.02, 1.0]))
    assert value == pytest.approx(0.03, abs=0.015)
    assert slope == pytest.approx([4, -0.1], rel=0.1)
