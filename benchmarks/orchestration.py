"""What Prefect, MLflow and Dask add to a run, and how long the one-question commands take.

Every figure is the wall time of a whole process, once the kernels are compiled.

    python benchmarks/orchestration.py [demo] [parts] [questions] [--release FOLDER]

FOLDER holds an earlier release, as `pip install --no-deps --target FOLDER` leaves it.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

from harness import SHARED_DATA, print_table, wall_seconds

from obligor.tasks.services.servers import prefect_server

OBLIGOR = Path(sys.executable).with_name("obligor")
# The same study and the same stored result, with no orchestration.
INLINE = """
import atexit, gc
gc.set_threshold(200_000, 30, 100)  # as the command does
atexit.register(gc.freeze)
from concurrent.futures import ThreadPoolExecutor
from obligor.lib.analysis import Context
from obligor.lib.io.study_file import read_study
from obligor.lib.registry import run_inline
from obligor.lib.runs.plan import plan_run
from obligor.lib.runs.publish import publish
study = read_study("study.toml")
results = run_inline(study, Context(study.inputs, executor=ThreadPoolExecutor(2)))
publish(plan_run(study).manifest("inline"), results, "inline")
"""
# An empty flow as Prefect runs it by itself, on its own temporary server.
BARE_PREFECT = "import obligor; from prefect import flow; flow(lambda: None, name='empty')()"
SOVEREIGNS = "{data}/ratings/sovereign_rating_actions.csv --columns obligor=country --where Agency=S&P"
QUESTIONS = (
    "--help",
    "check portfolio.csv",
    "defaults defaults.csv",
    "capital {data}/portfolios/creditrisk_plus_3.csv --model creditrisk-plus",
    "backtest {data}/backtests/default_counts_n50.csv --level 0.9",
    "backtest {data}/backtests/well_specified_n1000.csv --level 0.975",
    "calibrate defaults.csv",
    f"calibrate {SOVEREIGNS}",
    f"calibrate {SOVEREIGNS} --every quarter",
    f"calibrate {SOVEREIGNS} --model logit",
    "concentration {data}/development_banks/CAF.csv --lgd 0.45",
    "loans loans",
    "recovery loans",
    "dependence loans",
    "valuation",
    "sst {data}/sst/oisst_short.nc",
    "sst sst.nc",
)


def seconds(*command: object, repeats: int = 2, **environment: str) -> float:
    def run() -> None:
        subprocess.run(list(map(str, command)), check=True, capture_output=True, env=os.environ | environment)

    return wall_seconds(run, repeats)


def demo(release: Path | None) -> None:
    """Each version runs its own demo, in turns, since the host's speed drifts."""
    versions = {"present": {}} | ({"release": {"PYTHONPATH": str(release)}} if release else {})
    run = (OBLIGOR, "run", "study.toml", "--force")
    inline, later = ("No orchestration", (sys.executable, "-c", INLINE)), ("Later run", run)
    times: dict[tuple[str, str], float] = {}
    for version, environment in versions.items():
        seconds(OBLIGOR, "init", version, repeats=1, **environment)
    for label, command in (("First run in a folder", run), inline, later, inline, later):
        for version, environment in versions.items():
            with chdir(version):
                taken = seconds(*command, repeats=1, **environment)
            times[version, label] = min(taken, times.get((version, label), taken))
    rows = [
        (version, label, f"{taken:.1f}", f"{taken - times[version, inline[0]]:+.1f}")
        for (version, label), taken in sorted(times.items())
    ]
    print_table("The demo study", ("Version", "", "Seconds", "Over no orchestration"), rows)


def parts() -> None:
    seconds(OBLIGOR, "init", ".", repeats=1)
    with prefect_server(Path(".obligor")) as server:
        server.wait()
        up = {"PREFECT_API_URL": server.url}
        times = {"the demo with a server up": seconds(OBLIGOR, "run", "study.toml", "--force", **up)}
        times["the same, all cached"] = seconds(OBLIGOR, "run", "study.toml", **up)
    home = {"PREFECT_HOME": str(Path("bare").absolute())}
    for label, repeats in (("first", 1), ("later", 2)):
        taken = seconds(sys.executable, "-c", BARE_PREFECT, repeats=repeats, **home)
        times[f"an empty flow in plain Prefect, {label}"] = taken
    print_table("Parts of a run", ("", "Seconds"), [(name, f"{value:.1f}") for name, value in times.items()])


def questions() -> None:
    seconds(OBLIGOR, "init", "full", "--full", repeats=1)
    os.chdir("full")
    asked = [question for question in QUESTIONS if "{data}" not in question or SHARED_DATA.is_dir()]
    rows = [
        (f"`{q.replace('{data}/', '')}`", f"{seconds(OBLIGOR, *q.format(data=SHARED_DATA).split()):.1f}")
        for q in asked
    ]
    print_table("One-question commands", ("obligor", "Seconds"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("tables", nargs="*", help="demo, parts or questions; by default all")
    parser.add_argument("--release", type=lambda text: Path(text).absolute())
    asked = parser.parse_args()
    tables = {"demo": lambda: demo(asked.release), "parts": parts, "questions": questions}
    for table in [tables[name] for name in asked.tables or tables]:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            table()
