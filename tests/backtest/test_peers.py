"""Against rugarch, GAS, ExactVaRTest, quantreg and esback."""

import json
from pathlib import Path

import pytest
from pytest import approx

from obligor.lib.backtest.forecasts import read_forecasts
from obligor.lib.backtest.single import backtest

PEERS = Path(__file__).parent / "peers"  # generated series, and what the R packages say of them
CASES = [
    "well_specified_n1000",
    "well_specified_b_n1000",
    "clustered_n250",
    "default_counts_n50",
    "zero_breaches_n250",
    "underestimated_n500",
    "single_last_breach_n60",
]


@pytest.fixture(scope="module", params=CASES)
def answers(request):
    case = json.loads((PEERS / "expected.json").read_text())["cases"][request.param]
    forecasts = read_forecasts(PEERS / case["file"])
    loss, var, es, sd = map(forecasts.column, ("loss", "var", "es", "sd"))
    return backtest(loss, var, 1 - case["alpha"], es, sd).summary(), case["tests"]


def assert_same(ours, theirs, keys=("statistic", "p_value"), tolerance=1e-6):
    assert [ours[key] for key in keys] == approx([theirs[key] for key in keys], rel=tolerance, abs=tolerance)


@pytest.mark.slow
def test_var_tests(answers):
    summary, peers = answers
    tests = summary["tests"]
    for name in ("uc", "ind", "cc"):
        peer = peers[f"{name}_exact"]
        expected = [peer[key] for key in ("statistic", "p_value_chi2", "p_value_tie_safe")]
        assert [tests[name][key] for key in ("statistic", "p_value", "p_value_exact")] == approx(
            expected, abs=1e-6
        )
    assert_same(tests["dq"], peers["dq_textbook_lags4"], ("statistic", "df", "p_value"))
    assert_same(tests["vq"], peers["vq_nid"], tolerance=1e-4)
    assert tests["vq"]["coefficients"] == approx(peers["vq_nid"]["coefficients"], abs=1e-6)
    assert summary["quantile_loss"] == approx(peers["quantile_loss_gas"]["statistic"], abs=1e-6)
    if summary["breaches"] >= 2:
        assert_same(tests["duration"], peers["duration_rugarch"])
    else:
        assert "2 breaches" in tests["duration"]["reason"]


def test_es_tests(answers):
    summary, peers = answers
    calibration, residuals = summary["tests"]["nolde_ziegel"], summary["tests"]["mcneil_frey"]
    keys = "statistic", "p_value", "p_value_one_sided"
    assert_same(calibration, peers["nolde_ziegel_simple"], keys)
    # With no breach the general test's moment is exactly zero, and the peer's statistic is rounding noise.
    assert_same(
        calibration["general"], peers["nolde_ziegel_general"], keys if summary["breaches"] else keys[2:]
    )
    assert summary["fz0_loss"] == approx(peers["fz0_loss_gas"]["statistic"], abs=1e-6)
    if summary["breaches"] < 2:
        assert "2 breaches" in residuals["reason"]
        return
    assert_same(residuals, peers["mcneil_frey_rugarch"])
    for ours, peer in (("bootstrap", "simple"), ("standardised", "standardized")):
        assert_same(residuals[ours], peers[f"mcneil_frey_esback_{peer}"], keys[:1])
        assert_same(residuals[ours], peers[f"mcneil_frey_esback_{peer}"], keys[1:], tolerance=0.012)


def test_es_regressions_lie_in_or_near_the_range_of_the_peers_random_restarts(answers):
    summary, peers = answers
    strict = summary["tests"]["bayer_dimitriadis"]
    assert 0 < strict["p_value_exact"] <= 1
    for version in ("strict", "auxiliary", "intercept"):
        for key, peer in (("p_value", "default"), ("p_value_simple", "simple_cov")):
            if span := peers[f"esr_{version}_{peer}"].get("p_value_seed_range"):
                slack = min(0.01, 0.1 * span[1]) + 1e-9
                assert span[0] - slack <= strict.get(version, strict)[key] <= span[1] + slack
