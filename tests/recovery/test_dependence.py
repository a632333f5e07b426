"""The bivariate urn against the thesis's exact sum, and on pairs with a known law."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure
from scipy.special import ndtr

from obligor.lib.errors import InputError
from obligor.lib.recovery.dependence import gibbs
from obligor.lib.recovery.dependence.checks import held_out
from obligor.lib.recovery.dependence.convergence import r_hat_and_draws
from obligor.lib.recovery.dependence.levels import Levels
from obligor.lib.recovery.dependence.loan_models import fractional_logit, pairs_of, poisson_regression
from obligor.lib.recovery.dependence.model import count_pairs, fit_dependence
from obligor.lib.recovery.dependence.priors import elicit
from obligor.lib.report.sections import dependence as section


def next_level(balls, seen):
    """Equation 3.3, with the urns of equation 3.5."""
    law, passed = [], 1.0
    for level, stop in enumerate(balls):
        stops = stop + sum(value == level for value in seen)
        goes = sum(balls[level + 1 :]) + sum(value > level for value in seen)
        law.append(passed * stops / (stops + goes) if passed else 0.0)
        passed *= goes / (stops + goes) if passed else 0.0
    return np.array(law)


def exact_predictive(x, y, balls):
    """Equation 3.10, summed over every value of the common parts."""
    size = balls.shape[1]
    joint = np.zeros((2 * size - 1, 2 * size - 1))
    for common in itertools.product(*(range(min(pair) + 1) for pair in zip(x, y, strict=True))):
        parts = list(zip(balls, (np.array(common), x - common, y - common), strict=True))
        weight = np.prod([next_level(urns, seen[:i])[seen[i]] for urns, seen in parts for i in range(len(x))])
        first, second, third = (next_level(urns, seen) for urns, seen in parts)
        for a in range(size):
            joint[a : a + size, a : a + size] += weight * first[a] * np.outer(second, third)
    return joint / joint.sum()


@pytest.mark.parametrize(("prior", "strength", "lowest"), [("uniform", 1, 0), ("poisson", 5, 1)])
def test_the_sampler_matches_the_exact_sum(prior, strength, lowest):
    x, y = np.array([1, 2, 3, lowest, 2, 2]), np.array([1, 3, 3, 1, 2, 2])
    cells = count_pairs(x, y)
    balls = elicit(cells, prior, strength)
    counts, _ = gibbs.sample(cells, balls, balls, np.random.default_rng(1), 30_000, 30_000)
    found, exact = gibbs.joint_law(gibbs.normalised(balls + counts)), exact_predictive(x, y, balls)
    assert np.abs(found - exact).sum() / 2 < 0.005


def test_the_hamiltonian_move_keeps_the_posterior():
    """Where every X is 0, so is A, and the weights are independent gamma variables."""
    cells, balls = np.array([[0, 0, 3], [0, 1, 60]]), np.array([[0.5, 0], [0.5, 0], [0.2, 2.0]])
    shapes, rng = balls + np.array([[63, 0], [63, 0], [3, 60]]), np.random.default_rng(2)
    before, after = rng.standard_gamma(shapes, (20_000, 3, 2)), []
    for weights in before:
        trial, gain = gibbs._leapfrog(cells, balls, weights, rng.standard_normal(6), 3)
        after.append(trial if gain > -rng.exponential() else weights)
    assert np.mean(np.array(after)[:, 2, 1] != before[:, 2, 1]) > 0.8
    np.testing.assert_allclose(np.mean(after, axis=0), shapes, rtol=0.02)
    np.testing.assert_allclose(np.var(after, axis=0), shapes, rtol=0.06)


def test_large_cells_are_split_multinomially():
    weights, counts, rng = (
        np.array([[1.0, 2, 3], [3, 1, 1], [1, 1, 2]]),
        np.empty((3, 3)),
        np.random.default_rng(3),
    )
    for pairs in (40, 100_000):
        draws = []
        for _ in range(4000):
            gibbs._split(np.array([[2, 2, pairs]]), weights, rng, counts)
            draws.append(counts[0].copy())
        chances = np.array([2, 2, 9]) / 13
        np.testing.assert_allclose(np.mean(draws, axis=0), pairs * chances, atol=0.04 * pairs**0.5)
        np.testing.assert_allclose(np.var(draws, axis=0), pairs * chances * (1 - chances), rtol=0.1)


def copula_pairs(count, correlation, seed=1):
    one, other = np.random.default_rng(seed).standard_normal((2, count))
    return ndtr(-2 + 0.3 * one), ndtr(-0.3 + 0.5 * (correlation * one + np.sqrt(1 - correlation**2) * other))


@pytest.mark.parametrize("prior", ["uniform", "poisson"])
def test_the_correlation_and_the_common_part_are_recovered(prior):
    common, first, second = np.random.default_rng(4).poisson([[2], [2], [6]], (3, 30_000))
    fit = fit_dependence((common + first) / 100, (common + second) / 100, prior=prior)
    assert fit.converged and fit.scale == "percent"
    assert fit.correlation == pytest.approx(2 / np.sqrt(4 * 8), abs=0.015)
    assert (fit.law.moments.mean_pd, fit.law.moments.mean_lgd) == pytest.approx((0.04, 0.08), rel=0.01)
    assert fit.components[0] @ np.arange(fit.components.shape[1]) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("correlation", [0.0, 0.3, 0.7])
def test_the_correlation_of_continuous_pairs_is_recovered(correlation):
    fit = fit_dependence(*copula_pairs(4000, correlation))
    assert fit.converged and fit.correlation == pytest.approx(fit.sample.correlation, abs=0.03)
    law = fit.lgd_law
    assert law.mean == pytest.approx(fit.law.moments.mean_lgd) and law.state_probabilities.min() >= 0.01
    mildest, *_, worst = law.probabilities @ law.values
    assert worst - mildest == pytest.approx(0.85 * correlation, abs=0.1)


def test_many_steps_keep_the_moments_of_the_pairs():
    fit = fit_dependence(*copula_pairs(2000, 0.9), scale="normal", steps=40, chains=2, max_sweeps=500)
    assert fit.correlation == pytest.approx(fit.sample.correlation, abs=0.02)
    assert fit.law.moments.mean_pd == pytest.approx(fit.sample.mean_pd, rel=0.01)


def graded_pairs(count, slope):
    """Seven PDs, and LGDs of which about a third are 0 or 1."""
    rng = np.random.default_rng(1)
    grades = rng.integers(0, 7, count)
    lgd = 0.3 + slope * (grades - 3) + 0.45 * rng.standard_normal(count)
    return np.array([0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.25])[grades], lgd.clip(0, 1)


@pytest.mark.parametrize("slope", [0.0, 0.07])
@pytest.mark.slow
def test_the_correlation_survives_tied_rates_in_any_order_of_the_rows(slope):
    pd, lgd = graded_pairs(5000, slope)
    fit = fit_dependence(pd, lgd)
    assert fit.converged and fit.correlation == pytest.approx(np.corrcoef(pd, lgd)[0, 1], abs=0.03)
    assert (fit.law.moments.mean_pd, fit.law.moments.mean_lgd) == pytest.approx(
        (pd.mean(), lgd.mean()), rel=0.03
    )
    assert fit.law.marginals[1][0] == pytest.approx(np.mean(lgd == 0), abs=0.01)
    assert fit_dependence(pd[::-1], lgd[::-1]).correlation == pytest.approx(fit.correlation)


@pytest.mark.parametrize("count", [30, 3000])
def test_the_labels_of_the_chart_do_not_overlap(count):
    pd, lgd = copula_pairs(count, 0.5)
    figure = Figure((8.5, 3.2), layout="constrained")
    section._draw(fit_dependence(pd / 300, lgd), figure)
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert len(boxes) > 3 and not any(one.overlaps(other) for one, other in itertools.pairwise(boxes))


def test_workers_do_not_change_the_numbers():
    with ThreadPoolExecutor(3) as pool:
        fits = [fit_dependence(*copula_pairs(200, 0.5), seed=7, executor=each) for each in (None, pool)]
    np.testing.assert_array_equal(fits[0].law.probabilities, fits[1].law.probabilities)


def test_both_discretisations_of_the_thesis():
    rates = np.array([0, 0.001, 0.01, 0.0101, 0.07, 0.03 + 0.04, 1])
    assert Levels.cut(rates, "percent").of(rates).tolist() == [0, 1, 1, 2, 7, 7, 100]
    rates = np.append(np.zeros(7), np.random.default_rng(5).random(1000))
    assert np.bincount(Levels.cut(rates, "quantile").of(rates)).tolist() == [7] + [100] * 10


def test_the_priors_of_the_thesis():
    """A covariance of 3 gives a uniform A on 0 to 5 (section 3.4.2)."""
    cells = np.array([[2, 6, 1], [8, 8, 1]])
    uniform = elicit(cells, "uniform", 600)
    np.testing.assert_allclose(uniform[0, :6], 100)
    assert uniform[0, 6:].sum() < 0.1 and np.ptp(uniform[1:]) == 0
    poisson = elicit(cells, "poisson", 1e6)
    np.testing.assert_allclose(poisson[:, 1] / poisson[:, 0], [3, 5 - 3, 7 - 3])


def test_a_constant_pd_has_no_correlation_and_bad_pairs_are_refused():
    fit = fit_dependence([0.02] * 4, [0.1, 0.2, 0.3, 0.6])
    assert np.isnan([fit.correlation, *fit.correlation_interval]).all()
    assert fit.law.moments.mean_pd == pytest.approx(0.02)
    with pytest.raises(InputError, match="fractions from 0 to 1"):
        fit_dependence([0.1, np.nan], [0.1, 0.2])


def test_the_diagnostic_on_autoregressive_chains():
    chains = np.random.default_rng(6).standard_normal((4, 5000))
    for step in range(1, 5000):
        chains[:, step] += 0.8 * chains[:, step - 1]
    r_hat, draws = r_hat_and_draws(chains)
    assert r_hat < 1.01 and draws == pytest.approx(20_000 * 0.2 / 1.8, rel=0.2)
    assert r_hat_and_draws(chains + 3 * np.eye(4, 1))[0] > 1.2


def test_the_last_periods_are_held_out():
    frame = pl.DataFrame({"period": np.repeat([2001, 2002, 2003, 2004], [50, 30, 10, 10])})
    assert [held_out(frame, share, 1)[1] for share in (0.01, 0.2, 0.49, 0.9)] == [2004, 2003, 2003, 2002]
    assert not held_out(frame, 0, 1)[0].any()


def test_the_loan_level_models_find_the_generators_effects(tape):
    pairs = pairs_of(tape)
    loans = tape.loans.with_columns(pl.col("dti").fill_null(35))
    true = ((720 - loans["fico"]) / 85 + (loans["ltv"] - 76) / 32 + (loans["dti"] - 35) / 60).to_numpy()
    fitted = np.log(-np.log1p(-pairs.frame["pd"].to_numpy()))
    assert np.corrcoef(true, fitted)[0, 1] > 0.95 and np.polyfit(true, fitted, 1)[0] == pytest.approx(
        1, abs=0.2
    )
    assert pairs.effects["LTV"][1] > 0 and np.corrcoef(pairs.frame["pd"], pairs.frame["lgd"])[0, 1] > 0.1


@pytest.mark.parametrize("outlier", [0, 40])
def test_the_regressions_agree_with_scikit_learn(outlier):
    """A far outlier makes a full Newton step overshoot."""
    from sklearn.linear_model import LogisticRegression, PoissonRegressor

    rng = np.random.default_rng(7)
    scores, years = rng.standard_normal((500, 3)), rng.uniform(0.1, 8, 500)
    counts = rng.poisson(years * np.exp(scores @ [0.8, -0.3, 0] - 3))
    fractions = ndtr(scores @ [0.5, 0, -1] + rng.standard_normal(500)).round(1)
    scores[0, 0], counts[0], years[0] = outlier, 1, 0.1
    design, options = np.column_stack([np.ones(500), scores]), {"solver": "newton-cholesky", "tol": 1e-12}
    hazard = PoissonRegressor(alpha=1 / years.sum(), **options).fit(scores, counts / years, years)
    np.testing.assert_allclose(
        poisson_regression(design, counts, years), np.append(hazard.intercept_, hazard.coef_), atol=1e-6
    )
    lost_or_not, shares = np.repeat([1, 0], 500), np.append(fractions, 1 - fractions)
    severity = LogisticRegression(**options).fit(np.tile(scores, (2, 1)), lost_or_not, shares)
    np.testing.assert_allclose(
        fractional_logit(design, fractions), np.append(severity.intercept_, severity.coef_), atol=1e-6
    )
