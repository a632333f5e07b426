"""MLflow. A study is an experiment, and each of its runs is a run there."""

import json
import logging
import os
import re
import tempfile
import time
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import date
from functools import cached_property, partial
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, InputTag, Metric, Param, RunTag
from mlflow.exceptions import MlflowException
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from ...lib.errors import ObligorError, OutageError, StorageError
from ...lib.io.owner import has_ended, this_process
from ...lib.io.periods import day_time
from ...lib.io.plain import given_settings, metrics
from ...lib.io.remote import is_outage, reach, retried
from ...lib.io.results import MANIFEST, REPORT, UNDATED, StoredResult, folder_name
from ...lib.report.blocks import Lead, markdown_text
from ...lib.report.downloads import WORKBOOK
from ...schemas.manifest import Manifest
from ...schemas.urls import concealed, is_url, scrubbed
from .mlflow_store import create_store, follow_move, require_same_schema, sqlite_uri
from .servers import HOST, MLFLOW_PORT, VIEW

Value = TypeVar("Value")
_OWNER = "obligor.owner"
_LARGEST_TABLE = 50_000_000  # bytes; a larger one stays with the stored result alone
_KEY_GROUP = "1 key figures"
_KEY_FIGURES = {
    "capital.economic_capital": "economic capital",
    "capital.var": "VaR",
    "capital.es": "ES",
    "capital.el_exact": "expected loss",
    "capital.irb_capital": "Basel IRB capital",
    "valuation.ecl.total": "IFRS 9 ECL",
}
_PAGE = 500
# It prints a traceback for each database error before it raises the error, which then gets a message here.
logging.getLogger("mlflow.store.db.utils").addFilter(lambda record: record.levelno < logging.ERROR)


