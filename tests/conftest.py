import contextlib
import json
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

import obligor  # noqa: F401  (switches telemetry off before anything imports Prefect or MLflow)

# Tests never log to the user's own servers.
os.environ.pop("PREFECT_API_URL", None)
os.environ.pop("MLFLOW_TRACKING_URI", None)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data and peers' answers, which may not be redistributed."""
    folder = Path(os.environ.get("OBLIGOR_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the reference data is not here; OBLIGOR_DATA names its folder")
    return folder


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command in this process, in an empty folder: `cli("capital", book, "--json").json`."""
    from obligor.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments, expect=0):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert stop.value.code == expect, err
        return SimpleNamespace(
            out=out, err=err, json=json.loads(out) if "--json" in arguments and out else None
        )

    return run


@pytest.fixture(scope="session")
def _prefect_url(tmp_path_factory):
    from obligor.tasks.servers import prefect_server

    with prefect_server(tmp_path_factory.mktemp("prefect")) as server:
        server.wait()
        yield server.url


@pytest.fixture(scope="session")
def _empty_mlflow_store(tmp_path_factory):
    from obligor.tasks.tracking import Tracker

    with contextlib.chdir(tmp_path_factory.mktemp("mlflow")):
        return Tracker().folder


@pytest.fixture
def prefect_server(_prefect_url, _empty_mlflow_store, tmp_path, monkeypatch):
    """One real Prefect server for all tests, and a ready MLflow store in `tmp_path`."""
    monkeypatch.setenv("PREFECT_API_URL", _prefect_url)
    shutil.copytree(_empty_mlflow_store, tmp_path / "mlruns")
    return _prefect_url
