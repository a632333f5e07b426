from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import orthogonal_procrustes

from obligor.lib.credit.covariates import Covariates
from obligor.lib.credit.default_counts import read_default_counts
from obligor.lib.credit.models import CountModel
from obligor.lib.defaults.estimation import Objective
from obligor.lib.defaults.generate import generate_history
from obligor.lib.defaults.likelihood import Panel
from obligor.lib.defaults.model import PoissonFactorModel
from obligor.lib.defaults.uncertainty import posterior_draws
from obligor.lib.errors import FitError, InputError


@pytest.mark.parametrize("method", ["ml", "em"])
@pytest.mark.parametrize("factors", [1, 2, 3])
def test_bic_finds_the_factors_and_their_loadings_up_to_rotation(factors, method):
    rng = np.random.default_rng(factors)
    loadings = rng.uniform(-0.8, 0.8, (8, factors))
    history, _ = generate_history(rng.uniform(0.5, 2.5, 8), loadings, 200)
    fit = PoissonFactorModel("auto", method=method, max_factors=4).fit(history, standard_errors=False)
    assert fit.factors == factors
    assert_allclose(fit.loadings @ orthogonal_procrustes(fit.loadings, loadings)[0], loadings, atol=0.15)
    gram = fit.loadings.T @ fit.loadings
    assert_allclose(gram, np.diag(np.sort(np.diag(gram))[::-1]), atol=1e-9)


def test_with_huge_counts_the_fit_and_its_errors_are_those_of_an_observed_factor():
    history, factor = generate_history([11.0], [0.5], 100, seed=4)
    fit, spread = PoissonFactorModel().fit(history), 0.5 * factor.std()
    assert_allclose([fit.intercepts[0], fit.loadings[0, 0]], [11 + 0.5 * factor.mean(), spread], atol=2e-3)
    errors = fit.standard_errors
    assert_allclose([errors.intercepts[0], errors.loadings[0, 0]], spread / np.sqrt([100, 200]), rtol=0.01)
    assert fit.forecast().var(0.99) == pytest.approx(np.exp(fit.intercepts[0] + 2.3263 * spread), rel=0.01)


def test_autocorrelation_and_a_covariate_are_recovered_through_gaps():
    history, _ = generate_history([1.5, 2.0, 1.0], [0.5, 0.4, 0.6], 300, 0.8, seed=2)
    rng = np.random.default_rng(0)
    series = rng.standard_normal(301)
    # Thinning Poisson counts scales their mean, here by exp(0.3 * last period's value).
    defaults = 1.0 * rng.binomial(history.defaults.astype(int), np.exp(0.3 * (series[:-1, None] - 4)))
    defaults[40:48], defaults[::7, 1] = np.nan, np.nan
    covariates = Covariates(history.periods[0] - 1 + np.arange(301), "quarter", ("spread",), series[:, None])
    fit = PoissonFactorModel(dynamics="ar1").fit(replace(history, defaults=defaults), covariates)
    estimate, errors = fit.parameters, fit.standard_errors
    assert abs(estimate.autocorrelation[0] - 0.8) < 3 * errors.autocorrelation[0] < 0.25
    assert abs(estimate.coefficients[0] - 0.3) < 3 * errors.coefficients[0] < 0.12
    assert fit.cycle_sd[44, 0] > 1.4 * np.median(fit.cycle_sd)


def test_a_stale_forecast_reverts_to_the_long_run_law(rated):
    fit = PoissonFactorModel(dynamics="ar1").fit(rated, as_of=date(rated.periods[-1] + 60, 12, 31))
    long_run = np.exp(fit.intercepts + fit.loadings[:, 0] ** 2 / 2) @ rated.obligors[-1]
    assert fit.forecast().mean == pytest.approx(long_run, rel=1e-3)


def test_simulating_the_fit_reproduces_its_forecast_and_correlations(rated):
    fit, rng = PoissonFactorModel().fit(rated), np.random.default_rng(1)
    assert isinstance(fit, CountModel)
    normals = rng.standard_normal((400_000, 1))
    counts, pds = rng.poisson(fit.conditional_counts(normals)), fit.conditional_pd(normals)
    var = fit.forecast().var(0.99)
    assert (counts.sum(axis=1) > var).mean() == pytest.approx(fit.forecast().exceedance(var), abs=5e-4)
    assert_allclose(np.corrcoef(counts.T), fit.count_correlations(), atol=0.01)
    scale = np.sqrt(pds.mean(axis=0) * (1 - pds.mean(axis=0)))
    assert_allclose(np.cov(pds.T) / np.outer(scale, scale), fit.default_correlations(), rtol=0.04)


