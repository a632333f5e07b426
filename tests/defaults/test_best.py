from dataclasses import replace

import numpy as np
import pytest
from generated_histories import generate_history
from scipy import stats

from obligor.lib.credit.default_counts import read_default_counts
from obligor.lib.defaults.best import best_forecast

LEVELS = np.array([0.9, 0.92, 0.94, 0.96, 0.98])


def test_a_long_history_gives_the_true_law():
    history, factor = generate_history([5.0, 5.5], [0.4, 0.4], 400, 0.8, seed=2)
    found = best_forecast(history, np.ones(2))
    truth = stats.lognorm(0.4 * 0.6, scale=np.exp([5.0, 5.5]).sum() * np.exp(0.4 * 0.8 * factor[-1, 0]))
    assert [found.law.var(q) for q in (0.5, 0.95)] == pytest.approx(truth.ppf([0.5, 0.95]), rel=0.07)
    assert found.parameters["autocorrelation"] == pytest.approx(0.8, abs=0.08)
    stale = best_forecast(history, np.ones(2), 100).law
    assert stale.var(0.95) == pytest.approx(np.quantile(history.totals, 0.95), rel=0.12)


def test_a_shock_to_one_segment_moves_the_forecast_less_than_a_shock_to_all():
    history, _ = generate_history(np.full(6, 2.0), np.full(6, 0.4), 40, 0.9, seed=1)
    noisy = np.round(history.defaults * np.random.default_rng(1).gamma(4, 1 / 4, (40, 6)))

    def after(extra):
        defaults = noisy + np.outer(np.arange(40) == 39, extra)
        return best_forecast(replace(history, defaults=defaults), np.ones(6)).law.mean

    assert (
        0
        < after([60, 0, 0, 0, 0, 0]) - after(np.zeros(6))
        < 0.85 * (after(np.full(6, 10)) - after(np.zeros(6)))
    )


@pytest.mark.parametrize("defaults", [0.0, 9.0])
def test_gaps_and_extremes_give_a_law_within_the_cohort(defaults):
    history, _ = generate_history([0.0], [0.1], 8, obligors=10)
    counts = np.where(np.arange(8)[:, None] % 3, defaults, np.nan)
    law = best_forecast(replace(history, defaults=counts), np.array([10.0])).law
    assert law.weights.sum() == pytest.approx(1) and law.losses.max() <= 10
    assert law.mean == pytest.approx(defaults, abs=1)


@pytest.mark.slow
def test_it_forecasts_us_bankruptcies(shared_data):
    history = read_default_counts(shared_data / "defaults" / "bankruptcies_by_sector.csv")
    laws = [best_forecast(history.rows(row - 34, row), np.ones(6)).law for row in range(34, len(history))]
    excess = history.totals[34:, None] - np.array([[law.var(q) for q in LEVELS] for law in laws])
    assert ((LEVELS - (excess <= 0)) * excess).mean() <= 0.72
