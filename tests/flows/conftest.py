import shutil
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace
from uuid import UUID

import httpx
import psutil
import pytest

DEMO = Path(__file__).parents[2] / "data" / "demo"
STUDY = """
name = "book"

[inputs]
history = "defaults.csv"
portfolio = "portfolio.csv"

[defaults]
factors = 1

[capital]
model_risk = false
scenarios = 20_000
levels = [0.9, 0.99]
"""


@pytest.fixture
def study(tmp_path):
    """A small study on the generated demo data. `study.edit(old, new)` changes its text."""
    for name in ("defaults.csv", "portfolio.csv"):
        shutil.copy(DEMO / name, tmp_path)

    class StudyFile(type(Path())):
        def edit(self, old, new):
            assert old in self.read_text()
            self.write_text(self.read_text().replace(old, new))

    path = StudyFile(tmp_path / "study.toml")
    path.write_text(STUDY)
    return path


@pytest.fixture
def charts():
    """For a test whose reports need their charts."""


@pytest.fixture(autouse=True)
def _blank_charts(request, monkeypatch):
    """Drawing them takes as long as the rest of a small run."""
    if "charts" not in request.fixturenames:
        monkeypatch.setattr("obligor.lib.report.page.chart_uri", lambda chart: "data:,")


@pytest.fixture
def mlflow_runs(tmp_path):
    """The runs in the folder's MLflow store, oldest first."""
    from mlflow import MlflowClient

    def runs():
        client = MlflowClient(f"sqlite:///{tmp_path}/mlruns/mlflow.db")
        experiments = [experiment.experiment_id for experiment in client.search_experiments()]
        return client.search_runs(experiments, order_by=["attributes.start_time ASC"])

    return runs


@pytest.fixture
def start(tmp_path):
    """Start an installed program in `tmp_path`. Whatever is left of it is killed after the test."""
    started = []

    def launch(program, *arguments):
        log = tmp_path / f"{program}-{len(started)}"
        with log.with_suffix(".out").open("w") as out, log.with_suffix(".err").open("w") as err:
            command = [Path(sys.executable).with_name(program), *map(str, arguments)]
            process = psutil.Popen(command, cwd=tmp_path, stdin=subprocess.DEVNULL, stdout=out, stderr=err)
        process.out, process.err = log.with_suffix(".out").read_text, log.with_suffix(".err").read_text
        started.append(process)
        return process

    yield launch
    for process in started:
        if process.poll() is None:
            for member in [*process.children(recursive=True), process]:
                member.kill()
            process.wait()


@pytest.fixture
def eventually():
    def wait(condition, process=None, seconds=300):
        deadline = time.monotonic() + seconds
        while not (outcome := condition()):
            assert process is None or process.poll() is None, process.err()
            assert time.monotonic() < deadline, "gave up waiting"
            time.sleep(0.02)
        return outcome

    return wait


@pytest.fixture
def last_flow(prefect_server, eventually):
    """What Prefect's API has of the latest flow run, once its `count` nodes and their logs have arrived."""

    from prefect.client.schemas import TaskRun

    def ask(path, **query):
        return httpx.post(f"{prefect_server}/{path}/filter", json=query, timeout=60).raise_for_status().json()

    def read(count):
        own = {"id": {"any_": [ask("flow_runs", sort="START_TIME_DESC", limit=1)[0]["id"]]}}

        def settled():
            runs = [TaskRun.model_validate(run) for run in ask("task_runs", flow_runs=own)]
            done = all(run.state.is_final() for run in runs)
            return runs if done and len(runs) >= count else time.sleep(0.3)

        runs = eventually(settled, seconds=60)
        names, logs = {run.id: run.name for run in runs}, defaultdict(str)
        for line in ask("logs", logs={"flow_run_id": own["id"]}):
            logs[line["task_run_id"] and names[UUID(line["task_run_id"])]] += line["message"]
        return SimpleNamespace(
            runs={run.name: run for run in runs},
            states={run.name: run.state_name for run in runs},
            edges={
                run.name: {names[source.id] for given in run.task_inputs.values() for source in given}
                for run in runs
            },
            logs=logs,
            artifact="".join(a["data"] for a in ask("artifacts", flow_runs=own) if a["type"] == "markdown"),
        )

    return read
