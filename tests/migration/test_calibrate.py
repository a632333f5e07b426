import io
from datetime import date

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure

from obligor import calibrate, read_migrations
from obligor.lib.analysis import Context
from obligor.lib.credit.matrices import read_transition_matrix
from obligor.lib.credit.models import CreditModel, MigrationModel
from obligor.lib.io import codec
from obligor.lib.io.settings import validated
from obligor.lib.migration.generate import example_model, generate_rating_actions
from obligor.lib.registry import run_inline
from obligor.lib.report.blocks import Chart
from obligor.lib.report.sections import section_of
from obligor.schemas.settings.study import Study


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrate")
    factors = example_model().dynamics.simulate(np.random.default_rng(1).standard_normal((40, 2)))
    factors = (factors - factors.mean(axis=0)) / factors.std(axis=0)
    generate_rating_actions(3000, range(1985, 2025), factors=factors).write_csv(folder / "actions.csv")
    loans = {"obligor": range(200), "ead": 1.0, "lgd": 0.5, "rating": ["Baa2", "BB+", "B-", "CC"] * 50}
    pl.DataFrame(loans).with_columns(maturity=4, coupon=0.06).write_csv(folder / "book.csv")
    rates = "".join(
        f"{g},{r},{r},{r}\n" for g, r in zip(example_model().grades, np.linspace(0.03, 0.15, 7), strict=True)
    )
    (folder / "curves.csv").write_text("rating,1,2,3\n" + rates)
    growth = np.random.default_rng(1).normal(2, 1, 45)
    pl.DataFrame({"year": range(1980, 2025), "growth": growth}).write_csv(folder / "macro.csv")
    return folder


def run(inputs, as_of=None, **sections):
    study = validated(Study, {"name": "test", "inputs": inputs, **sections})
    return run_inline(study, Context(study.inputs, as_of=as_of))


@pytest.fixture(scope="module")
def result(folder):
    return calibrate(read_migrations(folder / "actions.csv"), method="laplace")


def test_generated_actions_give_their_model_back(result):
    truth = example_model()
    found = {(e.kind, e.name): e for e in result.fit.estimates}
    expected = {
        ("loading", "default"): truth.loadings[0],
        ("loading", "migration"): truth.loadings[1],
        ("autocorrelation", "default"): truth.autocorrelation[0],
        ("factor correlation", "innovations"): 0.6,
        ("threshold", "B to default"): truth.thresholds[5],
        ("threshold", "BBB to BB or worse"): truth.cutoffs[3, 4],
    }
    assert result.grades == truth.grades
    for key, value in expected.items():
        assert abs(found[key].value - value) < 3 * found[key].error < 0.6, key


@pytest.mark.slow
def test_the_result_is_stored_drawn_and_exported(result, tmp_path):
    codec.save(result, tmp_path)
    assert codec.load(tmp_path).summary() == result.summary()
    assert result.to_dataset()["point_in_time"].sum("state").values == pytest.approx(1)
    result.exports()["through_the_cycle_matrix"].write_csv(tmp_path / "matrix.csv")
    matrix = read_transition_matrix(tmp_path / "matrix.csv")
    assert matrix.probabilities == pytest.approx(result.projection.through_the_cycle)
    for chart in (block for block in section_of(result).blocks if isinstance(block, Chart)):
        chart.draw(figure := Figure())
        figure.savefig(io.BytesIO(), format="svg")
        assert all(axes.has_data() for axes in figure.axes)


def test_an_exported_quarterly_matrix_is_read_as_a_years(folder, tmp_path):
    short = calibrate(read_migrations(folder / "actions.csv", every="quarter", start=date(2024, 4, 1)))
    short.exports()["cohort_matrix"].write_csv(tmp_path / "matrix.csv")
    step = np.vstack([short.cohort.estimate, np.eye(8)[-1]])
    matrix = read_transition_matrix(tmp_path / "matrix.csv")
    assert matrix.square == pytest.approx(step @ step @ step @ step)
    assert "compounded to a year" in matrix.warnings[0]


@pytest.mark.parametrize("model", ["default-only", "two-factor", "logit"])
def test_a_fit_drives_the_engine_in_default_mode(folder, model):
    inputs = {"ratings": folder / "actions.csv", "portfolio": folder / "book.csv"}
    results = run(
        inputs,
        calibrate={"model": model, "method": "laplace"},
        capital={"scenarios": 20_000, "contributions": False},
    )
    fitted, capital = results["calibrate"], results["capital"].summary()
    assert isinstance(fitted.model, CreditModel)
    assert isinstance(fitted.model, MigrationModel) == (model != "default-only")
    pds = fitted.projection.point_in_time[3:, -1]
    assert capital["el"] == pytest.approx(25 * pds.sum(), rel=0.02)
    assert capital["sd"] > 1.1 * 0.5 * np.sqrt(50 * (pds * (1 - pds)).sum())  # what independence would give


@pytest.mark.slow
def test_a_fit_drives_the_engine_in_migration_mode(folder):
    inputs = {
        "ratings": folder / "actions.csv",
        "portfolio": folder / "book.csv",
        "curves": folder / "curves.csv",
    }
    results = run(
        inputs, calibrate={"method": "laplace"}, capital={"scenarios": 20_000, "contributions": False}
    )
    rates = np.linspace(0.03, 0.15, 7)[:, None]
    values = 0.06 + (np.array([0.06, 0.06, 1.06]) / (1 + rates) ** np.arange(1, 4)).sum(axis=1)
    expected = results["calibrate"].projection.point_in_time[3:] @ np.append(values, 0.5)
    assert results["capital"].summary()["el"] == pytest.approx(50 * (values[3:] - expected).sum(), rel=0.02)


