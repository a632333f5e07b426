from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from obligor.lib.errors import FitError, InputError
from obligor.lib.migration import fitting
from obligor.lib.migration.fitting import fit_counts
from obligor.lib.migration.forecast import forecast_of
from obligor.lib.migration.macro import Macro
from obligor.lib.migration.models import LogitModel
from obligor.lib.numerics.maximise import maximise
from obligor.lib.numerics.statespace import Autoregression
from obligor.schemas.settings.calibrate import CalibrateSettings

GRADES = ("A", "B", "C")


def fit(counts, macro=None, **choices):
    return fit_counts(counts, GRADES, CalibrateSettings(**{"method": "laplace"} | choices), macro)


def of_kind(found, *kinds):
    return np.array([(e.value, e.error) for kind in kinds for e in found.estimates if e.kind == kind]).T


@pytest.fixture(scope="module")
def history(two_factor):
    return two_factor.simulate([20_000, 5_000, 2_000], 300, np.random.default_rng(7))


@pytest.mark.parametrize("choices", [{}, {"thresholds": "matched"}, {"stepwise": True}])
def test_the_two_factor_model_is_recovered(history, choices):
    found = fit(history[0], **choices)
    values, errors = of_kind(found, "autocorrelation", "loading", "factor correlation")
    # With the factors as good as observed, the errors are those of an AR(1) of 300 periods.
    a, k = np.array([0.7, 0.8]), np.array([0.3, 0.2])
    known = np.array([*np.sqrt(1 - a**2), *k * np.sqrt((1 + a**2) / (2 - 2 * a**2)), 1 - 0.4**2]) / 300**0.5
    assert errors == pytest.approx(known, rel=0.35)
    assert (np.abs(values - [*a, *k, 0.4]) < 3 * known).all()
    assert (np.corrcoef(found.cycle.T, history[1].T).diagonal(2) > 0.99).all()


def test_the_cycles_bands_cover_the_true_factors(low_default):
    counts, factors = low_default[0].simulate([2000, 500, 200], 600, np.random.default_rng(1))
    found = fit(counts)
    factors = (factors - factors.mean()) / factors.std()  # level and scale belong to the parameters
    assert (np.abs(found.cycle - factors) < 1.96 * found.cycle_sd).mean() == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize("model", ["two-factor", "logit"])
def test_matched_thresholds_give_the_average_rates(history, model):
    counts = history[0][:40]
    average = forecast_of(fit(counts, model=model, thresholds="matched"), "year").through_the_cycle()
    rates = counts.sum(axis=0) / counts.sum(axis=(0, 2))[:, None]
    assert average.expected_matrix() == pytest.approx(rates, rel=0.02)


@pytest.mark.parametrize("thresholds", ["estimated", "matched"])
def test_matched_thresholds_count_as_parameters(history, thresholds):
    # Two autocorrelations, a correlation, two loadings, and three thresholds for each of three grades.
    assert fit(history[0][:20], thresholds=thresholds).free_parameters == 5 + 9


def test_a_two_factor_logit_is_recovered():
    rng = np.random.default_rng(8)
    base = np.array([[0.9, 0.06, 0.03, 0.01], [0.1, 0.78, 0.09, 0.03], [0.04, 0.12, 0.76, 0.08]])
    direction = np.sign(np.arange(4) - np.arange(3)[:, None])
    loadings = np.stack([0.4 * direction, 0.3 * (np.arange(4) == 3) + 0 * direction], axis=-1)
    truth = LogitModel(GRADES, np.log(base), loadings, Autoregression.stationary([0.85, 0.1]))
    counts, factors = truth.simulate([5000] * 3, 400, rng)
    found = fit(counts, model="logit", factors=2)
    assert found.model.autocorrelation == pytest.approx([0.85, 0.1], abs=0.12)
    assert found.model.loadings == pytest.approx(loadings, abs=0.08)
    assert found.model.matrices(found.cycle) == pytest.approx(truth.matrices(factors), abs=0.025)
    assert found.loglik > truth.smooth(counts[None]).loglik[0] > fit(counts, model="logit").loglik


