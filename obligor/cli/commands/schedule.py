"""`obligor backfill`, `obligor serve` and `obligor ui`."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from obligor.cli.options import Force, Json, Scheduler, Seed, StudyFile, Workers
from obligor.lib.errors import ObligorError

if TYPE_CHECKING:
    from subprocess import Popen

_PREFECT_PORT, _MLFLOW_PORT = 4200, 5000


def backfill(
    study: StudyFile,
    start: Annotated[datetime, Option("--from", formats=["%Y-%m-%d"], metavar="DATE", help="The first day.")],
    end: Annotated[datetime, Option("--to", formats=["%Y-%m-%d"], metavar="DATE", help="The last day.")],
    every: Annotated[
        Literal["year", "quarter", "month"], Option(help="Run as of each such period's last day.")
    ] = "quarter",
    force: Force = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
    seed: Seed = None,
    json: Json = False,
) -> None:
    """Run a study as of past dates, then chart and backtest the series."""
    from obligor.cli.display import Display
    from obligor.flows.launch import run_backfill
    from obligor.lib.io.periods import period_ends
    from obligor.lib.io.study_file import read_study
    from obligor.lib.report.sections import section_of
    from obligor.lib.runs.outcome import DatedRun

    display, settings = Display(json), read_study(study, seed)
    dates = period_ends(start.date(), end.date(), every)

    def announce(run: DatedRun) -> None:
        display.line(f"{run.as_of} {run.status}" + (f": {run.error}" if run.error else ""))

    with display.progress():
        parent = run_backfill(
            settings, dates, scheduler=scheduler, workers=workers, force=force, on_date=announce
        )
    timeline = parent.results["backfill"]
    display.sections([section_of(timeline)])
    display.line(f"\nReport: {parent.output}/report.html")
    display.json({"run_id": parent.run_id, "output": parent.output, **timeline.summary()})
    if parent.failures:
        raise ObligorError(
            f"{len(parent.failures)} of {len(dates)} dates failed: {', '.join(parent.failures)}."
        )
    parent.raise_failure()


def serve(
    study: StudyFile,
    cron: Annotated[str, Option(metavar="EXPR", help='When to run, such as "0 6 1 * *".')],
    timezone: Annotated[str, Option(metavar="ZONE", help="Of the schedule and the as-of date.")] = "UTC",
    scheduler: Scheduler = None,
    as_of_last: Annotated[
        Literal["year", "quarter", "month", "day"] | None,
        Option(help="Run as of the end of the last such period, rather than the day that the run is due."),
    ] = None,
) -> None:
    """Run a study on a schedule until stopped, as a Prefect deployment."""
    from obligor.lib.io.study_file import read_study
    from obligor.lib.io.workspace import WORKSPACE
    from obligor.lib.runs.timetable import Ledger, scheduled_date
    from obligor.schemas.urls import concealed
    from obligor.tasks.services.cron import next_firing
    from obligor.tasks.services.servers import prefect_server, supervised

    name = read_study(study).name
    next_firing(cron, timezone, datetime.now(UTC))
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        stack.enter_context(Ledger(WORKSPACE, name).serving())
        server = stack.enter_context(prefect_server(WORKSPACE, lasting=True, port=_PREFECT_PORT))
        server.wait()
        arguments = ["-m", "obligor.flows.schedule", str(study.absolute()), cron, timezone]
        arguments += [concealed(scheduler or ""), as_of_last or ""]
        login = {"PREFECT_API_AUTH_STRING": server.login} if server.login else {}
        runner = stack.enter_context(supervised(arguments, {"PREFECT_API_URL": server.url} | login))
        first = next_firing(cron, timezone, datetime.now(UTC))
        as_of = scheduled_date(first, timezone, as_of_last)
        print(f"Serving {name} on '{cron}' ({timezone}). Next run: {first:%Y-%m-%d %H:%M}, as of {as_of}.")
        print(f"Prefect: {concealed(server.url).removesuffix('/api')}\nCtrl-C stops it.", flush=True)
        _watch([server.process, runner])


def ui(
    mlflow_port: Annotated[int, Option(min=0, max=65535, help="Or a free one, if taken.")] = _MLFLOW_PORT,
    prefect_port: Annotated[int, Option(min=0, max=65535, help="Or a free one, if taken.")] = _PREFECT_PORT,
    json: Json = False,
) -> None:
    """Start the MLflow and Prefect UIs for this folder's runs, on this machine only."""
    from obligor.cli.display import Display
    from obligor.lib.io.workspace import WORKSPACE
    from obligor.schemas.urls import concealed
    from obligor.tasks.services.servers import mlflow_server, prefect_server

    display = Display(json)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        prefect = stack.enter_context(prefect_server(WORKSPACE, lasting=True, port=prefect_port))
        from obligor.tasks.services.tracking import Tracker

        tracker = Tracker()
        mlflow = stack.enter_context(mlflow_server(tracker.uri, WORKSPACE, mlflow_port))
        prefect.wait()
        mlflow.wait()
        addresses = {"mlflow": mlflow.url, "prefect": concealed(prefect.url).removesuffix("/api")}
        runs = f"{mlflow.url}/{tracker.first_view()}"
        display.line(f"MLflow:  {runs}\nPrefect: {addresses['prefect']}\nCtrl-C stops them.")
        display.json(addresses)
        _watch([prefect.process, mlflow.process])


def _watch(processes: Sequence["Popen[bytes] | None"]) -> None:
    while all(process is None or process.poll() is None for process in processes):
        time.sleep(0.5)
    raise ObligorError("A server stopped unexpectedly. The logs are under .obligor/.")
