import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

from obligor.lib.backtest.battery import TESTS
from obligor.lib.backtest.single import backtest
from obligor.lib.errors import InputError
from obligor.lib.report.sections import section_of
from obligor.schemas.settings.backtest import BacktestSettings

QUICK = BacktestSettings(simulations=99)
VAR, ES = stats.norm.ppf(0.9), stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1


def series(periods, seed=1, stretch=1.0):
    rng = np.random.default_rng(seed)
    sd = rng.uniform(1, 2, periods)
    return {
        "loss": 10 + stretch * sd * rng.standard_normal(periods),
        "var": 10 + VAR * sd,
        "es": 10 + ES * sd,
    }


@pytest.mark.slow
def test_right_forecasts_are_seldom_rejected_and_low_ones_mostly():
    def rejected(stretch, histories):
        found = [
            backtest(**series(60, s, stretch), level=0.9, settings=QUICK, seed=s) for s in range(histories)
        ]
        return {
            name: np.mean([(f.battery.tests[name].p_value_exact or 1) <= 0.05 for f in found])
            for name in TESTS
        }

    assert max(rejected(1.0, 100).values()) <= 0.11
    power = rejected(2.5, 20)
    assert min(power[name] for name in ("uc", "cc", "dq", "mcneil_frey", "acerbi_szekely")) >= 0.75


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (series(400, seed=2), "pass the backtest"),
        (series(400, stretch=1.6), "the VaR is too low"),
        (series(400, stretch=0.5), "the VaR is too high"),
        (series(400) | {"loss": 10.0 + 3 * (np.arange(400) % 100 < 10)}, "depend on the period before"),
        (series(12), "too short to tell"),
    ],
)
def test_the_verdict_names_the_fault(given, words):
    assert words in section_of(backtest(**given, level=0.9, settings=QUICK)).blocks[0].text


def test_many_scattered_breaches_are_not_called_clustered():
    result = backtest(1.0 * np.isin(np.arange(10), [0, 8, 9]), 0.5, 0.98, settings=QUICK)
    assert result.battery.tests["ind"].p_value_exact < 0.02 < 0.3 < result.battery.tests["ind"].p_value
    assert "backtest: the VaR is too low (" in section_of(result).blocks[0].text


def test_a_short_sample_still_names_the_tests_that_fail():
    given = series(12)
    given["loss"] = np.where(np.arange(12) == 5, given["var"] + 6 * (given["es"] - given["var"]), 10.0)
    text = section_of(backtest(**given, level=0.9)).blocks[0].text
    assert "too short to tell" in text and "Excess over VaR" in text


@pytest.mark.filterwarnings("error")
def test_a_breach_that_was_called_impossible_is_rejected():
    result = backtest([1e12, 0, 5e12], 2e12, 0.9, 3e12, breach_probability=[0.1, 0, 0], settings=QUICK)
    assert result.battery.tests["acerbi_szekely"].p_value_exact <= 0.1
    assert (
        backtest([1, 0, 5], 2, 0.9, breach_probability=0, settings=QUICK).summary()["verdict"] == "rejected"
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("periods", [1, 2, 3, 11, 40])
@pytest.mark.parametrize("shape", ["none", "all", "first", "last", "ties", "zeros", "flat"])
def test_every_edge_case_gives_a_number_or_a_reason(periods, shape):
    given, time = series(periods), np.arange(periods)
    given |= {
        "none": {"loss": np.zeros(periods)},
        "all": {"loss": given["var"] + 1},
        "first": {"loss": 20.0 * (time == 0)},
        "last": {"loss": 20.0 * (time == periods - 1)},
        "ties": {"loss": given["var"]},
        "zeros": dict.fromkeys(given, np.zeros(periods)),
        "flat": {"var": 11.0, "es": 11.0},
    }[shape]
    result = backtest(**given, level=0.9, settings=QUICK)
    json.dumps(result.summary(), allow_nan=False)
    for test in result.summary()["tests"].values():
        assert test.get("reason") or 0 <= test["p_value_exact"] <= 1
    assert len(section_of(result).blocks[1].rows) == len(TESTS)


@pytest.mark.slow
def test_thousands_of_periods_and_any_number_of_workers():
    given = series(5000) | {"breach_probability": np.linspace(0.09, 0.1, 5000)}
    alone = backtest(**given, level=0.9, settings=QUICK).summary()
    with ThreadPoolExecutor(3) as pool:
        assert backtest(**given, level=0.9, settings=QUICK, executor=pool).summary() == alone
    assert alone["tests"]["cc"]["method"] == "simulated" and alone["tests"]["cc"]["p_value_exact"] > 0.01


def test_a_right_var_of_counts_is_not_blamed_for_having_few_breaches():
    loss = 1.0 * np.random.default_rng(1).poisson(0.6, 500)  # its 90% VaR is 2, exceeded 2.3% of the time
    blind = backtest(loss, 2.0, 0.9, settings=QUICK)
    told = backtest(loss, 2.0, 0.9, breach_probability=stats.poisson.sf(2, 0.6), settings=QUICK).battery
    assert told.tests["uc"].p_value < 1e-6 and told.tests["uc"].p_value_exact > 0.05
    assert blind.battery.tests["uc"].details["p_value_with_ties"] > 0.05
    assert "breach_probability" in blind.warnings[0] and blind.summary()["verdict"] == "not rejected"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"var": [1, 2]}, "one value for each"),
        ({"es": 0.0}, "ES must reach"),
        ({"sd": -1.0}, "sd must not"),
        ({"loss": [np.nan] * 5}, "not finite"),
        ({"level": 0.05}, "confidence level"),
        ({"breach_probability": 0.3}, "between 0 and"),
    ],
)
def test_bad_arrays_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        backtest(**series(5) | {"level": 0.9} | change)


def test_the_command_sorts_its_rows_and_honours_the_as_of_date(cli, tmp_path):
    rows = [f"{2000 + t};{9 if t % 4 == 0 else 1};5,5" for t in reversed(range(20))]
    (tmp_path / "f.csv").write_text("\n".join(["Year;Loss;VaR", *rows]))
    answer = cli("backtest", "f.csv", "--level", 0.9, "--as-of", "2009-12-31", "--out", "out", "--json").json
    assert (answer["n"], answer["breaches"]) == (10, 3)
    assert answer["quantile_loss"] == pytest.approx((3 * 0.9 * 3.5 + 7 * 0.1 * 4.5) / 10)
    assert answer["tests"]["nolde_ziegel"]["reason"] == "needs ES forecasts"
    assert "--level" in cli("backtest", "f.csv", expect=2).err
    assert "0.975" in cli("backtest", "f.csv", "--level", 0.025, expect=2).err
    (tmp_path / "returns.csv").write_text("period,loss,var,es\n1,0.5,-2,-3")
    assert "--assume returns" in cli("backtest", "returns.csv", "--level", 0.9, expect=2).err


@pytest.mark.parametrize("periods", [3, 4])
def test_the_place_of_a_single_breach_does_not_decide_the_verdict(periods):
    verdicts = {backtest(2 * loss, np.ones(periods), 0.99).summary()["verdict"] for loss in np.eye(periods)}
    assert len(verdicts) == 1
