"""MLflow. A study is an experiment, and each of its runs is a run there."""

import json
import logging
import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import date
from pathlib import Path
from typing import Any

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, InputTag, Metric, Param, RunTag
from mlflow.exceptions import MlflowException
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from ...lib.errors import StorageError
from ...lib.io.atomic import scratch_folder, storage_errors
from ...lib.io.owner import has_ended, this_process
from ...lib.io.periods import day_time
from ...lib.io.plain import given_settings, metrics
from ...lib.io.results import MANIFEST, REPORT, UNDATED, StoredResult, folder_name
from ...schemas.manifest import Manifest
from .servers import HOST, MLFLOW_PORT

_OWNER = "obligor.owner"
# It prints a traceback for each database error before it raises the error, which then gets a message here.
logging.getLogger("mlflow.store.db.utils").addFilter(lambda record: record.levelno < logging.ERROR)


class Tracker:
    """The store that MLFLOW_TRACKING_URI names, or else `mlruns/mlflow.db` under the working directory."""

    def __init__(self) -> None:
        named = os.environ.get("MLFLOW_TRACKING_URI")
        self.folder = Path("mlruns").absolute()
        self.uri = named or _sqlite_uri(self.folder / "mlflow.db")
        self.is_ours = not named
        if self.is_ours:
            _create_store(self.folder / "mlflow.db")
        with self._errors():
            self.client = MlflowClient(self.uri)
            self._close_abandoned()

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (MlflowException, SQLAlchemyError, OSError) as error:
            raise StorageError(f"MLflow cannot log to {_public(self.uri)}: {_reason(error)}") from error

    def _close_abandoned(self) -> None:
        """A killed process cannot end its runs, so the next start does."""
        experiments = [experiment.experiment_id for experiment in self.client.search_experiments()]
        for run in self.client.search_runs(experiments, "attributes.status = 'RUNNING'"):
            if has_ended(run.data.tags.get(_OWNER, "")):
                self.client.set_terminated(run.info.run_id, "KILLED")

    def _experiment(self, study: str) -> str:
        found = self.client.get_experiment_by_name(study)
        if found is None:
            artifacts = (self.folder / "artifacts" / folder_name(study)).as_uri() if self.is_ours else None
            try:
                # Without the tag, the UI opens on its pages for language models.
                kind = {"mlflow.experimentKind": "custom_model_development"}
                return str(self.client.create_experiment(study, artifacts, kind))
            except MlflowException:
                found = self.client.get_experiment_by_name(study)  # another run may have been first
                if found is None:
                    raise
        if found.lifecycle_stage != "active":
            self.client.restore_experiment(found.experiment_id)
        return str(found.experiment_id)

    @contextmanager
    def run(self, study: str, name: str, parent: str | None = None) -> Iterator[str]:
        """Yield the id of a new run, and end the run as the block ends."""
        tags = {_OWNER: this_process(), "mlflow.source.name": "obligor"}
        tags |= {"mlflow.parentRunId": parent} if parent else {}
        with self._errors():
            run_id = self.client.create_run(self._experiment(study), tags=tags, run_name=name).info.run_id
        try:
            yield run_id
        except BaseException as error:
            with suppress(StorageError), self._errors():
                self.client.set_tag(run_id, "error", str(error)[:2000])
                self.client.set_terminated(run_id, "FAILED" if isinstance(error, Exception) else "KILLED")
            raise
        with self._errors():
            self.client.set_terminated(run_id)

    def page(self, study: str, run_id: str) -> str:
        """The run in MLflow's UI: on its server, or else where `obligor ui` shows it by default."""
        home = self.uri if self.uri.startswith(("http:", "https:")) else f"http://{HOST}:{MLFLOW_PORT}"
        with self._errors():
            return f"{_public(home).rstrip('/')}/#/experiments/{self._experiment(study)}/runs/{run_id}"

    def has_finished(self, run_id: str) -> bool:
        try:
            info = self.client.get_run(run_id).info
        except MlflowException:
            return False
        return bool(info.status == "FINISHED" and info.lifecycle_stage == "active")

    def log_result(self, stored: StoredResult, report: str) -> None:
        manifest, run_id = stored.manifest, stored.manifest.run_id
        # A slash files a backfill's many test statistics apart from its series.
        figures = {k.replace("backfill.backtest.", "tests/"): v for k, v in metrics(manifest.summary).items()}
        if manifest.as_of:
            figures["as_of_year"] = day_time(manifest.as_of)
        tags = {"as_of": manifest.as_of or UNDATED, "model": _model(manifest), "output": stored.location}
        self.log(run_id, given_settings(manifest.study), figures, tags)
        with self._errors():
            self.client.log_inputs(
                run_id, [_dataset(path, digest) for path, digest in manifest.inputs.items()]
            )
            self.client.log_text(run_id, report, REPORT)
            self.client.log_text(run_id, manifest.model_dump_json(indent=2), MANIFEST)

    def log(
        self, run_id: str, settings: Mapping[str, Any], figures: Mapping[str, float], tags: Mapping[str, Any]
    ) -> None:
        now = int(time.time() * 1000)
        with self._errors():
            self.client.log_batch(
                run_id,
                [Metric(key, value, now, 0) for key, value in _keyed(figures).items()],
                [Param(key, str(value)[:5000]) for key, value in _keyed(settings).items()],
                [RunTag(key, str(value)) for key, value in tags.items()],
            )

    def log_series(self, run_id: str, series: Mapping[str, Mapping[date, float]]) -> None:
        """Metrics over as-of dates: the step counts the dates, and the timestamp is the date."""
        steps = {
            day: i for i, day in enumerate(sorted({day for points in series.values() for day in points}))
        }
        points = [
            Metric(key, value, max(0, (day - date(1970, 1, 1)).days * 86_400_000), steps[day])
            for key, values in _keyed(series).items()
            for day, value in values.items()
        ]
        with self._errors():
            self.client.log_batch(run_id, points)


