"""A study as a Prefect deployment. `python -m obligor.flows.schedule` serves it until it is stopped."""

import os
import sys
from datetime import date, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from prefect import flow
from prefect.runtime import flow_run
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from ..lib.io.results import folder_name
from ..lib.io.study_file import read_study
from ..lib.io.workspace import WORKSPACE
from ..lib.runs.outcome import describe
from ..tasks.services.session import prefect_storage
from .launch import run_study


def scheduled_date(moment: datetime, timezone: str) -> date:
    return moment.astimezone(ZoneInfo(timezone)).date()


@flow(name="scheduled-study", persist_result=False)
def scheduled_study(study: str, folder: str, timezone: str, scheduler: str | None = None) -> str:
    """Run the study file as it is now, as of the day the run was due, however late it starts."""
    os.chdir(folder)
    as_of = scheduled_date(flow_run.scheduled_start_time, timezone)
    try:
        run = run_study(read_study(study), as_of, scheduler=scheduler)
        run.raise_failure()
    except Exception as error:
        print(f"{as_of} failed: {describe(error)}", file=sys.stderr, flush=True)
        raise
    print(f"{as_of} done: {run.output}", flush=True)
    return run.run_id


def serve(study: str, cron: str, timezone: str, scheduler: str = "") -> None:
    # Prefect records the flow's module, which must be the importable one rather than __main__.
    from .schedule import scheduled_study

    # Each run's process pickles its error, by default under the user's home.
    os.environ.setdefault("PREFECT_LOCAL_STORAGE_PATH", str(prefect_storage(WORKSPACE)))
    scheduled_study.serve(
        name=folder_name(read_study(study).name),
        schedule=Cron(cron, timezone=timezone),
        parameters={
            "study": study,
            "folder": str(Path.cwd()),
            "timezone": timezone,
            "scheduler": scheduler or None,
        },
        entrypoint_type=EntrypointType.MODULE_PATH,
        print_starting_message=False,
        limit=1,
    )


if __name__ == "__main__":
    serve(*sys.argv[1:])
