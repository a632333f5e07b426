"""A stale history is rolled to the as-of date, in the same way for every model."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr

import obligor
from obligor.lib.credit.cycle import Cycle, Normal
from obligor.lib.numerics.quadrature import normal_nodes
from obligor.lib.numerics.statespace import Autoregression

HISTORY = pl.read_csv(Path(__file__).parents[2] / "data" / "demo" / "defaults.csv")
QUARTERLY = HISTORY.with_columns(
    year=pl.format("{}Q{}", 2013 + (pl.col("year") - 1974) // 4, (pl.col("year") - 1974) % 4 + 1)
)
GROWTH = pl.DataFrame({"period": range(1970, 2031), "growth": np.random.default_rng(1).normal(2, 1, 61)})


def test_the_law_ahead_is_that_of_the_paths():
    dynamics = Autoregression.stationary([0.9, 0.4], np.array([[1, 0.5], [0.5, 1]]))
    cycle = Cycle(dynamics, Normal(np.array([2.0, -1.0]), np.diag([0.1, 0.0])), upcoming=np.array([3.0]))
    paths = cycle.paths_from_today(np.random.default_rng(1).standard_normal((200_000, 4, 2)))
    law = cycle.rolled(2).law_after(1)
    assert law.mean == pytest.approx([2 * 0.9**3, 3 * 0.4**2])
    assert law.mean == pytest.approx(paths[:, 2].mean(axis=0), abs=0.01)
    assert law.covariance == pytest.approx(np.cov(paths[:, 2].T), abs=0.01)


@pytest.mark.parametrize(
    ("history", "as_of", "steps"),
    [(HISTORY, "2025-12-31", 1), (HISTORY, "2028-06-30", 3), (QUARTERLY, "2026-12-31", 5)],
)
def test_both_models_forecast_the_period_after_the_as_of_date(history, as_of, steps):
    result = obligor.calibrate(history, as_of=as_of, method="laplace")
    fit, persistence = result.fit, result.fit.model.autocorrelation[0] ** steps
    mean, variance = persistence * fit.cycle[-1, 0], 1 - persistence**2 * (1 - fit.cycle_covariance[-1, 0, 0])
    loading = fit.model.loadings[0]
    expected = ndtr((fit.model.thresholds + loading * mean) / np.sqrt(1 + loading**2 * variance))
    assert list(result.summary()["pd"]["point_in_time"].values()) == pytest.approx(expected, rel=1e-5)
    book = pl.DataFrame({"obligor": ["a"], "ead": 1.0, "lgd": 1.0, "rating": "B"})
    assert obligor.capital(book, result, scenarios=100).expected_loss == pytest.approx(expected[3], rel=1e-5)

    poisson = obligor.PoissonFactorModel(dynamics="ar1").fit(history, as_of=as_of)
    persistence, loadings = poisson.autocorrelation[0] ** steps, poisson.loadings[:, 0]
    mean, variance = (
        persistence * poisson.cycle[-1, 0],
        1 - persistence**2 * (1 - poisson.cycle_sd[-1, 0] ** 2),
    )
    nodes, weights = normal_nodes(1)
    rates = weights @ np.exp(poisson.log_rates(nodes))
    assert rates == pytest.approx(
        np.exp(poisson.intercepts + loadings * mean + loadings**2 * variance / 2), rel=2e-3
    )
    for each in (result, poisson):
        assert ("stale-history" in [note.code for note in each.warnings]) == (steps > 1)


@pytest.mark.parametrize("lag", [0, 1])
def test_a_stale_history_takes_the_latest_macro_series(lag):
    def today(growth):
        return obligor.calibrate(HISTORY, growth, as_of="2028-12-31", method="laplace", lag=lag).model.cycle

    past = GROWTH.filter(pl.col("period").is_between(1976 - lag, 2025 - lag))["growth"].to_numpy()
    score = (GROWTH.filter(period=2028)["growth"].item() - past.mean()) / past.std()
    known, ended = today(GROWTH), today(GROWTH.filter(pl.col("period") <= 2025))
    assert known.law_after(lag).mean[-1] == pytest.approx(score)
    assert known.law_after(lag).covariance[-1, -1] == 0 < ended.law_after(lag).covariance[-1, -1]


@pytest.mark.slow
def test_valuation_starts_from_the_same_day(actions, value):
    book = pl.DataFrame({"obligor": ["a"], "ead": 1.0, "lgd": 1.0, "rating": "B", "maturity": 2.0})
    pds = []
    for as_of in ("2025-12-31", "2029-12-31"):
        result = obligor.calibrate(obligor.read_migrations(actions, as_of), method="laplace")
        pds.append(result.summary()["pd"]["point_in_time"]["B"])
        assert value(book, result).tables["ecl"]["pd_12m"].item() == pytest.approx(pds[-1], rel=0.005)
    assert abs(pds[1] / pds[0] - 1) > 0.1
