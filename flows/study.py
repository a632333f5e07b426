"""The flow of a study: ingest and validate its inputs, run its analyses as one graph, and publish."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from prefect import flow
from prefect.futures import PrefectFuture, as_completed, wait
from prefect.settings import PREFECT_API_URL
from prefect.task_runners import ThreadPoolTaskRunner

from ..lib.analysis import Result
from ..lib.errors import StorageError
from ..lib.registry import ANALYSES, planned
from ..lib.runs.edges import inputs_used, sections_used
from ..lib.runs.named import named_sources
from ..lib.runs.outcome import NotRunError, Run, describe
from ..lib.runs.plan import RunPlan, manifest_of
from ..schemas.urls import concealed
from ..tasks import Outcome, ingest, publish, task_for, validate
from ..tasks.nodes import Sealed
from ..tasks.publication import OpenRun, run_name
from ..tasks.services.session import adjusted_session, current_session, prefect_errors
from ..tasks.steps import log

Futures = Mapping[str, list[PrefectFuture[Any]]]


class PartlyFailedError(Exception):
    """Marks the Prefect and MLflow runs as failed, and carries what did succeed."""

    def __init__(self, run: Run) -> None:
        super().__init__("; ".join(f"{name}: {describe(error)}" for name, error in run.failures.items()))
        self.run = run

    def __reduce__(self) -> tuple[Any, ...]:
        return RuntimeError, self.args  # Prefect pickles a flow's error, and the results must stay out of it


@flow(
    name="study",
    task_runner=ThreadPoolTaskRunner(max_workers=len(ANALYSES)),
    validate_parameters=False,
    persist_result=False,
)
def study_flow(
    sealed: Sealed[RunPlan], keep: Sealed[Callable[[Run], None]], parent: str | None, out: str | None
) -> Sealed[Run]:
    """Independent sections run at the same time, and one that fails does not lose the others.

    `keep` is given the run once it is stored, since a flow whose server is lost returns nothing.
    """
    plan, study, as_of = sealed.value, sealed.value.study, sealed.value.as_of
    with (
        adjusted_session(force=not plan.use_cache, spelling=plan.spelling),
        current_session().tracking.run(
            study.name, run_name(study.name, as_of), parent, optional=True
        ) as run_id,
    ):
        outcomes, failures = _analysed(plan, _validated(plan))
        run = Run(run_id, "", {}, failures)
        if outcomes:
            digests = {path: sha for outcome in outcomes for path, sha in outcome.digests.items()}
            keys = {**dict.fromkeys(failures, ""), **{outcome.section: outcome.key for outcome in outcomes}}
            manifest = manifest_of(run_id, study, as_of, {**plan.inputs, **digests}, keys)
            run = publish(OpenRun(manifest, out, failures), *outcomes)
            keep.value(run)
        if failures:
            raise PartlyFailedError(run)
    return Sealed(replace(run, untracked=current_session().tracking.fault(run_id)))


def run_plan(plan: RunPlan, name: str = "study", parent: str | None = None, out: str | None = None) -> Run:
    """Run a plan in the open session. One analysis's flow is this graph on a narrowed study, renamed."""
    # A function, because Prefect would read a plain string as a template.
    named = study_flow.with_options(name=name, flow_run_name=lambda: run_name(plan.study.name, plan.as_of))
    stored: list[Run] = []
    try:
        with prefect_errors(PREFECT_API_URL.value()):
            return named(Sealed(plan), Sealed(stored.append), parent, out and concealed(out)).value
    except PartlyFailedError as error:
        return error.run
    except StorageError as error:
        if not stored:
            raise
        return replace(stored[0], untracked=f"the end of the run was not recorded. {error}")


def _validated(plan: RunPlan) -> Futures:
    """For each section, the validation or else the failed ingestion of each of its files. All have ended."""
    study = plan.study
    needs = {
        analysis.name: [
            *((kind, getattr(study.inputs, kind)) for kind in inputs_used(study, analysis.name)),
            *named_sources(getattr(study, analysis.name)),
        ]
        for analysis in planned(study)
    }
    files: list[tuple[str, Any]] = []
    for needed in needs.values():
        files += [file for file in needed if file not in files]
    found: list[Any] = [ingest.submit(kind, source, as_of=plan.as_of) for kind, source in files]
    checked = [each if _fault(each) else validate.submit(each, study=study) for each in found]
    wait(checked)
    return {name: [checked[files.index(file)] for file in needed] for name, needed in needs.items()}


def _analysed(plan: RunPlan, files: Futures) -> tuple[list[Outcome[Result]], dict[str, BaseException]]:
    """A section is submitted once it can run. Prefect would show one that never can as pending for ever."""
    study, names = plan.study, [analysis.name for analysis in planned(plan.study)]
    running: dict[PrefectFuture[Any], str] = {}
    done: dict[str, PrefectFuture[Any]] = {}
    failures: dict[str, BaseException] = {}
    while True:
        for name in (name for name in names if name not in (*done, *failures, *running.values())):
            inputs, earlier = files[name], sections_used(study, name)
            if fault := next(filter(None, map(_fault, inputs)), None) or _blocked(earlier, failures):
                failures[name] = fault
                log(f"[{name}] was not run. {describe(fault)}", level=logging.ERROR)
            elif all(other in done for other in earlier):
                given = [*inputs, *(done[other] for other in earlier)]
                running[task_for(name).submit(*given, study=study, as_of=plan.as_of)] = name
        if not running:
            outcomes = [done[name].result() for name in names if name in done]
            return outcomes, {name: failures[name] for name in names if name in failures}
        ended = next(as_completed([*running]))
        if fault := _fault(ended):
            failures[running.pop(ended)] = fault
        else:
            done[running.pop(ended)] = ended


def _blocked(earlier: list[str], failures: Mapping[str, BaseException]) -> NotRunError | None:
    failed = [name for name in earlier if name in failures]
    return NotRunError(f"It builds on {' and '.join(failed)}, which failed.") if failed else None


def _fault(future: PrefectFuture[Any]) -> BaseException | None:
    outcome = future.result(raise_on_failure=False)
    return outcome if isinstance(outcome, BaseException) else None
