import shutil
import subprocess
import sys
import time
from pathlib import Path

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
