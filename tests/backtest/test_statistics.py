"""Each statistic against brute force, a general solver or a published table."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats
from scipy.optimize import linprog, minimize

from obligor.lib.backtest import clustering, coverage, shortfall
from obligor.lib.backtest.lines import quantile_lines, shortfall_lines
from obligor.lib.backtest.null import TAIL_SHAPES, ResidualNull
from obligor.lib.backtest.sample import Sample
from obligor.lib.credit.counts import binomial_total, poisson_total
from obligor.lib.numerics.bandwidth import sheather_jones


def hits_sample(hits, level=0.8, chances=None):
    chances = np.full(len(hits), round(1 - level, 15)) if chances is None else chances
    return Sample((), np.array(hits, dtype=float), np.full(len(hits), 0.5), level, chances)


def normal_sample(periods, seed, level=0.9):
    rng = np.random.default_rng(seed)
    sd, quantile = rng.uniform(1, 3, periods), stats.norm.ppf(level)
    es = sd * stats.norm.pdf(quantile) / (1 - level)
    return Sample(
        (), sd * rng.standard_normal(periods), sd * quantile, level, np.full(periods, 1 - level), es, sd
    )


def plain_ratios(paths, chance):
    def fitted(hits, among):
        share = (hits & among).sum(axis=1, keepdims=True) / np.maximum(among.sum(axis=1, keepdims=True), 1)
        return np.log(np.where(among, np.where(hits, share, 1 - share), 1)).sum(axis=1)

    today, before, every = paths[:, 1:], paths[:, :-1], np.ones_like(paths)
    uc = 2 * (fitted(paths, every) - np.log(np.where(paths, chance, 1 - chance)).sum(axis=1))
    ind = 2 * (fitted(today, before) + fitted(today, ~before) - fitted(today, every[:, 1:]))
    return {"uc": uc, "ind": ind, "cc": uc + ind}


@given(st.integers(0, 511), st.booleans())
def test_exact_p_values_agree_with_listing_every_history(index, discrete):
    paths = np.array(list(product([False, True], repeat=9)))
    chances = np.linspace(0.05, 0.2, 9) if discrete else np.full(9, 0.2)
    probabilities = np.where(paths, chances, 1 - chances).prod(axis=1)
    outcomes = coverage.coverage_tests(hits_sample(paths[index], chances=chances))
    for name, ratios in plain_ratios(paths, chances.mean()).items():
        assert outcomes[name].p_value_exact == approx(probabilities[ratios >= ratios[index] - 1e-9].sum())
        assert outcomes[name].statistic == approx(plain_ratios(paths, 0.2)[name][index], abs=1e-9)


@pytest.mark.parametrize(
    ("breaches", "zone", "percent"),
    [(4, "green", 89.22), (5, "yellow", 95.88), (9, "yellow", 99.97), (10, "red", 99.99)],
)
def test_the_traffic_light_reproduces_the_basel_table(breaches, zone, percent):
    light = coverage.TrafficLight.of(hits_sample(np.arange(250) < breaches, level=0.99))
    assert (light.zone, round(100 * light.probability, 2)) == (zone, percent)


def test_dq_is_a_least_squares_regression_whatever_the_unit():
    sample = normal_sample(80, 1)
    hits = sample.breached - 0.1
    design = np.column_stack([np.ones(78), sample.var[2:], hits[1:-1], hits[:-2]])
    expected = ((design @ np.linalg.lstsq(design, hits[2:])[0]) ** 2).sum() / 0.09
    scaled = Sample((), 1e9 * sample.loss, 1e9 * sample.var, 0.9, sample.chances)
    assert (clustering.dq_test(scaled, 2).statistic, clustering.dq_test(scaled, 2).df) == (
        approx(expected),
        4,
    )


def test_the_duration_test_is_a_censored_weibull_fit():
    outcome = clustering.duration_test(hits_sample(np.isin(np.arange(1, 61), [7, 8, 10, 31, 32, 49])))
    gaps = stats.CensoredData([1, 2, 21, 1, 17], right=[7, 11])
    shape, _, scale = stats.weibull_min.fit(gaps, floc=0)
    laws = stats.weibull_min(shape, 0, scale), stats.expon(0, 60 / 5)
    best, null = (law.logpdf([1, 2, 21, 1, 17]).sum() + law.logsf([7, 11]).sum() for law in laws)
    assert [outcome.statistic, outcome.details["shape"]] == approx([2 * (best - null), shape], abs=1e-3)


@given(st.integers(0, 10_000), st.floats(0.5, 0.99), st.booleans())
def test_quantile_lines_reach_the_optimum_of_the_linear_programme(seed, level, tied):
    rng = np.random.default_rng(seed)
    x, y, weights = rng.standard_normal(30), 2 * rng.standard_normal(30), rng.uniform(0.5, 2, 30)
    x, y = (np.round(x), np.round(y)) if tied else (x, y)
    intercept, slope = quantile_lines(x, y[None], weights[None], level)[0]
    residuals = y - intercept - slope * x
    bounds = np.column_stack([(level - 1) * weights, level * weights])
    dual = linprog(-y, A_eq=[np.ones(30), x], b_eq=[0, 0], bounds=bounds)
    assert weights @ (residuals * (level - (residuals < 0))) == approx(-dual.fun, abs=1e-7)


def test_shortfall_lines_minimise_their_loss():
    rng = np.random.default_rng(1)
    x = rng.uniform(-1, 1, 60)
    targets = (3 + x) * rng.exponential(size=60)
    best = minimize(lambda b: (targets / (b[0] + b[1] * x) + np.log(b[0] + b[1] * x)).sum(), [3, 1]).x
    assert_allclose(shortfall_lines(x, targets[None])[0], best, atol=1e-3)


def test_mcneil_frey_is_a_t_test_of_the_exceedance_residuals():
    sample = normal_sample(200, 2)
    expected = stats.ttest_1samp((sample.loss - sample.es)[sample.breached], 0).statistic
    assert shortfall.mcneil_frey_statistics(sample, sample.loss[None])[0] == approx(expected)


def test_acerbi_szekely_is_centred_for_counts_too():
    law = poisson_total(np.array([2.0]), np.ones(1))
    var, es = np.array([law.var(0.9)]), np.array([law.es(0.9)])
    sample = Sample((), var, var, 0.9, law.exceedance(var), es)
    assert law.weights @ shortfall.acerbi_szekely_statistics(sample, law.losses[:, None]) == approx(
        0, abs=1e-9
    )


@pytest.mark.parametrize("shape", TAIL_SHAPES)
def test_bootstrapped_histories_have_the_forecast_var_and_es(shape):
    sample = normal_sample(40, 3)
    excess = ResidualNull(sample, shape).draw(20_000, np.random.default_rng(1)) - sample.var
    assert (excess > 0).mean() == approx(0.1, abs=0.002)
    assert (excess.clip(0) / 0.1 / (sample.es - sample.var)).mean() == approx(1, abs=0.03)


def test_the_bandwidth_of_normal_data_is_near_the_optimal_one():
    values = 3 * stats.norm.ppf((np.arange(5000) + 0.5) / 5000)
    assert sheather_jones(values) == approx(3 * 1.059 * 5000**-0.2, rel=0.04)


def test_laws_of_total_defaults_agree_with_direct_sums():
    weights, pds = np.array([0.7, 0.3]), np.array([[0.01, 0.2], [0.1, 0.5]])
    mixed = poisson_total(np.array([0.5, 40.0]), weights)
    assert_allclose(mixed.weights, stats.poisson.pmf(mixed.losses[:, None], [0.5, 40]) @ weights, atol=1e-11)
    parts = [
        np.convolve(stats.binom.pmf(range(301), 300, a), stats.binom.pmf(range(21), 20, b)) for a, b in pds
    ]
    found = binomial_total(pds, np.array([300.0, 20.0]), weights)
    assert_allclose(found, (weights @ parts)[: len(found)], atol=1e-11)
    huge = poisson_total(np.array([3e6]), np.ones(1))
    assert len(huge) <= 200_001 and 0 <= huge.var(0.99) - stats.poisson.ppf(0.99, 3e6) < 16
