from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from generated_histories import generate_history
from numpy.testing import assert_allclose
from scipy.linalg import orthogonal_procrustes

from obligor.lib.credit.covariates import Covariates
from obligor.lib.credit.default_counts import read_default_counts
from obligor.lib.credit.models import CountModel
from obligor.lib.defaults.forecasters import rivals
from obligor.lib.defaults.model import PoissonFactorModel
from obligor.lib.errors import FitError, InputError
from obligor.lib.numerics.quadrature import normal_nodes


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
    nodes, weights = normal_nodes(1)
    long_run = weights @ -np.expm1(-np.exp(fit.intercepts + nodes * fit.loadings[:, 0])) @ rated.obligors[-1]
    assert fit.forecast().mean == pytest.approx(long_run, rel=1e-3)


def test_simulating_the_fit_reproduces_its_forecast_and_correlations(rated):
    fit, rng = PoissonFactorModel().fit(rated), np.random.default_rng(1)
    assert isinstance(fit, CountModel)
    normals = rng.standard_normal((400_000, 1))
    pds = fit.conditional_pd(normals)
    counts = rng.binomial(fit.cohorts.astype(int), pds)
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
    assert none.forecast().mean == pytest.approx(3 * 0.5 / 40, rel=1e-4)
    assert len(none.warnings) == 1 and "has no default" in none.warnings[0]


def test_a_loading_at_its_bound_is_given_no_standard_error(rated):
    defaults = rated.defaults.copy()
    defaults[:, 0] = 3 * (np.arange(40) == defaults[:, 1:].sum(axis=1).argmax())
    fit = PoissonFactorModel().fit(replace(rated, defaults=defaults))
    assert "stopped at their bound" in fit.warnings[0]
    assert np.isnan(fit.standard_errors.loadings[:, 0]).tolist() == [True, False, False]


def test_settings_given_as_text_are_converted():
    assert PoissonFactorModel(factors="2", uncertainty="no") == PoissonFactorModel(factors=2)


def test_the_forecast_takes_the_covariate_of_its_own_period():
    series = np.append(np.random.default_rng(0).standard_normal(30), 2.5)
    history, _ = generate_history([0.0], [0.0], 30)
    history = replace(history, defaults=np.round(1000 * np.exp(0.3 * series[:-1, None])))
    covariates = Covariates(history.periods[0] - 1 + np.arange(31), "quarter", ("spread",), series[:, None])
    for uncertainty in (False, True):
        fit = PoissonFactorModel(uncertainty=uncertainty).fit(history, covariates)
        assert fit.forecast().mean == pytest.approx(1000 * np.exp(0.3 * 2.5), rel=0.01)
        long_run = fit.through_the_cycle().forecast()
        assert np.log(long_run.var(0.975) / long_run.var(0.5)) == pytest.approx(
            0.59 * series[:-1].std(), rel=0.05
        )


def test_time_at_risk_gives_a_risky_cohort_its_observed_pd():
    history, _ = generate_history([0.0], [0.0], 20, obligors=1000)
    history = replace(history, defaults=np.tile([[250.0], [350.0]], (10, 1)))
    opening, at_risk = (
        PoissonFactorModel(exposure=kind).fit(history) for kind in ("opening", "time-at-risk")
    )
    assert at_risk.forecast().mean == pytest.approx(300, rel=0.002) and not at_risk.warnings
    assert opening.forecast().mean < 260 and opening.warnings[0].code == "pd-understated"


def test_no_cohort_has_more_defaults_than_obligors():
    history, _ = generate_history([-0.5], [0.8], 12, obligors=10)
    for name, forecaster in rivals(PoissonFactorModel(uncertainty=True), None).items():
        law = forecaster.forecast(history, np.array([10.0]), np.random.default_rng(1)).law()
        assert law.var(0.999) == law.losses.max() == 10, name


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