class Tracker:
    """The store that MLFLOW_TRACKING_URI names, or else `mlruns/mlflow.db` under the working directory."""

    def __init__(self) -> None:
        named = os.environ.get("MLFLOW_TRACKING_URI")
        self.folder = Path("mlruns").absolute()
        self.uri = named or sqlite_uri(self.folder / "mlflow.db")
        self.is_ours = not named
        self._name = concealed(named) if named else str(self.folder / "mlflow.db")
        self._experiments: dict[str, str] = {}  # by run
        self._faults: dict[str, str] = {}  # of the runs that go on without MLflow; empty while all is well
        self._outage = ""
        try:
            self._call(lambda: self.client)
        except OutageError as error:
            self._outage = str(error)

    @cached_property
    def client(self) -> MlflowClient:
        if self.is_ours:
            create_store(self.folder / "mlflow.db")
            follow_move(self.folder / "mlflow.db")
        else:
            require_same_schema(self.uri)
        client = MlflowClient(self.uri)
        _close_abandoned(client)
        return client

    def _call(self, work: Callable[[], Value]) -> Value:
        try:
            return retried(work, _is_passing)
        except ObligorError:
            raise
        except Exception as error:  # each artifact store has errors of its own
            reason = _reason(error)
            if re.search("not a database|malformed", reason):
                reason += (
                    ". It is damaged: restore it from a copy, or move it away to start a new one. "
                    "Stored results do not depend on it."
                )
            kind = OutageError if _is_passing(error) else StorageError
            # The cause is left out, since its traceback may quote the password.
            raise kind(f"MLflow cannot log to {self._name}: {reason}") from None

    def _log(self, run_id: str, work: Callable[[], object]) -> None:
        if self.fault(run_id):
            return
        try:
            self._call(work)
        except StorageError as error:
            if run_id not in self._faults:
                raise
            self._faults[run_id] = str(error)

    def fault(self, run_id: str) -> str:
        """Why an optional run is not logged whole. Empty if it is."""
        return self._faults.get(run_id, "")

    def _experiment(self, study: str) -> str:
        """A deleted experiment keeps its name and stays deleted, so the study goes on under "NAME (2)"."""
        for number in count(1):
            name = study if number == 1 else f"{study} ({number})"
            found = self.client.get_experiment_by_name(name)
            if found is None:
                artifacts = (self.folder / "artifacts" / folder_name(name)).as_uri() if self.is_ours else None
                try:
                    # Without the tag, the UI opens on its pages for language models.
                    kind = {"mlflow.experimentKind": "custom_model_development"}
                    return str(self.client.create_experiment(name, artifacts, kind))
                except MlflowException:
                    found = self.client.get_experiment_by_name(name)  # another run may have been first
                    if found is None:
                        raise
            if found.lifecycle_stage == "active":
                break
        assert found is not None
        return str(found.experiment_id)

    @contextmanager
    def run(self, study: str, name: str, parent: str | None = None, optional: bool = False) -> Iterator[str]:
        """Yield the id of a new run, and end the run as the block ends.

        The work of an `optional` run goes on through an outage or a failed write, which `fault` then names.
        """
        tags = {_OWNER: this_process(), "mlflow.source.name": "obligor"}
        tags |= {"mlflow.parentRunId": parent} if parent else {}
        # An outage that has just been waited for is not waited for again.
        outage, self._outage = self._outage or self.fault(parent or ""), ""
        if not outage:
            try:
                info = self._call(
                    lambda: self.client.create_run(self._experiment(study), tags=tags, run_name=name).info
                )
            except OutageError as error:
                outage = str(error)
        if outage:
            if not optional:
                raise OutageError(outage)
            self._faults[run_id := uuid.uuid4().hex] = outage
            yield run_id
            return
        run_id = info.run_id
        self._experiments[run_id] = info.experiment_id
        self._faults |= {run_id: ""} if optional else {}
        self._log(run_id, lambda: self.client.update_run(run_id, name=f"{name} {run_id[:8]}"))
        try:
            yield run_id
        except BaseException as error:
            self._end_badly(run_id, str(error), "FAILED" if isinstance(error, Exception) else "KILLED")
            raise
        self._log(run_id, lambda: self.client.set_terminated(run_id))
        if fault := self.fault(run_id):
            self._end_badly(run_id, fault, "FAILED")

    def _end_badly(self, run_id: str, reason: str, status: str) -> None:
        with suppress(MlflowException, SQLAlchemyError, OSError):  # then the next start closes it
            self.client.set_terminated(run_id, status)
            self.client.set_tag(run_id, "error", scrubbed(reason)[:2000])

    def page(self, run_id: str) -> str | None:
        """The run in MLflow's UI: on its server, or else where `obligor ui` shows it by default."""
        if self.fault(run_id):
            return None
        home = self._name if self.uri.startswith(("http:", "https:")) else f"http://{HOST}:{MLFLOW_PORT}"
        return f"{home.rstrip('/')}/#/experiments/{self._experiments[run_id]}/runs/{run_id}"

    def first_view(self) -> str:
        """The UI's path to the runs of the study that ran last. Its list of experiments loses the view."""
        with suppress(MlflowException, SQLAlchemyError, OSError, StorageError):
            experiments = [each.experiment_id for each in self.client.search_experiments(max_results=_PAGE)]
            if latest := self.client.search_runs(experiments, max_results=1):
                return f"#/experiments/{latest[0].info.experiment_id}/runs{VIEW}"
        return f"#/experiments{VIEW}"

    def has_finished(self, run_id: str) -> bool:
        if any(self._faults.values()):
            return False
        try:
            info = self._call(lambda: self.client.get_run(run_id).info)
        except StorageError:
            return False
        return bool(info.status == "FINISHED" and info.lifecycle_stage == "active")

    def log_result(self, stored: StoredResult, report: str, lead: Lead | None = None) -> None:
        manifest, run_id = stored.manifest, stored.manifest.run_id
        # A slash files a backfill's many test statistics apart from its series.
        figures = {k.replace("backfill.backtest.", "tests/"): v for k, v in metrics(manifest.summary).items()}
        # A run's overview lists its metrics in the order of logging.
        figures = {name: figures[key] for key, name in _key_figures(figures).items()} | figures
        if manifest.as_of:
            figures["as_of_year"] = day_time(manifest.as_of)
        tags = {"as_of": manifest.as_of or UNDATED, "model": self._model(manifest), "output": stored.location}
        tags["mlflow.note.content"] = _description(manifest, lead)
        self.log(run_id, given_settings(manifest.study), figures, tags)
        datasets = [_dataset(path, digest) for path, digest in manifest.inputs.items()]
        self._log(run_id, lambda: self.client.log_inputs(run_id, datasets))
        self._log(run_id, lambda: self.client.log_text(run_id, report, REPORT))
        self._log(run_id, lambda: reach(stored.location, partial(self._log_tables, manifest)))
        self._log(run_id, lambda: self.client.log_text(run_id, manifest.model_dump_json(indent=2), MANIFEST))

    def _log_tables(self, manifest: Manifest, filesystem: Any, folder: str) -> None:
        """MLflow lets no page start a download, so the tables stand beside the report."""
        with tempfile.TemporaryDirectory() as scratch:
            for name in manifest.files:
                wanted = name == WORKBOOK or name.endswith(".csv")
                if wanted and filesystem.size(f"{folder}/{name}") <= _LARGEST_TABLE:
                    filesystem.get_file(f"{folder}/{name}", f"{scratch}/{name}")
            self.client.log_artifacts(manifest.run_id, scratch)

    def _model(self, manifest: Manifest) -> str:
        """The model behind the run's first figure, by the name that its own section gives it."""
        if "backfill" in manifest.summary and not self.fault(manifest.run_id):
            dated = [
                run["run_id"] for run in manifest.summary["backfill"]["runs"] if run["status"] != "failed"
            ]
            with suppress(MlflowException, SQLAlchemyError, OSError, IndexError):
                return str(self.client.get_run(dated[-1]).data.tags.get("model", "none"))
        named = {section: found["model"] for section, found in manifest.summary.items() if "model" in found}
        first = named.get("capital") or next(iter(named.values()), "none")
        return str(named.get(first, first))

    def log(
        self, run_id: str, settings: Mapping[str, Any], figures: Mapping[str, float], tags: Mapping[str, Any]
    ) -> None:
        now = int(time.time() * 1000)
        points = [Metric(key, value, now, 0) for key, value in _keyed(figures).items()]
        params = [Param(key, str(value)[:5000]) for key, value in _keyed(settings).items()]
        labels = [RunTag(key, str(value)) for key, value in tags.items()]
        self._log(run_id, lambda: self.client.log_batch(run_id, points, params, labels))

    def log_series(self, run_id: str, series: Mapping[str, Mapping[date, float]]) -> None:
        """Metrics over as-of dates, which are both their steps and their timestamps."""
        days = {day for points in series.values() for day in points}
        steps = {day: _step(day, days) for day in days}
        series = {**series, **{name: series[key] for key, name in _key_figures(series).items()}}
        points = [
            Metric(key, value, max(0, (day - date(1970, 1, 1)).days * 86_400_000), steps[day])
            for key, values in _keyed(series).items()
            for day, value in values.items()
        ]
        self._log(run_id, lambda: self.client.log_batch(run_id, points))


