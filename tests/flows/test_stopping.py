"""Signals, and threads that import at once. Both need processes of their own."""

import signal
import subprocess
import sys

import pytest

RACE = """
import sys, time
from concurrent.futures import ThreadPoolExecutor
from obligor.lib.numerics.imports import import_one_at_a_time

def enter(name, delay):
    time.sleep(delay)
    __import__(name)

if sys.argv[1] == "True":
    import_one_at_a_time()
with ThreadPoolExecutor(2) as threads:
    list(threads.map(enter, ["package", "package.base"], [0, 0.1]))
"""


@pytest.mark.parametrize("guarded", [True, False])
def test_threads_never_see_a_half_made_module(guarded, tmp_path):
    """One thread can enter this package by either module, as it can Dask. Two at once cannot."""
    (package := tmp_path / "package").mkdir()
    (package / "__init__.py").write_text(
        "import time\ntime.sleep(0.7)\nVERSION = 1\nfrom .base import annotate"
    )
    (package / "base.py").write_text("from package import VERSION\nannotate = 1")
    run = subprocess.run(
        [sys.executable, "-c", RACE, str(guarded)], cwd=tmp_path, capture_output=True, text=True
    )
    assert ("partially initialized module" in run.stderr, run.returncode) == (not guarded, int(not guarded))


@pytest.mark.usefixtures("prefect_server")
@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_a_run_that_would_take_minutes(sent, study, start, eventually, mlflow_runs, last_flow):
    study.edit("20_000", "50_000_000\nplain = true")
    process = start("obligor", "run", study)
    eventually(lambda: list(study.parent.glob(".obligor/cache/defaults-*")), process)
    eventually(lambda: list(study.parent.glob(".obligor/dask/*")), process)  # the simulation has begun
    process.send_signal(sent)
    assert process.wait(30) == 130 and "Traceback" not in process.err()
    assert [run.info.status for run in mlflow_runs()] == ["KILLED"]
    states = last_flow(6).states
    assert (states["fit_defaults"], states["simulate"]) == ("Completed", "Crashed")
