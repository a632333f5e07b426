"""The posterior predictive of both kinds of fit, against closed forms and brute force."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from generated_histories import generate_history
from scipy import stats
from scipy.special import ndtr, ndtri, softmax

import obligor
from obligor.lib.credit.counts import binomial_total, cohort_total
from obligor.lib.credit.history import DefaultHistory
from obligor.lib.migration.generate import example_model
from obligor.lib.migration.history import MigrationHistory
from obligor.lib.migration.pooled import cohort_estimate
from obligor.lib.numerics.quadrature import normal_nodes
from obligor.lib.numerics.statespace import Autoregression

HUGE = 1e8  # obligors, among whom the factor is as good as observed


def history_of(pd, obligors):
    pd = pd.reshape(len(pd), -1)
    sizes, names = np.ones_like(pd) * obligors, tuple("ABCDEFGHIJKLMNOP"[: pd.shape[1]])
    return DefaultHistory(2000 + np.arange(len(pd)), "year", names, np.round(pd * sizes), sizes)


def probit_var(result, level):
    return ndtri(result.model.total_defaults(np.array([HUGE])).var(level) / HUGE)


def test_with_large_counts_both_predictive_laws_are_students():
    noise = np.random.default_rng(1).standard_normal(15)
    score = noise.mean() + noise.std(ddof=1) * np.sqrt(1 + 1 / 15) * stats.t.ppf(0.999, 14)
    counts = replace(history_of(np.exp(-7 + 0.3 * noise), HUGE), obligors=None)
    poisson = obligor.PoissonFactorModel(uncertainty=True).fit(counts).forecast()
    assert (np.log(poisson.var(0.999) / HUGE) + 7) / 0.3 == pytest.approx(score, rel=0.01)

    history = history_of(ndtr(-2.5 + 0.15 * noise), HUGE)
    result = obligor.calibrate(history, dynamics="iid", method="laplace", uncertainty=True)
    assert (probit_var(result, 0.999) + 2.5) / 0.15 == pytest.approx(score, rel=0.01)
    variances = 0.15**2 * 14 * noise.var(ddof=1) / stats.chi2.ppf([0.975, 0.025], 14)
    assert result.summary()["asset_correlation_interval"][0] == pytest.approx(
        variances / (1 + variances), 0.02
    )


@pytest.mark.parametrize("gap", [0, 2])
def test_a_persistent_factor_has_the_predictive_law_of_brute_force(gap):
    path = (
        0.15
        * Autoregression.stationary(0.6).simulate(np.random.default_rng(5).standard_normal((20, 1)))[:, 0]
    )
    level, rho, sd = np.meshgrid(
        np.linspace(-1, 1, 161), np.linspace(-0.98, 0.98, 50), np.geomspace(0.04, 0.5, 40), indexing="ij"
    )
    shocks = sum((b - level - rho * (a - level)) ** 2 for a, b in pairwise(path))
    squares = shocks + (1 - rho**2) * (path[0] - level) ** 2
    weights = softmax(np.log(1 - rho**2) / 2 - 20 * np.log(sd) - squares / (2 * sd**2))
    mean = level + rho ** (gap + 1) * (path[-1] - level)
    spread = sd * np.sqrt((1 - rho ** (2 * gap + 2)) / (1 - rho**2))

    history = history_of(ndtr(-2.5 + path), HUGE)
    result = obligor.calibrate(history, method="laplace", uncertainty=True, as_of=f"{2019 + gap}-12-31")
    for q in (0.5, 0.99, 0.999):
        beyond = (weights * ndtr((mean - probit_var(result, q) - 2.5) / spread)).sum()
        assert beyond == pytest.approx(1 - q, rel=0.15)


def test_a_covariates_effect_is_as_uncertain_as_in_a_regression():
    rng = np.random.default_rng(2)
    series = np.append(rng.standard_normal(15), 3.0)
    signals = -2.5 + 0.2 * series[:-1] + 0.1 * rng.standard_normal(15)
    design, ahead = np.column_stack([np.ones(15), series[:-1]]), np.array([1, 3.0])
    effects, (squares,), *_ = np.linalg.lstsq(design, signals)
    spread = np.sqrt(squares / 13 * (1 + ahead @ np.linalg.solve(design.T @ design, ahead)))
    growth = pl.DataFrame({"period": 1999 + np.arange(16), "growth": series})
    history = history_of(ndtr(signals), HUGE)
    result = obligor.calibrate(history, growth, dynamics="iid", method="laplace", uncertainty=True)
    assert probit_var(result, 0.99) == pytest.approx(
        ahead @ effects + spread * stats.t.ppf(0.99, 13), abs=0.01
    )
    figures = result.summary()
    assert figures["total_asset_correlation"][0] == pytest.approx(
        signals.var() / (1 + signals.var()), rel=0.01
    )
    assert figures["asset_correlation"][0] < 0.4 * figures["total_asset_correlation"][0]


def test_a_segment_with_few_defaults_has_an_error_of_its_own():
    pd = np.exp(0.3 * np.random.default_rng(3).standard_normal((20, 1))) * [4e-4, 0.02]
    fit = obligor.PoissonFactorModel(uncertainty=True).fit(history_of(pd, np.array([2000, 1e6])))
    normals = np.random.default_rng(1).standard_normal((50_000, len(fit.factor_names))) * [0, 0, 1, 1]
    sparse, ample = fit.log_rates(normals).std(axis=0)
    assert sparse == pytest.approx(fit.history.defaults[:, 0].sum() ** -0.5, rel=0.15) and ample < 0.001


def test_a_history_that_shows_no_cycle_may_still_have_one():
    history = history_of(np.full(10, 0.02), 200)
    result = obligor.calibrate(history, method="laplace", uncertainty=True)
    low, high = result.summary()["asset_correlation_interval"][0]
    assert low <= result.summary()["asset_correlation"][0] < 1e-4 and 0.02 < high < 0.4
    gap, fit = result.summary()["uncertainty"], obligor.PoissonFactorModel().fit(history)
    assert gap["var_with_uncertainty"]["0.999"] > 1.3 * gap["var_at_estimates"]["0.999"]
    assert fit.with_uncertainty(True).forecast().var(0.999) > 1.3 * fit.forecast().var(0.999)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "factors"), [("two-factor", 1), ("logit", 2)])
def test_a_long_history_leaves_the_estimates_law(model, factors):
    truth = example_model()
    counts = truth.simulate(np.full(7, 3000), 150, np.random.default_rng(1))[0]
    history = MigrationHistory(1870 + np.arange(150), "year", truth.grades, counts)
    forecast = obligor.calibrate(
        history, model=model, factors=factors, method="laplace", uncertainty=True
    ).model
    plain, sizes = forecast.with_uncertainty(False), np.full(7, 3000.0)
    assert 1 < forecast.total_defaults(sizes).var(0.999) / plain.total_defaults(sizes).var(0.999) < 1.07
    assert forecast.expected_matrix() == pytest.approx(plain.expected_matrix(), rel=0.08, abs=2e-5)


def test_many_segments_share_a_few_draws():
    history, _ = generate_history(np.full(16, -4.0), np.full(16, 0.5), 20, obligors=300)
    fit = obligor.PoissonFactorModel(uncertainty=True).fit(history)
    assert fit.parameter_draws == 13
    intercepts, loadings, _ = fit.as_mixture()
    stored = np.exp(intercepts + loadings[..., 0] ** 2 / 2).sum(axis=1).mean() * 300
    assert stored == pytest.approx(fit.forecast().mean, rel=0.04)


def test_one_matched_binomial_is_as_good_as_the_convolution():
    nodes, weights = normal_nodes(1)
    pd, sizes = ndtr(np.array([-3, -1.7, -0.8]) + 0.25 * nodes), np.array([2000.0, 900, 90])
    exact = binomial_total(pd[::8], sizes, weights[::8] / weights[::8].sum())
    found = cohort_total(pd[::8], sizes, weights[::8] / weights[::8].sum())
    counts = np.arange(0, 300, 20)
    assert found.exceedance(counts) == pytest.approx(1 - exact.cumsum()[counts], rel=0.003)


def test_the_cohort_interval_covers_the_long_run_pd_under_a_persistent_cycle():
    rng, cycle = np.random.default_rng(1), Autoregression.stationary(0.5)
    pd = ndtr(ndtri(0.05) * np.hypot(1, 0.3) + 0.3 * cycle.simulate(rng.standard_normal((400, 20, 1))))
    defaults = rng.binomial(2000, pd)
    found = [cohort_estimate(np.stack([2000.0 - each, each], axis=-1)) for each in defaults]
    assert 0.9 < np.mean([each.lower[0, 1] < 0.05 < each.upper[0, 1] for each in found]) < 0.99


@pytest.mark.parametrize("with_covariate", [False, True])
def test_few_defaults_leave_todays_factor_unsure_in_the_forecast(with_covariate):
    rng = np.random.default_rng(2)
    path = Autoregression.stationary(0.9).simulate(rng.standard_normal((190, 1)))
    history = history_of(rng.binomial(100, ndtr(-2.1 + 0.3 * path)) / 100, 100)
    growth = pl.DataFrame({"period": 1999 + np.arange(191), "growth": rng.standard_normal(191)})
    result = obligor.calibrate(history, growth if with_covariate else None, method="laplace")
    fit, forecast = result.fit, result.model
    persistence, unsure = fit.model.autocorrelation[0], fit.cycle_covariance[-1, 0, 0]
    spread = fit.loadings[0] * np.sqrt(1 - persistence**2 * (1 - unsure))
    assert spread > 1.3 * fit.loadings[0] * np.sqrt(1 - persistence**2)
    for model, error in ((forecast, 1e-6), (forecast.with_uncertainty(True), 0.1)):
        calm, bad = ndtri(model.conditional_pd(np.eye(2, len(model.factor_names), -1))[:, 0])
        assert bad - calm == pytest.approx(spread, rel=error)