def _close_abandoned(client: MlflowClient) -> None:
    """A killed process cannot end its runs, so the next start does."""
    experiments = [experiment.experiment_id for experiment in _all(client.search_experiments)]
    running = f"attributes.status = 'RUNNING' AND tags.`{_OWNER}` LIKE '%'"
    for start in range(0, len(experiments), _PAGE):
        for run in _all(partial(client.search_runs, experiments[start : start + _PAGE], running)):
            if has_ended(run.data.tags[_OWNER]):
                client.set_terminated(run.info.run_id, "KILLED")


def _all(search: Callable[..., Any]) -> list[Any]:
    found = [*(page := search(max_results=_PAGE))]
    while page.token:
        found += (page := search(max_results=_PAGE, page_token=page.token))
    return found


def _is_passing(error: Exception) -> bool:
    passing = r"database is locked|too many (429|5\d\d) error|error code (429|50[234])|could not connect|"
    passing += "connection (refused|timed out)|closed the connection|lost connection"
    return is_outage(error) or bool(re.search(passing, str(error), re.IGNORECASE))


def _reason(error: BaseException) -> str:
    """The database's own words, such as that the disk is full, without the layers above them."""
    if isinstance(error, DBAPIError) and error.orig is not None:
        return str(error.orig)
    if isinstance(error, MlflowException) and isinstance(error.__cause__, SQLAlchemyError):
        return _reason(error.__cause__)
    text = scrubbed(str(error)).partition("\n")[0]
    return "its server does not answer." if "Max retries exceeded" in text else text[:300]


def _keyed(values: Mapping[str, Any]) -> dict[str, Any]:
    """Keys that MLflow accepts, still distinct, whatever users have called their sectors."""
    keyed: dict[str, Any] = {}
    for key, value in values.items():
        safe = re.sub(
            r"[^\w.\- /]|(?<!^tests)(?<!^1 key figures)/|(?<=\.)\.", "_", key.replace("+", "_plus")
        )[:240]
        keyed[f"{safe}_{len(keyed)}" if safe in keyed else safe] = value
    return keyed


def _key_figures(keys: Collection[str]) -> dict[str, str]:
    """Second names for the few figures that matter, which MLflow sorts first. Of levels, the last counts."""
    names = {}
    for place, (start, label) in enumerate(_KEY_FIGURES.items(), start=1):
        if found := [key for key in keys if key == start or key.startswith(f"{start}.")]:
            level = found[-1].removeprefix(start).removeprefix(".")
            names[found[-1]] = f"{_KEY_GROUP}/{place} {label} {level}".rstrip()
    return names


def _step(day: date, days: Collection[date]) -> int:
    """The date, as briefly as tells the dates apart: 2024, 202403 or 20240331."""
    form = next(f for f in ("%Y", "%Y%m", "%Y%m%d") if len({d.strftime(f) for d in days}) == len(days))
    return int(day.strftime(form))


def _description(manifest: Manifest, lead: Lead | None) -> str:
    lines = [manifest.study.get("note") or "", f"Sections: {', '.join(manifest.summary)}."]
    if lead:
        facts = "; ".join(f"{item.label.lower()}: {item.value}" for item in lead.facts)
        lines[:0] = [f"{lead.label}: {lead.value} ({facts}).", *(verdict.text for verdict in lead.verdicts)]
    lines += [f"No result for {name}." for name in manifest.failures]
    lines.append(f"Open {REPORT} under Artifacts. The tables are beside it.")
    return "\n\n".join(markdown_text(line)[:700] for line in lines if line)


def _dataset(path: str, digest: str) -> DatasetInput:
    dataset = Dataset(
        Path(path).name, digest[:32], "url" if is_url(path) else "local", json.dumps({"uri": path})
    )
    return DatasetInput(dataset, [InputTag("mlflow.data.context", "input")])
