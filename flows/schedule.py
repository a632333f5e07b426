"""A study as a Prefect deployment. `python -m obligor.flows.schedule` serves it until it is stopped."""

import os
import sys
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from uuid import UUID

import prefect
from prefect import flow
from prefect.client.schemas.filters import FlowRunFilter
from prefect.exceptions import ObjectNotFound
from prefect.runtime import flow_run
from prefect.schedules import Cron
from prefect.states import Scheduled
from prefect.types.entrypoint import EntrypointType

from ..lib.errors import ObligorError, StorageError
from ..lib.io.results import folder_name
from ..lib.io.study_file import read_study
from ..lib.io.workspace import WORKSPACE
from ..lib.runs.outcome import describe
from ..lib.runs.timetable import Ledger, Period, scheduled_date
from ..tasks.services.cron import firings
from ..tasks.services.session import prefect_errors, prefect_storage
from .launch import run_study

_CATCH_UP = "catch-up"
_HANDOVER = timedelta(seconds=60)  # by when Prefect's scheduler has seen a new deployment


@flow(name="scheduled-study", persist_result=False)
def scheduled_study(
    study: str,
    folder: str,
    timezone: str,
    scheduler: str | None = None,
    as_of_last: Period | None = None,
    name: str = "",
) -> str:
    """Run the study file as it is now, as of the date the run was due for, however late it starts."""
    os.chdir(folder)
    due, ledger = flow_run.scheduled_start_time, Ledger(WORKSPACE.absolute(), name)
    if ledger.has_ended(due):  # around a start, both Prefect and the catching up may ask for it
        return ""
    as_of = scheduled_date(due, timezone, as_of_last)
    try:
        run = run_study(read_study(study), as_of, scheduler=scheduler)
        run.raise_failure()
    except Exception as error:
        print(f"{as_of} failed: {describe(error)}", file=sys.stderr, flush=True)
        if not isinstance(error, StorageError):  # after an outage it stays owed
            ledger.end(due)
        raise
    ledger.end(due)
    print(f"{as_of} done: {run.output}", flush=True)
    return run.run_id


def deploy(study: str, cron: str, timezone: str, scheduler: str, last: Period | None, now: datetime) -> Any:
    """Make the deployment, and ask for the runs that it owes."""
    # Prefect records the flow's module, which must be the importable one rather than __main__.
    from .schedule import scheduled_study

    name = read_study(study).name
    deployment: Any = scheduled_study.to_deployment(
        name=folder_name(name),
        schedule=Cron(cron, timezone=timezone),
        paused=False,
        parameters={
            "study": study,
            "folder": str(Path.cwd()),
            "timezone": timezone,
            "scheduler": scheduler or None,
            "as_of_last": last,
            "name": name,
        },
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    _warn_of_takeover(deployment.full_name)
    owed = Ledger(WORKSPACE.absolute(), name).resume(cron, timezone, last, now, firings)
    _ask_for(deployment.apply(), [*owed, *firings(cron, timezone, now, now + _HANDOVER)], now)
    if owed:
        dates = ", ".join(str(scheduled_date(due, timezone, last)) for due in owed)
        print(f"Catching up on what fell due and did not run: {dates}.", flush=True)
    return deployment


def _warn_of_takeover(name: str) -> None:
    """Only a warning, since a killed schedule whose folder has moved looks the same."""
    with prefect.get_client(sync_client=True) as client, suppress(ObjectNotFound):
        theirs = client.read_deployment_by_name(name)
        if not theirs.paused and (folder := theirs.parameters.get("folder")) != str(Path.cwd()):
            print(
                f"Warning: This replaces the deployment {name}, last served from {folder}. If that schedule "
                "is still up, it no longer fires: give one study another name, and start both again.",
                file=sys.stderr,
                flush=True,
            )


def _ask_for(deployment: UUID, times: list[datetime], now: datetime) -> None:
    waiting = FlowRunFilter.model_validate(
        {
            "deployment_id": {"any_": [deployment]},
            "state": {"type": {"any_": ["SCHEDULED"]}},
            "expected_start_time": {"before_": now + _HANDOVER},
        }
    )
    with prefect.get_client(sync_client=True) as client:
        runs: list[Any] = []
        while page := client.read_flow_runs(flow_run_filter=waiting, offset=len(runs)):
            runs += page
        for run in runs:  # left by an earlier start, perhaps in a folder that has moved since
            if run.auto_scheduled or _CATCH_UP in run.tags:
                client.delete_flow_run(run.id)
        for due in times:
            client.create_flow_run_from_deployment(
                deployment, state=Scheduled(scheduled_time=due), tags=[_CATCH_UP]
            )


def serve(study: str, cron: str, timezone: str, scheduler: str = "", last: Any = "") -> None:
    # Each run's process pickles its error, by default under the user's home.
    os.environ.setdefault("PREFECT_LOCAL_STORAGE_PATH", str(prefect_storage(WORKSPACE)))
    with prefect_errors(os.environ.get("PREFECT_API_URL", "")):
        deployment = deploy(study, cron, timezone, scheduler, last or None, datetime.now(UTC))
        prefect.serve(deployment, print_starting_message=False, limit=1)


if __name__ == "__main__":
    try:
        serve(*sys.argv[1:])
    except ObligorError as error:
        sys.exit(f"Error: {error}")
