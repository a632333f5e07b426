"""A fitted model in capital: one law with its forecast, parameter uncertainty, and its rivals."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr, ndtri

import obligor
from obligor.lib.analysis import Context
from obligor.lib.credit.correlation import SectorCorrelation
from obligor.lib.credit.history import DefaultHistory
from obligor.lib.credit.irb import irb_capital
from obligor.lib.io.settings import validated
from obligor.lib.migration.generate import example_model
from obligor.lib.migration.history import MigrationHistory
from obligor.lib.portfolio.analysis import analyse
from obligor.lib.registry import run_inline
from obligor.schemas.settings.capital import CapitalSettings
from obligor.schemas.settings.study import Study

DEMO = Path(__file__).parents[2] / "data" / "demo"
QUICK = {"scenarios": 20_000, "contributions": False}
ALONE = QUICK | {"model_risk": False}
SECTORS = SectorCorrelation(tuple("abcd"), 0.3 + 0.7 * np.eye(4))


def history_of(pd, loading, unit="year", obligors=1000, last=None):
    rng = np.random.default_rng(4)
    cycle = np.convolve(rng.standard_normal(22), np.ones(3) / np.sqrt(3), "valid")[:, None]
    cycle[-1] = cycle[-1] if last is None else last
    defaults = 1.0 * rng.binomial(obligors, ndtr(ndtri(pd) + loading * cycle))
    return DefaultHistory(8000 + np.arange(20), unit, ("B",), defaults, np.full((20, 1), float(obligors)))


def cohort(size=1000, **columns):
    names = {"obligor": [f"o{i}" for i in range(size)], "sector": np.resize([*"abcd"], size)}
    return pl.DataFrame(names | {"ead": 1.0, "lgd": 1.0, "rating": "B"} | columns)


@pytest.fixture(scope="module")
def probit():
    return obligor.calibrate(history_of(0.05, 0.25, last=-1.5), method="laplace", uncertainty=True).model


@pytest.mark.parametrize("uncertainty", [False, True])
def test_capital_simulates_the_law_that_is_forecast(uncertainty):
    fit = obligor.PoissonFactorModel(dynamics="ar1", uncertainty=uncertainty).fit(history_of(0.25, 0.3))
    law = fit.forecast()
    for book in (cohort(), None):
        found = obligor.simulate(book, fit, 20_000)
        assert found.mean == pytest.approx(law.mean, rel=0.01)
        assert found.es(0.999) == pytest.approx(law.es(0.999), abs=4 * found.es_se(0.999) + 1)


@pytest.mark.slow
def test_the_gap_is_shown_either_way_and_the_bridge_has_its_step(probit):
    exact = {flag: probit.with_uncertainty(flag).total_defaults(np.array([1000.0])) for flag in (False, True)}
    for carried, other in ((False, "with_uncertainty"), (True, "at_estimates")):
        result = obligor.capital(cohort(), probit.with_uncertainty(carried), **QUICK)
        rival = result.summary()["model_risk"][other]
        assert result.distribution.var(0.999) == pytest.approx(exact[carried].var(0.999), rel=0.03)
        assert rival["var"]["0.999"] == pytest.approx(exact[not carried].var(0.999), rel=0.03)
        assert ("parameter-uncertainty" in [note.code for note in result.warnings]) != carried
    steps = obligor.bridge(cohort(), probit, scenarios=20_000).summary()["steps"]
    assert [*steps][-3:] == ["cycle", "names", "parameters"]
    assert steps["parameters"]["var_change"] == pytest.approx(
        exact[True].var(0.999) - exact[False].var(0.999), abs=6
    )


@pytest.mark.slow
def test_the_stated_error_is_the_spread_over_seeds(probit):
    laws = [obligor.simulate(cohort(200), probit, 10_000, seed) for seed in range(30)]
    spread = np.std([law.es(0.999) for law in laws], ddof=1)
    assert np.mean([law.es_se(0.999) for law in laws]) == pytest.approx(spread, rel=1 / 3)


@pytest.mark.slow
def test_through_the_cycle_and_basel_rivals_have_their_closed_forms(probit):
    plain = probit.with_uncertainty(False)
    result = obligor.capital(cohort(4000), plain, **QUICK)
    rivals, pd = result.summary()["model_risk"], result.expected_loss / 4000
    long_run = ndtr(plain.model.thresholds[0] / np.hypot(1, plain.model.loadings[0]))
    assert pd < 0.8 * long_run and rivals["through_the_cycle"]["el"] == pytest.approx(
        4000 * long_run, rel=1e-4
    )
    chosen = obligor.capital(cohort(4000), plain, through_the_cycle=True, **ALONE)
    assert chosen.expected_loss == rivals["through_the_cycle"]["el"]
    basel = 4000 * irb_capital(pd, 1.0)
    assert rivals["basel_correlation"]["economic_capital"]["0.999"] == pytest.approx(basel, rel=0.03)
    assert "under Basel's correlation" in next(note for note in result.warnings if note.code == "model-risk")


@pytest.mark.parametrize("loading", [0.0, 0.15])
def test_a_floor_gives_the_vasicek_law_at_that_correlation(loading):
    history = history_of(0.05, loading)
    history = history if loading else replace(history, defaults=np.full((20, 1), 50.0))
    fit = obligor.calibrate(history, method="laplace")
    base, found = (obligor.capital(cohort(4000), fit, correlation_floor=x, **ALONE) for x in (0, 0.2))
    assert found.expected_loss == pytest.approx(base.expected_loss, rel=1e-6)
    vasicek = ndtr((ndtri(base.expected_loss / 4000) + np.sqrt(0.2) * ndtri(0.999)) / np.sqrt(0.8))
    assert found.distribution.var(0.999) == pytest.approx(4000 * vasicek, rel=0.015)


def test_a_floor_below_the_fit_changes_nothing_and_needs_a_fit(probit):
    low, none = (obligor.capital(cohort(), probit, correlation_floor=x, **ALONE) for x in (0.001, 0))
    assert low.distribution.var(0.999) == none.distribution.var(0.999)
    with pytest.raises(obligor.InputError, match="adjusts a fitted model"):
        obligor.capital(cohort(pd=0.01), correlation_floor="basel")


@pytest.mark.parametrize("uncertainty", [False, True])
def test_a_split_into_sectors_can_keep_the_fitted_variance(probit, uncertainty):
    fit = probit.with_uncertainty(uncertainty)
    whole = obligor.capital(cohort(), fit, **ALONE)
    copies, kept = (
        obligor.capital(cohort(), fit, correlation=SECTORS, sector_split=split, **ALONE).distribution
        for split in ("copies", "keep-variance")
    )
    assert kept.mean == pytest.approx(whole.expected_loss, rel=0.015)
    assert kept.sd == pytest.approx(whole.distribution.sd, rel=0.08) and copies.sd < 0.8 * kept.sd


def test_a_pool_among_single_names_leaves_the_kept_variance_alone(probit):
    split = {"correlation": SECTORS, "sector_split": "keep-variance", **ALONE}
    pooled = cohort(accounts=pl.Series([50_000, *[None] * 999]))
    names, mixed = (obligor.capital(book, probit, **split).distribution for book in (cohort(), pooled))
    assert mixed.sd == pytest.approx(names.sd, rel=0.05)


@pytest.mark.slow
def test_sectors_share_the_draws_of_the_parameters(probit):
    stress = [{"name": "unsure", "fix": {"parameter uncertainty": 3}}]
    apart = SectorCorrelation(tuple("abcd"), np.eye(4))
    means = [
        obligor.capital(cohort(), probit, correlation=sectors, stress=stress, **ALONE).stresses["unsure"]
        for sectors in (None, apart)
    ]
    assert means[1].figures["el"] == pytest.approx(means[0].figures["el"], rel=0.03)


def test_a_study_shows_the_other_fit_beside_the_headline():
    inputs = {"history": DEMO / "defaults.csv", "portfolio": DEMO / "portfolio.csv"}
    sections = {"name": "a", "inputs": inputs, "defaults": {}, "calibrate": {"method": "laplace"}}
    found = {}
    for name in ("calibrate", "defaults"):
        study = validated(Study, sections | {"capital": QUICK | {"model": name, "model_risk": not found}})
        found[name] = run_inline(study, Context(study.inputs))["capital"].summary()
    assert found["calibrate"]["model_risk"]["defaults"]["var"] == found["defaults"]["var"]


@pytest.mark.parametrize(
    ("other", "why"),
    [({"unit": "quarter"}, "horizon is a quarter"), ({"segments": ("retail",)}, "has its segments")],
)
def test_a_rival_that_cannot_be_compared_is_named(probit, tmp_path, other, why):
    fit = obligor.PoissonFactorModel().fit(replace(history_of(0.05, 0.25), **other))
    fits = {"calibrate": SimpleNamespace(model=probit), "defaults": SimpleNamespace(model=fit)}
    cohort(20).write_csv(tmp_path / "book.csv")
    study = validated(Study, {"name": "a", "inputs": {"portfolio": tmp_path / "book.csv"}, "capital": {}})
    settings = CapitalSettings(model="calibrate", scenarios=2000, contributions=False)
    result = analyse(settings, Context(study.inputs, results=fits))
    [note] = [note for note in result.warnings if note.code == "rival-left-out"]
    assert "the default model" in note and why in note and "defaults" not in result.model_risk.rivals


def test_irb_capital_takes_a_quarterly_pd_over_a_year():
    fit = obligor.calibrate(history_of(0.01, 0.2, "quarter"), method="laplace")
    result = obligor.capital(cohort(10, maturity=1.0), fit, **ALONE)
    yearly = 1 - (1 - result.expected_loss / 10) ** 4
    assert result.summary()["irb_capital"] == pytest.approx(10 * irb_capital(yearly, 1.0), rel=1e-6)


def test_a_quarterly_model_values_a_bond_after_a_quarter():
    truth = example_model()
    counts = truth.simulate(np.full(7, 500), 12, np.random.default_rng(1))[0]
    fit = obligor.calibrate(
        MigrationHistory(8000 + np.arange(12), "quarter", truth.grades, counts), method="laplace"
    )
    curves = pl.DataFrame({"rating": truth.grades, "1": 0.08, "5": 0.08})
    book = cohort(1, maturity=3.0, coupon=0.0, lgd=0.5)
    result = obligor.capital(book, fit, curves=curves, scenarios=1000, model_risk=False)
    assert result.book.unchanged_value == pytest.approx(1.08**-2.75)


@pytest.mark.slow
def test_a_fit_is_not_its_own_rival():
    fit = obligor.calibrate(history_of(0.05, 0.25), method="laplace")
    rivals = obligor.capital(cohort(50), fit, scenarios=2000, contributions=False).summary()["model_risk"]
    assert [*rivals] == ["with_uncertainty", "through_the_cycle", "basel_correlation"]


@pytest.mark.slow
def test_capital_warns_where_uncertainty_raises_the_mean_pds():
    defaults = np.array([[4.0], [5], [8], [12], [19], [24], [22], [15]])
    history = DefaultHistory(2000 + np.arange(8), "year", ("B",), defaults, np.full((8, 1), 1000.0))
    fit = obligor.PoissonFactorModel(dynamics="ar1", uncertainty=True).fit(history)

    def run(model, **settings):
        result = obligor.capital(cohort(50, pd=0.01), model, **ALONE | {"scenarios": 2000}, **settings)
        return result.summary()["el"], [note for note in result.warnings if note.code == "uncertain-pds"]

    (wide, [warning]), (plain, none) = (
        run(fit.with_uncertainty(carried), through_the_cycle=True) for carried in (True, False)
    )
    assert float(warning.partition(" times")[0].split()[-1]) == pytest.approx(wide / plain, rel=0.1)
    assert not none + run(fit)[1] + run(fit, through_the_cycle=True, book_pds=True)[1]
    notes = obligor.capital(cohort(50, pd=0.01), fit, scenarios=2000, contributions=False).warnings
    assert f"Under the rival 'Through the cycle': {warning}" in notes
