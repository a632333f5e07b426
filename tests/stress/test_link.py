"""The link to the economy, its bands, its backtest and reverse stress."""

import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr, ndtri
from scipy.stats import multivariate_normal

import obligor
from obligor.lib.stress.pooling import pooled
from obligor.lib.stress.posterior import Sample, Sampler, Series, Trials, smoothed_drivers

QUICK = {"drivers": ["unemployment"], "paths": 800}


def test_the_filter_integrates_as_a_dense_normal_does():
    rng, periods = np.random.default_rng(1), 15
    defaults = rng.binomial(500, 0.03, periods).astype(float)
    counts = np.c_[500 - defaults, defaults][:, None] * (np.arange(periods) != 4)[:, None, None]
    series, drivers = (
        Series(counts, np.array([[np.inf, ndtri(0.03), -np.inf]])),
        rng.normal(size=(periods, 1)),
    )
    sampler = Sampler(series, np.ones((periods, 1)), drivers, np.array([False]), 4, rng)
    points = rng.normal([0, 1, -2, -3, -2], 0.7, (4, 5))
    _, evidence = sampler.filtered(points).coefficients(np.exp(points[:, -1]), sampler.signed, rng)

    (values, information), dense = series.linearised(sampler.z), []
    seen, lags = information > 0, np.abs(np.subtract.outer(*[np.arange(periods)] * 2))
    for inertia, persistence, spread, _, scale in zip(*sampler.parameters(points), strict=True):
        g = smoothed_drivers(drivers, np.array([inertia]))[:, 0, 0]
        covariance = (1 + scale**2 * np.outer(g, g) + spread**2 * persistence**lags)[seen][:, seen]
        law = multivariate_normal(cov=covariance + np.diag(1 / information[seen]))
        dense.append(law.logpdf(values[seen]))
    assert evidence - evidence[0] == pytest.approx(np.array(dense) - dense[0], abs=1e-7)


@pytest.mark.parametrize("signed", [False, True])
def test_pooling_agrees_with_weighting_draws_from_its_prior(signed):
    """Two series, each with two equally likely values of its other parameters that shift its estimate."""
    rng, count, size = np.random.default_rng(1), 1500, 400_000
    estimates, error = np.array([[0.12, 0.16], [0.0, 0.03]]), 0.04
    forms = np.einsum("...i,...j", *[np.stack([estimates, np.ones((2, 2))], axis=-1)] * 2) / error**2
    samples = []
    for form in forms:
        unused = np.zeros(count)
        trials = Trials(unused, unused, unused, unused, form[np.arange(count) % 2], unused)
        samples.append(Sample(trials, np.full((count, 1), 0.05), np.full(count, 0.08), unused))
    found = np.hstack([b for _, b in pooled(samples, np.ones((2, 1), bool), np.array([signed]), rng)])

    m, t = rng.normal(0, 0.08, (size, 1)), rng.lognormal(np.log(0.08), 0.7, (size, 1))
    m = np.abs(m) if signed else m
    b = rng.lognormal(0, 0.6, (size, 2)) * (
        m - t * ndtri(rng.random((size, 2)) * (ndtr(m / t) if signed else 1))
    )
    weights = np.exp(-(((b[..., None] - estimates) / error) ** 2) / 2).sum(axis=2).prod(axis=1)
    assert found.mean(axis=0) == pytest.approx(np.average(b, 0, weights), abs=0.003)
    assert found.std(axis=0) == pytest.approx(np.diag(np.cov(b.T, aweights=weights)) ** 0.5, rel=0.06)


@pytest.mark.parametrize("kind", ["rates", "counts", "migrations"])
def test_coefficients_are_recovered(world, kind):
    result = obligor.stress(getattr(world, kind)(), world.economy, world.scenarios(calm=5, slump=9), **QUICK)
    found = result.summary()
    effects = [each["unemployment"]["mean"] for each in found["coefficients"].values()]
    assert effects == pytest.approx(world.effects, abs=0.035)
    calm, slump = (found["scenarios"][name]["cumulative"] for name in ("calm", "slump"))
    assert all(calm[s]["low"] < calm[s]["mean"] < calm[s]["high"] < slump[s]["high"] for s in calm)
    if kind != "migrations":  # in the second year, with and without the fourth quarter's season
        path = found["scenarios"]["slump"]["path"]["cards"]["mean"]
        assert path[-2:] == pytest.approx(ndtr(-2.4 + 3 * 0.12 + np.array([0, 0.08])), rel=0.2)


