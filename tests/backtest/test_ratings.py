"""The tests of a rating system against peers, brute force and simulation."""

import json

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import obligor
from obligor.lib.backtest.ratings.discrimination import auc_with_error

pytestmark = pytest.mark.filterwarnings("ignore::obligor.ObligorWarning")


def summary(columns, **settings):
    return obligor.backtest_pd(pl.DataFrame(columns), **settings).summary()


def test_the_grade_tests_match_pdtoolkit(shared_data, cli):
    path = shared_data / "pd_tests" / "pdtoolkit_grade_tests.csv"
    found = cli("backtest-pd", path, "--json").json
    for row in pl.read_csv(path).iter_rows(named=True):
        grade = found["grades"][str(row["grade"])]
        expected = (row["binomial_p"], row["jeffreys_p"])
        assert (grade["binomial"], grade["jeffreys"]) == pytest.approx(expected, abs=1e-6)
    figures = [found[key] for key in ("hosmer_lemeshow", "auc", "auc_se")]
    assert figures == pytest.approx([0.7851538, 0.7821032, 0.0227122], abs=1e-6)


def test_the_bounds_match_pluto_and_tasche(shared_data):
    table = pl.read_csv(shared_data / "pd_tests" / "pluto_tasche.csv")
    for (defaults, rho, confidence), rows in table.group_by("defaults_ABC", "rho", "confidence"):
        counts = {"rating": [*"ABC"], "obligors": [100, 400, 300], "defaults": defaults.split("/")}
        grades = summary(counts, confidence=confidence)["grades"]
        found = [grades[name]["pluto_tasche_correlated" if rho else "pluto_tasche"] for name in rows["grade"]]
        assert found == pytest.approx(rows["recomputed_pct"].to_numpy() / 100, abs=1e-7)


def test_the_auc_of_a_real_score(shared_data, cli):
    names = "rating=PAY_0,default=default_payment_next_month"
    path = shared_data / "pd_tests" / "taiwan_credit_card.csv"
    found = cli("backtest-pd", path, "--columns", names, "--json").json
    assert (found["auc"], found["auc_se"]) == pytest.approx((0.689710, 0.003999), abs=1e-6)
    assert (found["defaults"], found["hosmer_lemeshow"]) == (6636, None)


@given(st.lists(st.tuples(st.integers(1, 9), st.integers(1, 9)), min_size=2, max_size=6))
def test_the_auc_and_its_error_come_from_all_pairs(grades):
    defaults, survivors = np.array(grades).T
    bad, good = (np.repeat(np.arange(len(grades)), counts) for counts in (defaults, survivors))
    wins = (1 + np.sign(bad[:, None] - good)) / 2
    variance = wins.mean(axis=1).var(ddof=1) / len(bad) + wins.mean(axis=0).var(ddof=1) / len(good)
    found = auc_with_error(1.0 * (defaults + survivors), 1.0 * defaults)
    assert found == pytest.approx((wins.mean(), variance**0.5), abs=1e-7)


@pytest.mark.parametrize("periods", [1, 3])
def test_p_values_match_simulated_portfolios(periods):
    counts = {"year": range(2020, 2020 + periods), "rating": "B", "obligors": 500, "defaults": 18, "pd": 0.02}
    found = summary(counts, asset_correlation=0.2)["grades"]["B"]
    rng, total, seen = np.random.default_rng(1), 500 * periods, 18 * periods
    pds = stats.norm.cdf((stats.norm.ppf(0.02) + 0.2**0.5 * rng.normal(size=(periods, 200_000))) / 0.8**0.5)
    posterior = stats.beta(seen + 0.5, total - seen + 0.5)
    assert found["binomial"] == pytest.approx(stats.binom.sf(seen - 1, total, 0.02))
    assert found["jeffreys"] == pytest.approx(posterior.cdf(0.02))
    simulated = rng.binomial(500, pds).sum(axis=0)
    assert found["binomial_correlated"] == pytest.approx((simulated >= seen).mean(), abs=0.004)
    assert found["jeffreys_correlated"] == pytest.approx(posterior.cdf(pds.mean(axis=0)).mean(), abs=0.004)


