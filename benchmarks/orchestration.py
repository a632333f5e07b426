"""What Prefect, MLflow and Dask add to a run, and how long the one-question commands take.

Every figure is the wall time of a whole process, once the kernels are compiled.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import SHARED_DATA, print_table, wall_seconds

from obligor.tasks.services.servers import prefect_server

OBLIGOR = Path(sys.executable).with_name("obligor")
# The same study and the same stored result, with no orchestration.
INLINE = """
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


def orchestration() -> None:
    seconds(OBLIGOR, "init", ".", repeats=1)
    inline = seconds(sys.executable, "-c", INLINE)
    times = {
        "no orchestration": inline,
        "first run in a folder": seconds(OBLIGOR, "run", "study.toml", repeats=1),
        "later run": seconds(OBLIGOR, "run", "study.toml", "--force"),
    }
    with prefect_server(Path(".obligor")) as server:
        server.wait()
        up = {"PREFECT_API_URL": server.url}
        times["with a server up"] = seconds(OBLIGOR, "run", "study.toml", "--force", **up)
        times["with a server up, all cached"] = seconds(OBLIGOR, "run", "study.toml", **up)
    home = {"PREFECT_HOME": str(Path("bare").absolute())}
    times["an empty flow in plain Prefect, first"] = seconds(
        sys.executable, "-c", BARE_PREFECT, repeats=1, **home
    )
    times["an empty flow in plain Prefect, later"] = seconds(sys.executable, "-c", BARE_PREFECT, **home)
    rows = [(name, f"{value:.1f}", f"{value / inline:.1f}") for name, value in times.items()]
    print_table("The demo study", ("", "Seconds", "Against no orchestration"), rows)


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
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        orchestration()
        questions()