def test_a_segment_without_defaults_gets_half_a_default_and_leaves_the_rest_alone(rated):
    quiet = replace(rated, defaults=rated.defaults * [0, 1, 1])
    fit = PoissonFactorModel(dynamics="ar1").fit(quiet)
    rest = PoissonFactorModel(dynamics="ar1").fit(rated.only(np.array([False, True, True])))
    assert fit.fitted[:, 0].sum() == pytest.approx(0.5)
    assert_allclose(fit.loadings[1:], rest.loadings)
    assert "No default in 'sector 1'" in fit.warnings[0]
    none = PoissonFactorModel().fit(replace(rated, defaults=0 * rated.defaults))
    assert none.forecast().mean == pytest.approx(3 * 0.5 / 40)
    assert len(none.warnings) == 1 and "has no default" in none.warnings[0]


def test_a_loading_at_its_bound_is_given_no_standard_error(rated):
    defaults = rated.defaults.copy()
    defaults[:, 0] = 3 * (np.arange(40) == defaults[:, 1:].sum(axis=1).argmax())
    fit = PoissonFactorModel().fit(replace(rated, defaults=defaults))
    assert "stopped at their bound" in fit.warnings[0]
    assert np.isnan(fit.standard_errors.loadings[:, 0]).tolist() == [True, False, False]


def test_settings_given_as_text_are_converted():
    assert PoissonFactorModel(factors="2", uncertainty="no") == PoissonFactorModel(factors=2)


def test_posterior_draws_match_the_posterior_on_a_grid():
    history, _ = generate_history([2.0], [0.6], 12, seed=6)
    objective = Objective(Panel(history.defaults, history.exposure, np.zeros((12, 0))), 1, False)
    draws = posterior_draws(objective, PoissonFactorModel().fit(history).parameters, np.random.default_rng(1))
    drawn = np.array([[draw.intercepts[0], abs(draw.loadings[0, 0])] for draw in draws])
    grid = np.stack(np.meshgrid(np.linspace(0.5, 3.5, 21), np.linspace(0.04, 2, 21)), axis=-1).reshape(-1, 2)
    density = np.exp([objective(point)[0] - point[1] ** 2 / 2 for point in grid])
    mean = np.average(grid, axis=0, weights=density)
    spread = np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=density))
    assert (np.abs(drawn.mean(axis=0) - mean) < 0.3 * spread).all()
    assert_allclose(drawn.std(axis=0), spread, rtol=0.25)


def test_parameter_uncertainty_widens_the_tail_that_the_engine_sees(rated):
    plain, wide = (PoissonFactorModel(uncertainty=flag).fit(rated.rows(0, 12)) for flag in (False, True))
    assert wide.forecast().var(0.999) > 1.15 * plain.forecast().var(0.999)
    normals = np.random.default_rng(1).standard_normal((200_000, len(wide.factor_names)))
    assert wide.conditional_counts(normals).sum(axis=1).mean() == pytest.approx(
        wide.forecast().mean, rel=0.01
    )


def test_impossible_requests_are_refused(rated):
    with pytest.raises(InputError, match="1 to 6"):
        PoissonFactorModel(factors=0)
    with pytest.raises(InputError, match="independent factors only"):
        PoissonFactorModel(dynamics="ar1", method="em")
    with pytest.raises(FitError, match="at most 2"):
        PoissonFactorModel(factors=3).fit(rated)
    with pytest.raises(FitError, match="constant"):
        PoissonFactorModel().fit(
            rated, Covariates(np.arange(7800, 8000), "quarter", ("x",), np.ones((200, 1)))
        )
    with pytest.raises(InputError, match="no cohort sizes"):
        PoissonFactorModel().fit(replace(rated, obligors=None)).conditional_pd(np.zeros((1, 1)))


@pytest.mark.parametrize(("dynamics", "loglik"), [("iid", -1446.50), ("ar1", -1377.98)])
def test_the_likelihood_of_us_bankruptcies(shared_data, dynamics, loglik):
    history = read_default_counts(shared_data / "defaults" / "bankruptcies_by_sector.csv")
    assert PoissonFactorModel(dynamics=dynamics).fit(history).loglik == pytest.approx(loglik, abs=0.01)