def test_without_defaults_the_bound_has_a_closed_form():
    found = summary({"rating": ["AA", "BBB"], "obligors": [50, 150], "defaults": 0}, confidence=0.95)
    bounds = [grade["pluto_tasche"] for grade in found["grades"].values()]
    assert bounds == pytest.approx([1 - 0.05 ** (1 / 200), 1 - 0.05 ** (1 / 150)]) and found["auc"] is None


@pytest.mark.parametrize(("defaults", "verdict"), [(28, "not rejected"), (40, "doubtful"), (150, "rejected")])
def test_the_verdict_allows_for_correlation_and_for_several_tests(defaults, verdict):
    counts = {"rating": [*"AB"], "obligors": 1000, "defaults": [defaults, 50], "pd": [0.019, 0.05]}
    found = summary(counts)
    assert found["grades"]["A"]["binomial"] < 0.05 and found["verdict"] == verdict


@pytest.mark.parametrize(
    ("names", "settings", "order"),
    [
        (["B", "Baa2", "AA"], {}, ["AA", "Baa2", "B"]),
        (["10", "-1", "2"], {}, ["-1", "2", "10"]),
        (["R-10", "R-9", "R-1"], {"higher_is_better": True}, ["R-10", "R-9", "R-1"]),
        (["D", "A", "C"], {}, ["A", "C", "D"]),
        (["BB", "D", "NR"], {}, ["BB"]),
        (["Fair", "Good", "Poor"], {"order": ["good", "fair", "poor"]}, ["Good", "Fair", "Poor"]),
    ],
)
def test_grades_are_ordered_without_looking_at_defaults(names, settings, order):
    assert [*summary({"rating": names, "obligors": 20, "defaults": [1, 2, 3]}, **settings)["grades"]] == order


def test_stability_between_dates(cli, tmp_path):
    before, after = "AAAABBCC", "AABCBACC"
    rows = [
        f"{year};n{i};{grade};{'yes' if i == 7 else 'no'};{'ABC'.index(grade) + 1}%"
        for year, grades in ((2023, before), (2024, after))
        for i, grade in enumerate(grades)
    ]
    (tmp_path / "o.csv").write_text("\n".join(["Year;Borrower;Grade;Defaulted;PD", *rows]))
    found = cli("backtest-pd", "o.csv", "--json", "--out", "out").json
    change = found["stability"]["2024"]
    assert change["psi"] == pytest.approx(np.log(4 / 3) / 8 + np.log(3 / 2) / 8)
    assert [*change["moves"].values()] == [5 / 8, 1 / 8, 2 / 8, 1 / 8]
    assert (found["obligors"], found["periods"]["2023"]["grades"]["A"]["obligors"]) == (16, 4)
    assert obligor.open_result(tmp_path / "out")["backtest_pd"]["defaults"].sel(grade="C") == 2
    assert cli("backtest-pd", "o.csv", "--as-of", "2023-12-31", "--json").json["obligors"] == 8
    assert cli("check", "o.csv", "--json").json["kind"] == "rating outcomes"


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("defaults", "verdict"), [(0, "not rejected"), (1, "rejected"), (5, "rejected")])
def test_a_pd_of_zero_stands_until_a_default(defaults, verdict):
    found = summary({"rating": ["A"], "obligors": 5, "defaults": defaults, "pd": 0.0})
    assert json.dumps(found, allow_nan=False) and found["verdict"] == verdict


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"rating": ["A"], "default": [2]}, "must be 1 or 0"),
        ({"rating": ["A"], "obligors": [2], "defaults": [3]}, "more than the obligors"),
        ({"rating": ["A", "Total"], "obligors": 9, "defaults": 1, "pd": 0.1}, "row of totals"),
        ({"rating": ["A"], "pd": [0.1]}, "needs a column default"),
        ({"rating": ["Good", "Poor"], "default": [0, 1]}, "which grade is best"),
        ({"rating": range(300), "default": 0}, "limit is 200"),
    ],
)
def test_a_bad_table_is_refused(columns, message):
    with pytest.raises(obligor.InputError, match=message):
        summary(columns)
