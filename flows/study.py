"""The flow of a study: its analyses as one graph, then storage and tracking."""

from importlib import import_module
from typing import Any

from prefect import flow
from prefect.futures import PrefectFuture
from prefect.task_runners import ThreadPoolTaskRunner

from ..lib.analysis import Result
from ..lib.io.results import UNDATED, dated_folder
from ..lib.registry import ANALYSES, planned
from ..lib.runs.outcome import NotRunError, Run, describe
from ..lib.runs.plan import RunPlan
from ..tasks.services.session import current_session
from ..tasks.steps import Sealed, analyse, store, track


class PartlyFailedError(Exception):
    """Marks the Prefect and MLflow runs as failed, and carries what did succeed."""

    def __init__(self, run: Run) -> None:
        super().__init__("; ".join(f"{name}: {describe(error)}" for name, error in run.failures.items()))
        self.run = run


@flow(
    name="study",
    task_runner=ThreadPoolTaskRunner(max_workers=len(ANALYSES)),
    validate_parameters=False,
    persist_result=False,
)
def study_flow(plan: Sealed[RunPlan], parent: str | None = None, out: str | None = None) -> Sealed[Run]:
    """Independent sections run at the same time, and one that fails does not lose the others."""
    study, as_of = plan.value.study, plan.value.as_of
    with current_session().tracker.run(study.name, run_name(plan.value), parent) as run_id:
        results, failures = _analyse_all(plan)
        output = ""
        if results:
            reasons = {name: describe(error) for name, error in failures.items()}
            manifest = plan.value.manifest(run_id).model_copy(update={"failures": reasons})
            location = out or f"{dated_folder(study.results, study.name, as_of)}/{run_id}"
            published = store(Sealed(manifest), results, location)
            track(published)
            output = published.value.stored.location
        cached = tuple(name for name, sealed in results.items() if sealed.cached)
        run = Run(run_id, output, {name: sealed.value for name, sealed in results.items()}, failures, cached)
        if failures:
            raise PartlyFailedError(run)
    return Sealed(run)


def run_name(plan: RunPlan) -> str:
    return f"{plan.as_of or UNDATED} {plan.study.name}"  # the date first, since the UIs cut names short


def run_plan(plan: RunPlan, name: str = "study", parent: str | None = None, out: str | None = None) -> Run:
    """Run a plan in the open session. One analysis's flow is this graph on a narrowed study, renamed."""
    # A function, because Prefect would read a plain string as a template.
    named = study_flow.with_options(name=name, flow_run_name=lambda: run_name(plan))
    try:
        return named(Sealed(plan), parent, out).value
    except PartlyFailedError as error:
        return error.run


def _analyse_all(plan: Sealed[RunPlan]) -> tuple[dict[str, Sealed[Result]], dict[str, BaseException]]:
    analyses = planned(plan.value.study)
    for analysis in analyses:  # here, because threads that import the same packages can deadlock
        import_module(f"obligor.lib.{analysis.module}")
    futures: dict[str, PrefectFuture[Sealed[Result]]] = {}
    for analysis in analyses:
        earlier: Any = {name: futures[name] for name in analysis.builds_on if name in futures}
        futures[analysis.name] = analyse.with_options(name=analysis.name).submit(analysis.name, plan, earlier)
    results: dict[str, Sealed[Result]] = {}
    failures: dict[str, BaseException] = {}
    for analysis in analyses:
        future = futures[analysis.name]
        future.wait()
        if blocked := [name for name in analysis.builds_on if name in failures]:
            failures[analysis.name] = NotRunError(f"It builds on {' and '.join(blocked)}, which failed.")
        elif isinstance(outcome := future.result(raise_on_failure=False), BaseException):
            failures[analysis.name] = outcome
        else:
            results[analysis.name] = outcome
    return results, failures
