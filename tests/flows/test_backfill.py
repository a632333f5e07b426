import json
import signal

import polars as pl
import pytest

import obligor
from obligor.lib.io.plain import metrics

pytestmark = pytest.mark.usefixtures("prefect_server")
YEARS = ("--from", "2020-01-01", "--to", "2023-12-31", "--every", "year", "--json")


def statuses(answer):
    return [run["status"] for run in answer["runs"]]


def figures(answer):
    return [obligor.open_result(run["output"]).summary for run in answer["runs"]]


def test_a_backfill_tests_its_var_skips_done_dates_and_sees_no_later_data(cli, study, mlflow_runs, tmp_path):
    from mlflow import MlflowClient

    study.edit('portfolio = "portfolio.csv"', "")
    first = cli("backfill", study, *YEARS).json
    assert [run["as_of"] for run in first["runs"]] == [f"{year}-12-31" for year in range(2020, 2024)]
    assert statuses(first) == ["done"] * 4
    parent, *children = mlflow_runs()
    assert {run.data.tags["mlflow.parentRunId"] for run in children} == {parent.info.run_id}
    assert children[0].data.tags["as_of"] == "2020-12-31"
    labels = [obligor.open_result(run["output"]).manifest.headlines for run in first["runs"]]
    assert labels == labels[:1] * 4  # each heads a series over all dates

    var = [summary["capital"]["var"]["0.9"] for summary in figures(first)]
    client = MlflowClient(f"sqlite:///{tmp_path}/mlruns/mlflow.db")
    assert [point.value for point in client.get_metric_history(parent.info.run_id, "capital.var.0.9")] == var
    first_shown = client.get_metric_history(parent.info.run_id, min(parent.data.metrics))
    assert "economic capital" in first_shown[0].key and [p.step for p in first_shown] == [*range(2020, 2024)]
    assert len({run.info.run_name for run in children}) == 4
    assert {run.data.tags["model"] for run in children} == {parent.data.tags["model"]}
    history = pl.read_csv(tmp_path / "defaults.csv")
    followed = [history.filter(year=year)["defaults"].sum() for year in range(2021, 2025)]
    by_hand = [(loss - v) * (0.9 if loss > v else -0.1) for loss, v in zip(followed, var, strict=True)]
    assert first["backtest"]["0.9"]["quantile_loss"] == pytest.approx(sum(by_hand) / 4)

    second = cli("backfill", study, *YEARS).json
    assert statuses(second) == ["skipped"] * 4
    assert [run["run_id"] for run in second["runs"]] == [run["run_id"] for run in first["runs"]]

    later = (
        pl.when(pl.col("year") > 2021).then(pl.col("defaults") * 2).otherwise("defaults").alias("defaults")
    )
    history.with_columns(later).write_csv(tmp_path / "defaults.csv")
    with (tmp_path / "defaults.csv").open("a") as file:
        file.write("2026,B,700,90\n")
    edited = cli("backfill", study, *YEARS).json
    assert statuses(edited) == ["skipped", "skipped", "done", "done"]
    assert figures(edited)[2] != figures(first)[2]
    forced = cli("run", study, "--as-of", "2021-12-31", "--force", "--json").json
    assert metrics(obligor.open_result(forced["output"]).summary) == metrics(figures(first)[1])


def test_a_failing_date_does_not_stop_the_rest(cli, study, tmp_path):
    study.edit('"portfolio.csv"', '"book-{as_of:%Y}.csv"\nrealised = "losses.csv"')
    (tmp_path / "losses.csv").write_text("year,loss\n2021,0\n2022,5\n2024,1e12\n")
    (tmp_path / "book-2022.csv").write_text("obligor,ead,lgd,rating\na,1,0.4,unknown\n")
    for year in (2020, 2023):
        (tmp_path / f"book-{year}.csv").write_text((tmp_path / "portfolio.csv").read_text())
    run = cli("backfill", study, *YEARS, expect=1)
    assert statuses(run.json) == ["done", "failed", "failed", "done"]
    assert "book-2021.csv does not exist" in run.json["runs"][1]["error"]
    assert "2 of 4 dates failed" in run.err
    assert (run.json["backtest"]["0.99"]["n"], run.json["backtest"]["0.99"]["breaches"]) == (2, 1)


def test_a_killed_backfill_resumes_with_the_same_numbers(
    cli, study, start, eventually, mlflow_runs, tmp_path
):
    study.edit('portfolio = "portfolio.csv"', "")
    years = ("--from", "2021-01-01", *YEARS[2:])
    process = start("obligor", "backfill", study, *years)
    half_written = "results/book/202[23]*/.partial*/result.zarr"
    eventually(lambda: list(tmp_path.glob(half_written)), process)
    process.send_signal(signal.SIGKILL)
    process.wait()
    assert "RUNNING" in {run.info.status for run in mlflow_runs()}
    for folder in tmp_path.glob("results/book/*/[0-9a-f]*"):
        assert all(
            (folder / name).exists() for name in json.loads((folder / "manifest.json").read_text())["files"]
        )

    resumed = cli("backfill", study, *years).json
    assert statuses(resumed)[0] == "skipped" and statuses(resumed)[-1] == "done"
    assert {run.info.status for run in mlflow_runs()} == {"FINISHED", "KILLED"}
    assert not list(tmp_path.glob(half_written))
    undisturbed = cli("backfill", study, *years, "--force").json
    assert statuses(undisturbed) == ["done"] * 3 and figures(undisturbed) == figures(resumed)
    assert undisturbed["backtest"]["0.9"]["n"] == 3
