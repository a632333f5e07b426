"""One run per past date, under a parent run that charts them and tests them against what happened."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date

from prefect import flow

from ..lib.errors import ObligorError, StorageError
from ..lib.io.results import StoredResult, dated_folder, open_result, stored_runs
from ..lib.numerics.chunks import report_progress
from ..lib.runs.outcome import DatedRun, Run, describe
from ..lib.runs.plan import RunPlan, manifest_of, plan_run
from ..lib.runs.timeline import build_timeline
from ..schemas.settings.study import Study
from ..schemas.urls import as_path
from ..tasks import Outcome, publish
from ..tasks.nodes import Sealed
from ..tasks.publication import OpenRun
from ..tasks.services.session import current_session
from .study import PartlyFailedError, run_plan

Listener = Callable[[DatedRun], None]


def backfill(study: Study, dates: Sequence[date], force: bool, on_date: Listener) -> Run:
    named = backfill_flow.with_options(flow_run_name=_run_name(dates))
    try:
        return named(Sealed(study), list(dates), force, Sealed(on_date)).value
    except PartlyFailedError as error:
        return error.run


@flow(name="backfill", validate_parameters=False, persist_result=False)
def backfill_flow(
    sealed: Sealed[Study], dates: list[date], force: bool, on_date: Sealed[Listener]
) -> Sealed[Run]:
    study, session = sealed.value, current_session()
    with session.tracking.run(study.name, _run_name(dates), optional=True) as parent:
        runs: list[DatedRun] = []
        for as_of in dates:
            report_progress("Backfill", len(runs), len(dates))
            runs.append(_run_date(study, as_of, parent, force))
            on_date.value(runs[-1])
        report_progress("Backfill", len(runs), len(dates))
        stored = [open_result(run.output).manifest for run in runs if run.output and run.status != "failed"]
        timeline = build_timeline(study, runs, stored, session.executor)
        inputs = {as_path(path): digest for manifest in stored for path, digest in manifest.inputs.items()}
        manifest = manifest_of(parent, study, None, inputs, [manifest.fingerprint for manifest in stored])
        location = f"{dated_folder(study.results, study.name, 'backfill')}/{parent}"
        published = publish(
            OpenRun(manifest, location, compare=False),
            Outcome("backfill", timeline, study, None, spelling="flag"),
        )
        session.tracking.log_series(parent, timeline.series)
        failures = {str(run.as_of): ObligorError(run.error) for run in runs if run.status == "failed"}
        run = Run(parent, published.output, {"backfill": timeline}, failures)
        if failures:
            raise PartlyFailedError(run)
    faults = map(session.tracking.fault, [parent, *(dated.run_id or "" for dated in runs)])
    return Sealed(replace(run, untracked=next(filter(None, faults), "")))


def _run_name(dates: Sequence[date]) -> str:
    return f"backfill {dates[0]} to {dates[-1]}"


def _run_date(study: Study, as_of: date, parent: str, force: bool) -> DatedRun:
    try:
        plan = plan_run(study, as_of, use_cache=not force)
        if not force and (done := _already_done(plan)):
            return DatedRun(as_of, "skipped", done.manifest.run_id, done.location)
        run = run_plan(plan, parent=parent)
    except StorageError:
        raise  # every later date would fail in the same way
    except Exception as error:
        return DatedRun(as_of, "failed", None, error=describe(error))
    if run.failures:
        section, cause = next(iter(run.failures.items()))
        return DatedRun(as_of, "failed", run.run_id, run.output or None, f"[{section}] {describe(cause)}")
    return DatedRun(as_of, "done", run.run_id, run.output)


def _already_done(plan: RunPlan) -> StoredResult | None:
    """A run counts once it is both stored and logged: a kill can come between the two."""
    for run in stored_runs(plan.study.results, plan.study.name, plan.as_of):
        if run.manifest.fingerprint == plan.fingerprint and current_session().tracking.has_finished(
            run.manifest.run_id
        ):
            return run
    return None