@pytest.mark.slow
def test_a_fit_joins_the_rolling_backtest(folder):
    inputs = {"ratings": folder / "actions.csv", "covariates": folder / "macro.csv"}
    results = run(inputs, calibrate={"method": "laplace"}, backtest={"window": 30, "levels": [0.9]})
    summary = results["backtest"].summary()
    assert summary["comparison"]["failed_windows"] == {"probit": 0}
    assert summary["probit"]["0.9"]["n"] == 10
    assert summary["probit"]["0.9"]["breaches"] <= 4


def test_a_windows_forecast_is_the_calibration_as_of_its_end(folder, result):
    window, sizes = result.history.rows(0, 20), result.history.exposure[20]
    law = result.forecasters()["probit"].forecast(window, sizes, np.random.default_rng(1)).probabilities
    past = run({"ratings": folder / "actions.csv"}, date(2004, 12, 31), calibrate={"method": "laplace"})
    assert law @ np.arange(len(law)) == pytest.approx(
        sizes @ past["calibrate"].projection.point_in_time[:, -1], rel=1e-4
    )


def test_default_counts_come_from_either_input(cli, result, tmp_path):
    history = result.history
    counts = {
        "defaults": history.defaults.ravel().astype(int),
        "obligors": history.obligors.ravel().astype(int),
    }
    frame = pl.DataFrame({"year": history.periods.repeat(7), "rating": history.segments * 40, **counts})
    frame.write_csv(path := tmp_path / "defaults.csv")
    answer = cli("calibrate", path, "--method", "laplace", "--json").json
    assert answer.pop("columns_read")[0]["used"]["segment"] == "rating"
    assert run({"history": path}, calibrate={"method": "laplace"})["calibrate"].summary() == answer
    assert (answer["model"], answer["periods"], answer["total_defaults"]) == (
        "default-only",
        40,
        history.total_defaults,
    )
    assert (
        "1 period(s) before 2026-06-30"
        in cli("calibrate", path, "--method", "laplace", "--as-of", "2026-06-30").err
    )
    assert "only defaults" in cli("calibrate", path, "--model", "two-factor", expect=2).err
    frame.drop("obligors").write_csv(path)
    assert "cohort sizes" in cli("calibrate", path, expect=2).err


def test_the_command_groups_ratings_and_prints_tables(cli, folder):
    scale = "High=AAA|AA|A|BBB,Low=BB|B|CCC"
    out = cli(
        "calibrate", folder / "actions.csv", "--grades", scale, "--start", "2010-01-01", "--stepwise"
    ).out
    for text in ("2010 to 2024", "stepwise", "High", "Point-in-time matrix", "Cumulative PD"):
        assert text in out


@pytest.mark.parametrize("method", ["laplace", "particle"])
@pytest.mark.parametrize(
    ("dynamics", "loglik", "loading", "autocorrelation"),
    [("iid", -196.123, 0.2419, 0), ("ar1", -195.772, 0.2372, 0.237)],
)
def test_exact_maximum_likelihood_on_sp_defaults(
    cli, shared_data, method, dynamics, loglik, loading, autocorrelation
):
    path = shared_data / "defaults" / "sp_defaults_by_rating_1981_2000.csv"
    answer = cli("calibrate", path, "--method", method, "--dynamics", dynamics, "--json").json
    assert (answer["method"], answer["periods"], answer["total_defaults"]) == (method, 20, 675)
    assert answer["loglik"] == pytest.approx(loglik, abs=0.02 if method == "laplace" else 0.003)
    assert answer["loadings"] == pytest.approx([loading], abs=5e-4)
    assert answer["autocorrelation"] == pytest.approx([autocorrelation], abs=0.002)


@pytest.mark.parametrize("agency", ["S&P", "Moody's", "Fitch"])
def test_sovereign_actions_as_published(cli, shared_data, agency):
    path = shared_data / "ratings" / "sovereign_rating_actions.csv"
    options = "--columns", "obligor=country", "--where", f"Agency={agency}", "--model", "two-factor", "--json"
    answer = cli("calibrate", path, *options).json
    pds = list(answer["pd"]["through_the_cycle"].values())
    assert len(pds) == 7
    assert pds == sorted(pds)
    assert 0.2 < answer["loadings"][1] < 0.4


def test_the_other_published_files(cli, shared_data):
    folder = shared_data / "ratings"
    damaged = folder / "moodys_yearly_matrices_damaged.csv"
    refusal = cli("calibrate", damaged, expect=2).err
    for text in ("3 faults", "2006 B ", "2006 Caa.C", "2012 Ba"):
        assert text in refusal
    assert (
        cli("calibrate", damaged, "--bad-rows", "drop", "--method", "laplace", "--json").json["periods"] == 19
    )
    answer = cli("calibrate", folder / "sp_migration_counts_2000.csv", "--json").json
    assert (answer["model"], answer["pd"]["cohort"]["B"]) == ("pooled", 53 / 955)
    assert (
        "at least 4"
        in cli("calibrate", folder / "sp_migration_counts_2000.csv", "--model", "logit", expect=2).err
    )
    assert "numbers of obligors" in cli("calibrate", folder / "sp_sovereign_matrix_pct.csv", expect=2).err
