"""A project's folder: moved, oddly named, shared with others, or damaged."""

import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import psutil
import pytest
from mlflow import MlflowClient

import obligor
from obligor.tasks.services import tracking
from obligor.tasks.services.mlflow_store import sqlite_uri
from obligor.tasks.services.servers import prefect_server as start_prefect
from obligor.tasks.services.tracking import Tracker

ODD = "Q4%20risk? [a]#1::b"


def test_a_project_works_after_a_move_to_an_odd_name(cli, study, prefect_server, tmp_path, monkeypatch):
    old, new = tmp_path / "old", tmp_path / "away" / ODD
    (old / "data").mkdir(parents=True)
    new.parent.mkdir()
    study.edit('= "defaults', '= "data/defaults')
    for name in ("study.toml", "portfolio.csv", "mlruns", "data/defaults.csv"):
        shutil.move(Path(name).name, old / name)
    monkeypatch.chdir(old)
    before = cli("run", "study.toml", "--json").json
    shutil.copytree(old, new)
    monkeypatch.chdir(new)
    shutil.rmtree(old)

    again = cli("reproduce", before["run_id"], "--json").json
    assert again["identical"] and not again["changed_inputs"]
    after = cli("run", "study.toml", "--json").json
    assert "changes are since run" in Path(after["output"], "report.html").read_text()
    client = MlflowClient(sqlite_uri(new / "mlruns" / "mlflow.db"))
    for run in (before, after):
        logged = client.get_run(run["run_id"])
        report = new / "mlruns" / "artifacts" / "book" / run["run_id"] / "artifacts" / "report.html"
        assert logged.info.artifact_uri == report.parent.as_uri()
        assert report.read_text() == Path(logged.data.tags["output"], "report.html").read_text()
    assert not old.exists() and list(new.parent.iterdir()) == [new]

    history = new / "data" / "defaults.csv"
    history.write_text(history.read_text() + "2026,B,700,90\n")
    assert cli("reproduce", before["run_id"], "--json", expect=1).json["changed_inputs"] == [str(history)]


def test_a_first_run_renames_nothing_that_is_open(cli, study, prefect_server, tmp_path, monkeypatch):
    """Windows refuses that."""
    rename, renamed = os.rename, []

    def as_on_windows(source, target):
        renamed.append(Path(source).name)
        assert not [f.path for f in psutil.Process().open_files() if Path(f.path).is_relative_to(source)]
        rename(source, target)

    monkeypatch.setattr(os, "rename", as_on_windows)
    (tmp_path / "away" / ODD).mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "away" / ODD)
    cli("run", study)
    assert "mlflow.db" in renamed and len([*(tmp_path / "away").iterdir()]) == 1


def test_a_deleted_experiment_stays_deleted(prefect_server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tracker, names = Tracker(), []
    for _ in range(2):
        with tracker.run("book", "a") as run_id:
            experiment = tracker.client.get_run(run_id).info.experiment_id
        names.append(tracker.client.get_experiment(experiment).name)
        tracker.client.delete_experiment(experiment)
    assert names == ["book", "book (2)"]
    assert tracker.client.get_experiment_by_name("book").lifecycle_stage == "deleted"


def test_abandoned_runs_are_found_on_every_page(prefect_server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tracking, "_PAGE", 2)
    monkeypatch.setattr(tracking, "has_ended", lambda owner: owner == "gone")
    client = Tracker().client
    experiments = [client.create_experiment(name) for name in "abc"]
    for experiment in experiments * 3:
        client.create_run(experiment, tags={"obligor.owner": "gone"})
    client.create_run(experiments[0])  # someone else's
    statuses = [run.info.status for run in Tracker().client.search_runs(experiments)]
    assert sorted(statuses) == ["KILLED"] * 9 + ["RUNNING"]


def test_a_shared_database_of_another_version_is_left_alone(
    cli, study, prefect_server, tmp_path, monkeypatch
):
    team = Path(shutil.copy(tmp_path / "mlruns" / "mlflow.db", tmp_path / "team.db"))
    with closing(sqlite3.connect(team)) as database:
        database.executescript("UPDATE alembic_version SET version_num = '4465047574b1'; DROP TABLE webhooks")
    before = team.read_bytes()
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{team}")
    assert "It was left as it is" in cli("run", study, expect=1).err
    assert team.read_bytes() == before


def test_a_damaged_mlflow_database_gets_a_remedy(cli, study, prefect_server, tmp_path):
    (tmp_path / "mlruns" / "mlflow.db").write_bytes(b"rubbish" * 1000)
    assert "It is damaged: restore it" in cli("run", study, expect=1).err


def test_a_damaged_prefect_database_is_found_in_an_odd_folder(tmp_path):
    home = tmp_path / ODD / "prefect"
    home.mkdir(parents=True)
    (home / "ready").touch()
    (home / "prefect.db").write_bytes(b"rubbish" * 1000)
    with pytest.raises(obligor.ObligorError, match="is damaged"), start_prefect(home.parent) as server:
        server.wait()
    assert [*tmp_path.iterdir()] == [home.parent]
