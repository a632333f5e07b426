from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest
from generated_histories import generate_history
from scipy import stats

from obligor.lib.analysis import Context
from obligor.lib.backtest.analysis import analyse, compare_models
from obligor.lib.backtest.comparison import confidence_set, count_sample
from obligor.lib.backtest.rolling import roll
from obligor.lib.credit.default_counts import read_default_counts
from obligor.lib.defaults.forecasters import ClassicalForecaster, FactorForecaster
from obligor.lib.defaults.model import PoissonFactorModel
from obligor.lib.errors import FitError, InputError
from obligor.lib.report.sections import section_of
from obligor.schemas.settings.backtest import BacktestSettings

HISTORY = generate_history([-4.5, -3.5], [0.7, 0.5], 32, 0.9, np.outer(np.arange(10, 42), [30, 10]))[0]
SETTINGS = BacktestSettings(window=20, levels=(0.8, 0.9), simulations=99)
MODELS = {"classical": ClassicalForecaster(), "ar1": FactorForecaster(PoissonFactorModel(dynamics="ar1"))}


@dataclass(frozen=True)
class Failing:
    """Cannot fit a window that ends in a period divisible by `every`."""

    every: int

    def forecast(self, window, exposure, rng):
        if window.periods[-1] % self.every == 0:
            raise FitError("It diverged.")
        return ClassicalForecaster().forecast(window, exposure, rng)


def test_the_baseline_is_poisson_at_the_window_rates_and_the_new_cohorts():
    result = compare_models(HISTORY, {"classical": ClassicalForecaster()}, SETTINGS)
    sample = result.models["classical"].batteries[1].sample
    defaults, obligors = HISTORY.defaults, HISTORY.obligors
    means = [defaults[t - 20 : t].sum(0) / obligors[t - 20 : t].sum(0) @ obligors[t] for t in range(20, 32)]
    assert sample.var.tolist() == stats.poisson.ppf(0.9, means).tolist()
    assert sample.chances == pytest.approx(stats.poisson.sf(sample.var, means))


def test_a_forecast_sees_nothing_of_its_own_period_or_later():
    edited = replace(HISTORY, defaults=np.where(np.arange(32)[:, None] < 29, HISTORY.defaults, 0.0))
    before, after = (roll(history, MODELS, 26)["ar1"].forecasts for history in (HISTORY, edited))
    same = [np.array_equal(a.probabilities, b.probabilities) for a, b in zip(before, after, strict=True)]
    assert same == [True] * 4 + [False] * 2


@pytest.mark.slow
def test_workers_do_not_change_the_answer():
    with ThreadPoolExecutor(3) as pool:
        threaded = compare_models(HISTORY, MODELS, SETTINGS, executor=pool)
    assert threaded.summary() == compare_models(HISTORY, MODELS, SETTINGS).summary()


def test_a_missing_count_is_left_out_of_both_loss_and_forecast():
    defaults = HISTORY.defaults.copy()
    defaults[29], defaults[30, 0] = np.nan, np.nan
    made = roll(replace(HISTORY, defaults=defaults), MODELS, 28)["classical"]
    assert made.rows == (28, 30, 31) and made.losses[1] == defaults[30, 1]
    rate = defaults[2:29, 1].sum() / HISTORY.obligors[2:29, 1].sum()
    assert made.forecasts[1].law().mean == pytest.approx(rate * HISTORY.obligors[30, 1])


def test_failed_windows_are_reported_and_left_out_of_the_ranking():
    models = {"classical": ClassicalForecaster(), "never": Failing(1), "shaky": Failing(4)}
    result = compare_models(HISTORY, models, SETTINGS)
    comparison, section = result.summary()["comparison"], section_of(result)
    assert (comparison["failed_windows"], comparison["n"]) == ({"classical": 0, "never": 12, "shaky": 3}, 9)
    assert comparison["confidence_set"] == {"classical": 1.0, "shaky": 1.0}
    assert "3 of 12 windows" in section.warnings[1] and "It diverged." in section.warnings[1]
    assert "3 of its windows could not be fitted" in section.blocks[0].text
    assert result.to_dataset()["var"].sel(model="shaky", level=0.9).isnull().sum() == 3
    with pytest.raises(FitError, match="It diverged"):
        compare_models(HISTORY, {"never": Failing(1)}, SETTINGS)


def test_any_result_can_offer_models_but_only_those_of_one_history_are_ranked():
    def offer(history, name):
        return SimpleNamespace(
            history=history, chosen_forecaster=name, forecasters=lambda: {name: ClassicalForecaster()}
        )

    results = {
        "a": offer(HISTORY, "first"),
        "b": offer(HISTORY, "second"),
        "c": offer(HISTORY.rows(0, 25), "other"),
    }
    summary = analyse(SETTINGS, Context(results=results)).summary()
    assert summary["other"]["0.9"]["n"] == 5
    assert list(summary["comparison"]["mean_quantile_loss"]) == ["first", "second"]
    with pytest.raises(InputError, match="nothing to backtest"):
        analyse(SETTINGS, Context())


def test_the_confidence_set_drops_only_the_clearly_worse():
    rng = np.random.default_rng(1)
    noise = rng.standard_normal((200, 3))
    losses = noise - noise.mean(axis=0) + [0, 0.02, 1]
    p_values = confidence_set(np.column_stack([losses, losses[:, 0], losses[:, 0] + 1]), 199, 1)
    assert (p_values > 0.1).tolist() == [True, True, False, True, False]


@pytest.mark.slow
def test_on_us_bankruptcies_the_cycle_beats_the_papers_model(shared_data):
    history = read_default_counts(shared_data / "defaults" / "bankruptcies_by_sector.csv")
    found = {}
    for name, made in roll(history, MODELS | {"iid": FactorForecaster(PoissonFactorModel())}, 34).items():
        samples = [
            count_sample(made.losses, made.forecasts, level, ()) for level in BacktestSettings().levels
        ]
        loss = np.mean([sample.quantile_losses() for sample in samples])
        found[name] = len(made.rows), samples[0].breaches, samples[-1].breaches, round(loss, 3)
    assert (found["classical"], found["iid"]) == ((138, 36, 25, 1.586), (138, 26, 4, 1.129))
    assert found["ar1"][0] == 138 and found["ar1"][3] <= 0.82
