"""The three commands, and the hand-off to the engine."""

from datetime import date

import numpy as np
import polars as pl
import pytest

from obligor.lib.analysis import Context
from obligor.lib.io.settings import validated
from obligor.lib.registry import ANALYSES, run_inline
from obligor.schemas.settings.inputs import Inputs
from obligor.schemas.settings.study import Study


def write_pairs(path, slope, **columns):
    one, other = np.random.default_rng(1).standard_normal((2, 600))
    pl.DataFrame(
        {"PD": 0.02 * np.exp(0.4 * one), "LGD": 0.4 + 0.07 * (slope * one + other), **columns}
    ).write_csv(path)
    return path


@pytest.mark.slow
def test_loans(cli, generated, tmp_path):
    answer = cli("loans", generated.paths[0].parent, "--json", "--out", "out").json
    assert (answer["loans"], answer["defaults"]) == (generated.loans, generated.defaults)
    assert answer["total_loss"] == generated.total_loss > 0
    counts = next((tmp_path / "out").rglob("*default_counts.csv"))
    assert pl.read_csv(counts)["defaults"].sum() == generated.defaults
    assert "does not exist" in cli("loans", "missing.zip", expect=2).err


@pytest.mark.slow
def test_a_stored_recovery_model_is_updated_from_the_command_line(cli, generated):
    flags = ("--by", "fico", "--prior", "uniform", "--scale", "quantile", "--cures")
    whole = cli("recovery", *generated.paths, *flags, "--json").json
    first = cli(
        "recovery", *generated.paths, *flags, "--as-of", "2009-12-31", "--out", "first", "--json"
    ).json
    assert first["censored"] > whole["censored"] and first["workouts"] < whole["workouts"]
    assert cli("recovery", "--update", "first", "--json").json["classes"] == first["classes"]
    assert cli("recovery", *generated.paths, "--update", "first", "--json").json == whole
    assert (
        "prior = uniform, not flat" in cli("recovery", "--update", "first", "--prior", "flat", expect=2).err
    )


def test_recovery_from_a_table(cli, tmp_path):
    rows = [f"{i};15.01.2020;1.000,00;31.{7 + i % 2:02d}.2020;650,00;closed" for i in range(400)]
    (tmp_path / "t.csv").write_text("\n".join(["Loan;Default date;EAD;Date;Amount;Status", *rows]))
    answer = cli("recovery", "t.csv", "--strength", "1e-9", "--elapsed", "6", "--json").json
    assert (answer["median_months"], answer["mean_recovery"]) == pytest.approx((6, 0.65))
    assert answer["mean_lgd"] == pytest.approx(1 - 0.65 * (1.05 ** (-6 / 12) + 1.05 ** (-7 / 12)) / 2)
    assert answer["classes"]["all"]["under_way"]["median_months"] == 7
    assert "no fico" in cli("recovery", "t.csv", "--by", "fico", expect=2).err
    assert "needs `elapsed`" in cli("recovery", "t.csv", "--recovered", "0.2", expect=2).err


def test_dependence_by_class_and_period(cli, tmp_path):
    columns = {"Segment": ["a", "b"] * 299 + ["c"] * 2, "Year": np.repeat(range(2011, 2017), 100)}
    run = cli("dependence", write_pairs(tmp_path / "p.csv", 0.6, **columns), "--json", "--out", "out")
    assert run.json["correlation"] == pytest.approx(run.json["sample_correlation"], abs=0.06)
    assert (run.json["mean_pd"], run.json["mean_lgd"]) == pytest.approx((0.0215, 0.4), rel=0.05)
    assert [each["out_of_sample"]["pairs"] for each in run.json["classes"].values()] == [49, 49]
    assert "'c': under 20 pairs" in run.err
    assert (
        cli("dependence", "p.csv", "--as-of", "2011-12-31", "--holdout", "0", "--json").json["pairs"] == 100
    )


@pytest.mark.parametrize(
    ("slope", "flags", "message"),
    [
        (-0.6, [], "negatively correlated"),
        (1.5, ["--scale", "percent", "--strength", "100"], "Try the normal scale"),
    ],
)
def test_a_doubtful_fit_says_so(cli, tmp_path, slope, flags, message):
    assert message in cli("dependence", write_pairs(tmp_path / "p.csv", slope), "--holdout", "0", *flags).out


def test_chains_that_fall_short_are_flagged(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("obligor.lib.recovery.dependence.model.r_hat_and_draws", lambda chains: (1.3, 12.0))
    run = cli("dependence", write_pairs(tmp_path / "p.csv", 0.6), "--max-sweeps", "1000", "--json")
    assert (run.json["converged"], run.json["sweeps"]) == (False, 1000)
    assert "have not converged" in run.err and "out-of-sample fit of 'all' did not converge" in run.err


@pytest.mark.slow
def test_loan_files_feed_the_default_model_and_the_engine(generated, tmp_path):
    sections = {
        "loans": {"every": "year"},
        "recovery": {"cures": True},
        "dependence": {"holdout": 0, "chains": 2},
        "defaults": {},
        "capital": {"scenarios": 20_000, "levels": [0.99], "contributions": False},
    }
    study = validated(Study, {"name": "x", "inputs": {"loans": generated.paths}, **sections})
    context = Context(study.inputs, as_of=date(2015, 12, 31), workspace=tmp_path)
    results = run_inline(study, context)
    book, capital = results["loans"].portfolio.frame, results["capital"].summary()
    assert set(book["segment"]) <= set(results["defaults"].model.segments)
    assert capital["exposure"] == pytest.approx(results["loans"].summary()["live_balance"])
    assert capital["wrong_way"]["es"]["0.99"] > 4 * capital["wrong_way"]["es_se"]["0.99"]

    # A book with no LGD of its own takes the discounted mean of the recovery law.
    book.drop("lgd").write_csv(tmp_path / "book.csv")
    inputs = Inputs(portfolio=tmp_path / "book.csv")
    alone = ANALYSES["capital"].run(study.capital, Context(inputs, results={"recovery": results["recovery"]}))
    recovery = results["recovery"].summary()
    assert recovery["mean_lgd"] > 1 - recovery["mean_recovery"]
    assert alone.summary()["el_exact"] == pytest.approx(
        recovery["mean_lgd"] * book["ead"].dot(book["pd"]), rel=1e-3
    )


@pytest.mark.slow
def test_an_update_keeps_the_definition_of_default(cli, files):
    sale = {9: "09", 15: 60_000, 22: -40_000, 28: 0}
    paths = files.loan(range(9), exit=sale, fico=9999).loan(range(9), exit=sale).write()
    first = cli("recovery", *paths, "--default-days", "90", "--interest", "--by", "fico", "--out", "m")
    assert "1 workout(s) have no FICO" in " ".join(first.err.split())
    assert "default_days = 90" in cli("recovery", *paths, "--update", "m", expect=2).err
    assert cli("recovery", *paths, "--update", "m", "--default-days", "90", "--json").json["workouts"] == 2
    assert cli("recovery", "--update", "m", "--json").json["workouts"] == 2


def test_a_live_book_with_no_default_behind_it_is_flagged(cli, files):
    said = " ".join(cli("loans", *files.loan().write()).err.split())
    assert "has a PD of 0" in said and "has no LGD" in said
