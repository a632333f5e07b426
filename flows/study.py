"""The flow of a study: ingest and validate its inputs, run its analyses as one graph, and publish."""

import logging
from collections.abc import Mapping
from typing import Any

from prefect import flow
from prefect.futures import PrefectFuture
from prefect.task_runners import ThreadPoolTaskRunner

from ..lib.analysis import Result
from ..lib.registry import ANALYSES, planned
from ..lib.runs.edges import inputs_used, sections_used
from ..lib.runs.outcome import NotRunError, Run, describe
from ..lib.runs.plan import RunPlan, manifest_of
from ..tasks import Outcome, ingest, publish, task_for, validate
from ..tasks.nodes import Sealed
from ..tasks.publication import OpenRun, run_name
from ..tasks.services.session import adjusted_session, current_session
from ..tasks.steps import log

Futures = Mapping[str, PrefectFuture[Any]]


class PartlyFailedError(Exception):
    """Marks the Prefect and MLflow runs as failed, and carries what did succeed."""

    def __init__(self, run: Run) -> None:
        super().__init__("; ".join(f"{name}: {describe(error)}" for name, error in run.failures.items()))
        self.run = run

    def __reduce__(self) -> tuple[Any, ...]:
        return RuntimeError, self.args  # Prefect pickles a flow's error, and the results must stay out of it


@flow(
    name="study",
    task_runner=ThreadPoolTaskRunner(max_workers=4 * len(ANALYSES)),
    validate_parameters=False,
    persist_result=False,
)
def study_flow(sealed: Sealed[RunPlan], parent: str | None = None, out: str | None = None) -> Sealed[Run]:
    """Independent sections run at the same time, and one that fails does not lose the others."""
    plan, study, as_of = sealed.value, sealed.value.study, sealed.value.as_of
    with (
        adjusted_session(force=not plan.use_cache, spelling=plan.spelling),
        current_session().tracking.run(study.name, run_name(study.name, as_of), parent) as run_id,
    ):
        files, faults = _validated(plan)
        sections: dict[str, PrefectFuture[Any]] = {}
        for analysis in planned(study):
            given = [files[kind] for kind in inputs_used(study, analysis.name)]
            given += [sections[name] for name in sections_used(study, analysis.name)]
            sections[analysis.name] = task_for(analysis.name).submit(*given, study=study, as_of=as_of)
        outcomes, failures = _gathered(plan, sections, faults)
        run = Run(run_id, "", {}, failures)
        if outcomes:
            digests = {path: sha for outcome in outcomes for path, sha in outcome.digests.items()}
            keys = {**dict.fromkeys(failures, ""), **{outcome.section: outcome.key for outcome in outcomes}}
            manifest = manifest_of(run_id, study, as_of, {**plan.inputs, **digests}, keys)
            run = publish(OpenRun(manifest, out, failures), *outcomes)
        if failures:
            raise PartlyFailedError(run)
    return Sealed(run)


def run_plan(plan: RunPlan, name: str = "study", parent: str | None = None, out: str | None = None) -> Run:
    """Run a plan in the open session. One analysis's flow is this graph on a narrowed study, renamed."""
    # A function, because Prefect would read a plain string as a template.
    named = study_flow.with_options(name=name, flow_run_name=lambda: run_name(plan.study.name, plan.as_of))
    try:
        return named(Sealed(plan), parent, out).value
    except PartlyFailedError as error:
        return error.run


def _validated(plan: RunPlan) -> tuple[Futures, dict[str, BaseException]]:
    """Each input that a section uses, and the faults of those that failed. It returns once all are done."""
    study = plan.study
    kinds = dict.fromkeys(kind for analysis in planned(study) for kind in inputs_used(study, analysis.name))
    found: dict[str, Any] = {
        kind: ingest.submit(kind, getattr(study.inputs, kind), as_of=plan.as_of) for kind in kinds
    }
    valid = {kind: validate.submit(found[kind], study=study) for kind in kinds}
    faults = {kind: _fault(found[kind]) or _fault(valid[kind]) for kind in kinds}
    return valid, {kind: fault for kind, fault in faults.items() if fault}


def _gathered(
    plan: RunPlan, sections: Futures, faults: Mapping[str, BaseException]
) -> tuple[list[Outcome[Result]], dict[str, BaseException]]:
    outcomes: list[Outcome[Result]] = []
    failures: dict[str, BaseException] = {}
    for analysis in planned(plan.study):
        name = analysis.name
        sections[name].wait()
        if blocked := [other for other in sections_used(plan.study, analysis.name) if other in failures]:
            failures[name] = NotRunError(f"It builds on {' and '.join(blocked)}, which failed.")
        if bad := [faults[kind] for kind in inputs_used(plan.study, analysis.name) if kind in faults]:
            failures[name] = bad[0]
        if name in failures:
            log(f"[{name}] was not run. {describe(failures[name])}", level=logging.ERROR)
        elif fault := _fault(sections[name]):
            failures[name] = fault
        else:
            outcomes.append(sections[name].result())
    return outcomes, failures


def _fault(future: PrefectFuture[Any]) -> BaseException | None:
    outcome = future.result(raise_on_failure=False)
    return outcome if isinstance(outcome, BaseException) else None
