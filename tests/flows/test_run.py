"""`obligor run` against real Prefect, Dask, MLflow and zarr."""

import errno
import hashlib
import importlib
import json
import logging
import re
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest
from sqlalchemy.engine.default import DefaultDialect
from threadpoolctl import threadpool_info, threadpool_limits

import obligor
from obligor.lib.io import files
from obligor.lib.registry import Analysis
from obligor.tasks.steps import is_transient

pytestmark = pytest.mark.usefixtures("prefect_server")


def sections(answer):
    about = ("run_id", "output", "warnings", "columns_read")
    return {key: value for key, value in answer.items() if key not in about}


@pytest.fixture
def computed(monkeypatch):
    """The sections that were really computed, in order."""
    names, run = [], Analysis.run
    monkeypatch.setattr(Analysis, "run", lambda self, *given: names.append(self.name) or run(self, *given))
    return names


def test_a_run_is_stored_logged_and_reproducible(cli, study, mlflow_runs, tmp_path):
    study.write_text(study.read_text() + "[backtest]\nwindow = 44\n")
    run = cli("run", study, "--json")
    answer = run.json
    assert not re.search(r"\wWarning|Traceback", run.err)  # of a library
    assert Path(answer["output"]) == tmp_path / "results" / "book" / "latest" / answer["run_id"]
    assert {"classical", "iid", "ar1"} <= set(answer["backtest"])

    stored = obligor.open_result(answer["run_id"][:8])
    assert stored.summary == sections(answer)
    assert all(stored[name].attrs["format_version"] == 1 for name in stored.summary)
    history = tmp_path / "defaults.csv"
    assert stored.manifest.inputs[str(history)] == hashlib.sha256(history.read_bytes()).hexdigest()

    [logged] = mlflow_runs()
    assert (logged.info.run_id, logged.info.status) == (answer["run_id"], "FINISHED")
    assert logged.data.metrics["capital.var.0.99"] == answer["capital"]["var"]["0.99"]
    assert logged.data.params["capital.scenarios"] == "20000"
    assert {item.dataset.name for item in logged.inputs.dataset_inputs} == {"defaults.csv", "portfolio.csv"}
    artifact = Path(logged.info.artifact_uri.removeprefix("file://")) / "report.html"
    assert artifact.read_text() == Path(answer["output"], "report.html").read_text()

    # The run was on Dask, and this is on one plain thread.
    assert cli("reproduce", answer["run_id"], "--workers", 1, "--json").json["identical"]


def test_the_cache_follows_settings_and_file_contents(cli, study, computed, tmp_path):
    first = cli("run", study, "--json").json
    assert sections(cli("run", study, "--json").json) == sections(first)
    assert computed == ["defaults", "capital"]

    study.edit("20_000", "30_000")
    more = cli("run", study, "--json").json
    assert computed[2:] == ["capital"]
    assert sections(cli("run", study, "--force", "--json").json) == sections(more)
    assert "changes are since run" in Path(more["output"], "report.html").read_text()

    history = tmp_path / "defaults.csv"
    history.write_text(history.read_text() + "2026,B,700,90\n")
    del computed[:]
    assert (
        cli("run", study, "--json").json["defaults"]["total_defaults"]
        == first["defaults"]["total_defaults"] + 90
    )
    assert computed == ["defaults", "capital"]

    moved = cli("compare", first["run_id"], more["output"], "--json").json
    assert moved["settings"] == {"capital.scenarios": {"a": 20_000, "b": 30_000}}
    assert moved["figures"]["capital.el"] == {"a": first["capital"]["el"], "b": more["capital"]["el"]}
    again = cli("reproduce", first["output"], "--json", expect=1).json
    assert again["changed_inputs"] == [str(history)] and not again["identical"]


def test_a_damaged_cache_entry_is_recomputed(cli, study, tmp_path):
    first = cli("run", study, "--json").json
    for array in tmp_path.glob(".obligor/cache/*/*.npy"):
        array.write_bytes(array.read_bytes()[:70])
    assert sections(cli("run", study, "--json").json) == sections(first)


def test_as_of_picks_the_snapshot_and_leaves_out_the_open_period(cli, study, tmp_path):
    (tmp_path / "portfolio.csv").rename(tmp_path / "book-2020Q4.csv")
    study.edit("portfolio.csv", "book-{as_of:%YQ%q}.csv")
    assert "needs --as-of" in cli("run", study, expect=2).err
    assert cli("run", study, "--as-of", "2020-12-30", "--json").json["defaults"]["periods"] == 44
    assert cli("run", study, "--as-of", "2020-12-31", "--json").json["defaults"]["periods"] == 45


def test_a_failed_section_keeps_the_others_and_is_not_retried(cli, study, computed, mlflow_runs, tmp_path):
    (tmp_path / "portfolio.csv").write_text("obligor,ead,lgd,rating\na,-1,0.4,B\n")
    study.write_text(study.read_text() + "[bridge]\n")
    run = cli("run", study, "--json", expect=2)
    assert "row 2, column 'ead'" in run.err and "Traceback" not in run.err
    assert computed == ["defaults"]
    stored = obligor.open_result(run.json["output"])
    assert list(stored.summary) == ["defaults"] and list(stored.manifest.failures) == ["capital", "bridge"]
    assert "No result for capital" in Path(stored.location, "report.html").read_text()
    assert mlflow_runs()[0].info.status == "FAILED"


def test_a_passing_read_fault_is_retried(cli, study, monkeypatch):
    faults, check_limit = [OSError(errno.ESTALE, "Stale file handle")], files.check_limit

    def flaky(path, *sizes):  # called while the file is being read
        if path.name == "defaults.csv" and faults:
            raise faults.pop()
        check_limit(path, *sizes)

    monkeypatch.setattr(files, "check_limit", flaky)
    assert cli("run", study, "--json").json["defaults"]["periods"] == 50
    assert not faults