def _public(uri: str) -> str:
    return re.sub(r"//[^/@]+@", "//", uri)


def _reason(error: BaseException) -> str:
    """The database's own words, such as that the disk is full, without the layers above them."""
    if isinstance(error, DBAPIError) and error.orig is not None:
        return str(error.orig)
    if isinstance(error, MlflowException) and isinstance(error.__cause__, SQLAlchemyError):
        return _reason(error.__cause__)
    return str(error).partition("\n")[0][:300]


def _sqlite_uri(path: Path) -> str:
    return f"sqlite:///{path.as_posix()}"


def _create_store(database: Path) -> None:
    """Creating the tables takes seconds. Neither a second run nor a kill may catch it half-way."""
    if database.exists():
        return
    with scratch_folder(database.parent) as scratch, storage_errors(database.parent):  # noqa: SIM117
        with FileLock(database.with_name(".lock")):
            if not database.exists():
                try:
                    MlflowClient(_sqlite_uri(scratch / database.name)).search_experiments()
                except (MlflowException, SQLAlchemyError) as error:
                    raise OSError(_reason(error)) from error
                (scratch / database.name).rename(database)


def _keyed(values: Mapping[str, Any]) -> dict[str, Any]:
    """Keys that MLflow accepts, still distinct, whatever users have called their sectors."""
    keyed: dict[str, Any] = {}
    for key, value in values.items():
        safe = re.sub(r"[^\w.\- /]|(?<!^tests)/|(?<=\.)\.", "_", key.replace("+", "_plus"))[:240]
        keyed[f"{safe}_{len(keyed)}" if safe in keyed else safe] = value
    return keyed


def _model(manifest: Manifest) -> str:
    named = {section: summary["model"] for section, summary in manifest.summary.items() if "model" in summary}
    return str(named.get("capital") or next(iter(named.values()), "none"))


def _dataset(path: str, digest: str) -> DatasetInput:
    dataset = Dataset(Path(path).name, digest[:32], "local", json.dumps({"uri": path}))
    return DatasetInput(dataset, [InputTag("mlflow.data.context", "input")])