@pytest.mark.slow
def test_the_bands_cover(worlds):
    inside = []
    for seed in range(12):
        world = worlds(seed, 48)
        history = world.counts() if seed % 2 else world.rates()
        inside += (
            obligor.stress(history, world.economy, backtest="1999Q4", **QUICK).backtests[0].inside.tolist()
        )
    assert sum(inside) >= 19  # of 24; true 90% bands fall below this in 3% of samples


def test_a_backtest_knows_nothing_of_later_losses(world):
    later = pl.col("period") > "2005Q4"
    changed = world.rates().with_columns(cards=pl.when(later).then(3 * pl.col("cards")).otherwise("cards"))
    one, other = (
        obligor.stress(h, world.economy, backtest="2005Q4", **QUICK).backtests[0]
        for h in (world.rates(), changed)
    )
    assert (one.projected.mean == other.projected.mean).all()
    assert other.actual == pytest.approx(one.actual * [3, 1])
    assert not other.inside[0]


def test_signs_and_segments_are_kept(world):
    drivers = [{"variable": "Unemployment", "segments": "cards"}, "unemployment:change:-"]
    found = obligor.stress(world.rates(), world.economy, world.scenarios(a=6), drivers=drivers).summary()
    cards, firms = found["coefficients"].values()
    assert cards["unemployment"]["low"] > 0 == firms["unemployment"]["high"]
    assert firms["unemployment, yearly change"]["high"] <= 0


def test_yearly_counts_take_quarterly_scenarios(world):
    yearly = (
        world.counts().group_by("segment", year=pl.col("period").str.head(4), maintain_order=True).first()
    )
    found = obligor.stress(
        yearly.drop("period", "obligors"), world.economy, world.scenarios(a=6), **QUICK
    ).summary()
    assert (found["history"], found["periods"]) == ("counts", ["2010", "2011"])
    assert found["scenarios"]["a"]["cumulative"]["cards"]["mean"] == pytest.approx(
        2 * 3000 * ndtr(-2.4), rel=0.3
    )


def test_reverse_stress_of_one_period_is_a_quantile_of_the_economy(world):
    history, options = world.rates().drop("firms"), {"periods": 1, **QUICK}
    result = obligor.stress(history, world.economy, reverse=0.02, **options)
    gaps = world.economy["unemployment"].to_numpy()[1:]
    mean, gaps = gaps.mean(), gaps - gaps.mean()
    slope = gaps[1:] @ gaps[:-1] / (gaps[:-1] @ gaps[:-1])
    reached = result.tables["reverse_scenario"]["unemployment"][0]
    distance = (reached - mean - slope * gaps[-1]) / (gaps[1:] - slope * gaps[:-1]).std(ddof=1)
    assert result.summary()["reverse"] == pytest.approx(
        {"target": 0.02, "distance": distance, "probability": ndtr(-distance)}
    )
    assert "normal-shocks" in [note.code for note in result.warnings]


def test_the_reverse_scenario_run_forward_gives_its_loss(world):
    history = world.rates()
    path = obligor.stress(history, world.economy, reverse=0.2, paths=800).tables["reverse_scenario"]
    forward = obligor.stress(history, world.economy, path, paths=800).summary()
    assert forward["scenarios"]["reverse"]["total"]["mean"] == pytest.approx(0.2, rel=1e-5)


@pytest.mark.slow
def test_the_federal_reserves_files(cli, shared_data):
    folder = shared_data / "macro"
    files = [
        folder / "fed_chargeoff_nsa_1991_2015.csv",
        "--covariates",
        folder / "2026_Final_Historic_Domestic.csv",
    ]
    command = ["stress", *files, "--annualised", "--percent", "all", "--json"]
    past = cli(*command, "--backtest", "2007Q4", "--out", "o").json["backtest"]["2007Q4"]
    assert past["error"] <= 0.7 and past["inside"] >= 6
    assert past["error_unchanged"] == pytest.approx(1.57, abs=0.01)

    found = cli(*command, "--periods", 9, "--scenario", *sorted(folder.glob("*Supervisory*"))).json[
        "scenarios"
    ]
    base, severe = found["Supervisory Baseline"], found["Supervisory Severely Adverse"]
    assert all(np.greater(severe["path"][s]["mean"], base["path"][s]["mean"]).all() for s in base["path"])
    published = {
        "CreditCards": 17.1,
        "ResidentialRE": 1.5,
        "CommercialRE": 8.8,
        "CommercialAndIndustrial": 9.0,
        "OtherConsumerLoans": 7.3,
    }
    assert all(0.4 < 100 * severe["cumulative"][s]["mean"] / loss < 2.5 for s, loss in published.items())
