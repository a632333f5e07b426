import contextlib
import json
import os
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import polars as pl
import pytest
from hypothesis import settings
from polars.dataframe.group_by import GroupBy

import obligor  # noqa: F401  (switches telemetry off before anything imports Prefect or MLflow)

# Tests never log to the user's own servers.
os.environ.pop("PREFECT_API_URL", None)
os.environ.pop("MLFLOW_TRACKING_URI", None)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "flows" or "prefect_server" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
    # The longest come first, so that no worker is left alone with one at the end.
    items.sort(key=lambda item: item.path.parent.name != "flows")


@pytest.fixture(scope="session", autouse=True)
def _only_deterministic_sums():
    """Polars' own float sums differ only now and then, so a test that reaches one fails outright."""

    def guarded(reduce):
        def checked(values, *arguments, **options):
            caller = sys._getframe(1).f_globals["__name__"]
            exact = isinstance(values, pl.Series) and not values.dtype.is_float()
            if caller.startswith("obligor.") and caller != "obligor.lib.numerics.sums" and not exact:
                pytest.fail(f"{caller} calls Polars' {reduce.__name__}. Use lib/numerics/sums.py.")
            return reduce(values, *arguments, **options)

        return checked

    with pytest.MonkeyPatch.context() as patch:
        for owner in (pl, pl.Expr, pl.Series, pl.DataFrame, GroupBy):
            for name in ("sum", "mean", "std", "var", "dot"):
                if hasattr(owner, name):
                    patch.setattr(owner, name, guarded(getattr(owner, name)))
        yield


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
    from obligor.tasks.services.servers import prefect_server

    with prefect_server(tmp_path_factory.mktemp("prefect")) as server:
        server.wait()
        yield server.url


@pytest.fixture(scope="session")
def _empty_mlflow_store(tmp_path_factory):
    from obligor.tasks.services.tracking import Tracker

    with contextlib.chdir(tmp_path_factory.mktemp("mlflow")):
        return Tracker().folder


@pytest.fixture
def mlflow_store(_empty_mlflow_store, tmp_path):
    """A ready one in `tmp_path`."""
    shutil.copytree(_empty_mlflow_store, tmp_path / "mlruns")


@pytest.fixture
def prefect_server(_prefect_url, mlflow_store, monkeypatch):
    """One real Prefect server for all tests, with an MLflow store."""
    monkeypatch.setenv("PREFECT_API_URL", _prefect_url)
    return _prefect_url