@pytest.mark.parametrize(("code", "retried"), [(errno.ESTALE, True), (errno.EACCES, False)])
def test_a_passing_fault_is_retried_even_where_a_reader_blames_the_file(code, retried):
    error = obligor.InputError("The file is damaged.")
    error.__context__ = OSError(code, "fault")
    assert is_transient(error) == retried


def test_a_full_disk_leaves_earlier_results_alone(cli, study, mlflow_runs, monkeypatch, tmp_path):
    cli("run", study)
    before = {file: file.read_bytes() for file in (tmp_path / "results").rglob("*") if file.is_file()}
    write_text = Path.write_text

    def full(path, *text, **options):
        if path.name == "report.html":
            raise OSError(errno.ENOSPC, "No space left on device")
        return write_text(path, *text, **options)

    monkeypatch.setattr(Path, "write_text", full)
    assert "No space left on device" in cli("run", study, expect=1).err
    assert {file: file.read_bytes() for file in (tmp_path / "results").rglob("*") if file.is_file()} == before
    assert [run.info.status for run in mlflow_runs()] == ["FINISHED", "FAILED"]


def test_a_full_tracking_database_gives_one_plain_message(cli, study, caplog, monkeypatch):
    def full(_dialect, _cursor, statement, *rest):
        if statement.startswith("INSERT INTO metrics"):
            raise sqlite3.OperationalError("database or disk is full")
        return execute(_dialect, _cursor, statement, *rest)

    execute = DefaultDialect.do_executemany
    monkeypatch.setattr(DefaultDialect, "do_executemany", full)
    monkeypatch.setattr(logging.getLogger("mlflow"), "propagate", True)
    assert cli("run", study, expect=1).err.endswith("mlflow.db: database or disk is full\n")
    assert not [record for record in caplog.records if record.name.startswith("mlflow") and record.exc_info]


def test_results_at_a_url_and_tracking_in_another_store(cli, study, mlflow_runs, monkeypatch, tmp_path):
    from mlflow import MlflowClient

    shutil.copy(tmp_path / "mlruns" / "mlflow.db", tmp_path / "team.db")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/team.db")
    study.edit('name = "book"', f'name = "book"\nresults = "memory://{tmp_path.name}"')
    answer = cli("run", study, "--json").json
    assert answer["output"].startswith("memory://") and not (tmp_path / "results").exists()
    stored = obligor.open_result(answer["run_id"], results=f"memory://{tmp_path.name}")
    assert all(np.size(array.values) for array in stored["defaults"].data_vars.values())
    assert cli("reproduce", answer["output"], "--json").json["identical"]
    assert MlflowClient().get_run(answer["run_id"]).info.status == "FINISHED" and not mlflow_runs()


@pytest.mark.usefixtures("charts")
def test_users_text_stays_text(cli, study, tmp_path):
    name = "../<script>alert('{x}')</script> [red]*$a_$"
    study.edit('"book"', json.dumps(name))
    for file in ("defaults.csv", "portfolio.csv"):
        (tmp_path / file).write_text((tmp_path / file).read_text().replace(",CCC,", ",<b>$\\x$=1/..,"))
    answer = cli("run", study, "--json").json
    assert Path(answer["output"]).parents[2] == tmp_path / "results"
    report = Path(answer["output"], "report.html").read_text()
    assert "<script" not in report and "<b>$" not in report and "&lt;script&gt;alert" in report


def test_track_makes_a_question_a_logged_run(cli, study, mlflow_runs):
    plain = cli("defaults", "defaults.csv", "--json").json
    tracked = cli("defaults", "defaults.csv", "--track", "--json").json
    assert sections(tracked) == sections(plain)
    assert mlflow_runs()[0].data.metrics["defaults.loglik"] == plain["loglik"]


def test_a_missing_file_fails_only_the_sections_that_need_it(cli, study, tmp_path):
    study.edit("[defaults]", 'grid = "late.nc"\n[sst]\n[defaults]')
    run = cli("run", study, "--json", expect=2)
    assert "late.nc does not exist" in run.json["failures"]["sst"]
    assert list(obligor.open_result(run.json["output"]).summary) == ["defaults", "capital"]

    (tmp_path / "defaults.csv").unlink()
    run = cli("run", study, "--json", expect=2)
    assert "defaults.csv does not exist" in run.err and "late.nc" in run.err and run.json is None


def test_an_input_folder_that_runs_write_into_is_refused(cli, study):
    study.edit("[defaults]", 'loans = "."\n[loans]\n[defaults]')
    assert "holds the working directory" in cli("run", study, expect=2).err


def test_the_python_entry_takes_a_date_as_text(study, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert obligor.run_study(study, "2020-12-31", out=tmp_path / "out").summary()["defaults"]["periods"] == 45
    with pytest.raises(obligor.InputError, match="not a date"):
        obligor.run_study(study, "31/12/2020")


def test_a_run_from_python_uses_one_blas_thread_and_restores_the_callers(study, tmp_path, monkeypatch):
    def blas_threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    importlib.import_module("scipy.linalg")  # so that the caller's limit reaches SciPy's BLAS too
    seen, run = [], Analysis.run
    monkeypatch.setattr(Analysis, "run", lambda *given: seen.append(blas_threads()) or run(*given))
    monkeypatch.chdir(tmp_path)
    with threadpool_limits(2):
        obligor.run_study(study).raise_failure()
        assert (seen, blas_threads()) == ([{1}, {1}], {2})
