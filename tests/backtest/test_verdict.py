"""The verdict: what counts towards it, and its own size and power."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from obligor.lib.backtest.analysis import ComparisonResult
from obligor.lib.backtest.battery import run_battery
from obligor.lib.backtest.comparison import ModelRecord, Ranking, count_sample
from obligor.lib.backtest.null import CountNull
from obligor.lib.backtest.single import backtest
from obligor.lib.backtest.verdict import judge
from obligor.lib.credit.forecasting import Forecast
from obligor.lib.report.sections import section_of
from obligor.schemas.settings.backtest import BacktestSettings

QUICK = BacktestSettings(simulations=99)
VAR, ES = 1.96, 2.338  # of a standard normal loss, at 97.5%


def with_breaches(periods, depths):
    loss = np.zeros(periods)
    loss[np.linspace(7, periods - 9, len(depths)).astype(int)] = depths
    return loss


def finding(loss, var=VAR, level=0.975, es=ES, settings=QUICK):
    return judge(backtest(loss, var, level, es, settings=settings).battery)


@pytest.mark.parametrize(("worst", "faults"), [(2.9, ()), (3.6, ()), (1000, ("the ES is too low",))])
def test_one_huge_loss_fails_the_es(worst, faults):
    assert finding(with_breaches(250, [2.1, 2.2, 2.3, 2.4, 2.5, worst])).faults == faults


def test_one_huge_loss_fails_the_es_of_counts_that_tie_with_their_var():
    law, loss = stats.poisson(0.6), 1.0 * np.random.default_rng(1).poisson(0.6, 200)
    es = 2 + law.expect(lambda count: np.maximum(count - 2, 0)) / 0.1
    assert not finding(loss, 2.0, 0.9, es).faults
    loss[50] = 1000
    assert finding(loss, 2.0, 0.9, es).faults == ("the ES is too low",)


@given(st.integers(0, 10**6), st.sampled_from([5, 30, 60]), st.floats(0.8, 2.5), st.floats(-2, 4))
def test_a_deeper_loss_never_improves_the_verdict(seed, periods, stretch, log_depth):
    rng = np.random.default_rng(seed)
    loss, place = stretch * rng.standard_normal(periods), rng.integers(periods)
    before = finding(loss, 1.282, 0.9, 1.755)
    deepest, anywhere = (loss + 10**log_depth * (np.arange(periods) == at) for at in (loss.argmax(), place))
    if loss.max() > 1.282:
        assert set(before.faults) <= set(finding(deepest, 1.282, 0.9, 1.755).faults)
    # A new breach can mend a VaR that was too high, or break a pattern, but clears no forecast of being low.
    too_low = {fault for fault in before.faults if "too low" in fault}
    assert too_low <= set(finding(anywhere, 1.282, 0.9, 1.755).faults)


def test_the_five_percent_is_shared_among_the_tests():
    battery = backtest(with_breaches(250, [3.0] * 12), VAR, 0.975, settings=QUICK).battery
    assert 0.05 / 3 < battery.tests["uc"].p_value_exact < 0.05
    assert battery.adjusted["uc"] == pytest.approx(3 * battery.tests["uc"].p_value_exact)
    assert judge(battery).status != "rejected"


def count_batteries(losses, levels, settings):
    forecasts = [Forecast(stats.poisson.pmf(np.arange(200), 50))] * len(losses)
    labels = [str(period) for period in range(len(losses))]
    samples = (count_sample(losses, forecasts, level, labels) for level in levels)
    return tuple(run_battery(sample, [CountNull(forecasts)], settings) for sample in samples)


def test_the_five_percent_is_shared_among_the_levels():
    levels = (0.8, 0.85, 0.9)
    batteries = count_batteries(1.0 * np.random.default_rng(3).poisson(50, 60), levels, QUICK)
    assert not any(judge(battery).faults for battery in batteries)

    def shown(p_value):
        doubted = (replace(batteries[0], adjusted={"uc": p_value}), *batteries[1:])
        result = ComparisonResult({"m": ModelRecord(doubted, {}, {})}, Ranking(), "m", 10, levels)
        return result.summary()["comparison"]["overall"]["m"]["verdict"], section_of(result).blocks[0].text

    (mild, doubt), (grave, failure) = shown(0.02), shown(0.016)
    assert mild != "rejected" and "doubtful at 80%" in doubt
    assert grave == "rejected" and "fails the backtest at 80%" in failure


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "key", "noise"), [(1, "size", 0.035), (2, "power", 0.1)])
def test_size_and_power_are_how_often_the_verdict_rejects(rate, key, noise):
    rng, settings = np.random.default_rng(rate), BacktestSettings(simulations=199)
    found = [
        backtest(1.0 * (rng.random(60) < 0.1 * rate), 0.5, 0.9, settings=settings, seed=seed).summary()
        for seed in range(150)
    ]
    rejected = np.mean([each["verdict"] == "rejected" for each in found])
    assert np.mean([each[key] for each in found]) == pytest.approx(rejected, abs=noise)


def test_power_at_500_periods_is_little_more_than_that_of_the_count():
    found = backtest(with_breaches(500, [1.0] * 5), 0.5, 0.99).summary()
    # At a third of 5%, UC rejects from 12 breaches. IND and DQ add a little.
    count = stats.binom.sf(11, 500, 0.02)
    assert count - 0.03 < found["power"] < count + 0.09 and 0.01 < found["size"] <= 0.055
    assert found["verdict"] == "too short"


def test_the_overall_size_counts_a_history_once():
    losses = 1.0 * np.random.default_rng(3).poisson(50, 40)
    (one,) = count_batteries(losses, [0.9], BacktestSettings(simulations=999))
    thrice = judge(one, one, one)
    assert 0 < thrice.size <= 0.05 / 3 + 0.01 and thrice.size < judge(one).size <= 0.06