@pytest.mark.parametrize("model", ["default-only", "two-factor", "logit"])
def test_a_macro_factor_is_found_and_moves_the_forecast(two_factor, model):
    rng = np.random.default_rng(9)
    series = rng.normal(size=(120, 1))
    truth = replace(two_factor, macro_loadings=np.array([[-0.25], [-0.1]]))
    counts, macro = truth.simulate([3000, 1000, 500], 120, rng, series)[0], Macro(("growth",), series)
    found = fit(counts, macro, model=model)
    assert found.loglik > fit(counts, model=model).loglik + 20
    if model != "logit":
        values, errors = of_kind(found, "macro loading")
        assert (np.abs(values - [-0.25, -0.1][: len(values)]) < 3 * errors).all()
    slump, boom = (forecast_of(found, "year", replace(macro, upcoming=np.array([u]))) for u in (-2.0, 2.0))
    assert (slump.expected_matrix()[:, -1] > 2 * boom.expected_matrix()[:, -1]).all()
    assert forecast_of(found, "year", macro).factor_names[-1] == "growth"  # not yet known, so it is drawn


@pytest.mark.slow
def test_auto_takes_the_filter_only_where_laplace_is_off(grid_filter, history, low_default):
    assert fit(history[0][:30], method="auto").method == "laplace"
    settings, counts = CalibrateSettings(grid_points=100), low_default[1]
    found = fit_counts(counts, GRADES, settings)
    assert found.method == "particle"
    exact = grid_filter(found.model, counts)[0]
    assert found.loglik == pytest.approx(exact, abs=0.06)
    for scale in (0.97, 1.03):
        moved = replace(found.model, loadings=scale * found.model.loadings)
        assert grid_filter(moved, counts)[0] < exact
    with ThreadPoolExecutor(3) as pool:
        assert fit_counts(counts, GRADES, settings, executor=pool).estimates == found.estimates


def test_term_structures_match_simulated_obligors(history):
    found = fit(history[0][:40])
    forecast, rng = forecast_of(found, "year"), np.random.default_rng(1)
    first = rng.multivariate_normal(found.cycle[-1], found.cycle_covariance[-1], 60_000)
    dynamics, state, dead, simulated = found.model.dynamics, np.arange(60_000) % 3, np.zeros(60_000, bool), []
    for _ in range(4):
        first = first @ dynamics.transition.T + rng.multivariate_normal([0, 0], dynamics.innovation, 60_000)
        state = rng.multinomial(1, found.model.matrices(first)[np.arange(60_000), state]).argmax(axis=1)
        dead, state = dead | (state == 3), state.clip(max=2)
        simulated.append(dead.reshape(-1, 3).mean(axis=0))
    assert forecast.cumulative_pd(4, rng) == pytest.approx(np.array(simulated), abs=0.008)


@pytest.mark.parametrize("model", ["two-factor", "logit"])
def test_a_floor_lifts_only_the_pds_below_it(history, model):
    counts = history[0][:30].copy()
    counts[:, 0, -1] = 0
    found = fit(counts, model=model)
    bare, lifted = (
        forecast_of(found, "year", None, f).through_the_cycle().expected_matrix() for f in (0, 0.003)
    )
    assert bare[0, -1] == 0
    assert lifted[:, -1] == pytest.approx([0.003, *bare[1:, -1]], rel=1e-3)


@pytest.mark.slow
@given(seed=st.integers(0, 10_000), model=st.sampled_from(["default-only", "two-factor", "logit"]))
def test_sparse_histories_give_proper_matrices_or_a_plain_refusal(two_factor, seed, model):
    rng = np.random.default_rng(seed)
    counts = two_factor.simulate(rng.integers(0, 25, (1, 3)), int(rng.integers(4, 15)), rng)[0]
    try:
        found = fit(counts, model=model)
    except InputError:
        return
    matrices = found.model.matrices(rng.normal(0, 2, (20, found.model.dynamics.factors)))
    assert (matrices >= 0).all()
    assert matrices.sum(axis=-1) == pytest.approx(1)
    if not found.model.has_migrations:
        counts = np.stack([counts[..., :-1].sum(axis=-1), counts[..., -1]], axis=-1)
    assert found.model.smooth(counts[None]).loglik[0] == pytest.approx(found.loglik, abs=1e-4)


def test_a_fit_that_does_not_converge_is_an_error(history, monkeypatch):
    monkeypatch.setattr(fitting, "maximise", lambda *given: replace(maximise(*given), converged=False))
    with pytest.raises(FitError, match="did not converge"):
        fit(history[0][:10])


def test_the_maximiser_leaves_a_saddle_and_reports_an_unbounded_climb():
    found = maximise(lambda x: (5 * x[0] ** 2 - x[0] ** 4, 10 * x - 4 * x**3), np.zeros(1))
    assert found.converged
    assert np.abs(found.point) == pytest.approx(2.5**0.5, abs=1e-3)
    assert found.information[0, 0] == pytest.approx(20, rel=0.01)
    assert not maximise(lambda x: (x[0], np.ones(1)), np.zeros(1)).converged
