"""The Prefect tasks from which every flow is built."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Generic, TypeVar

from prefect import get_run_logger, task
from prefect.cache_policies import NO_CACHE

from ..lib.analysis import Context, Result
from ..lib.errors import InputError
from ..lib.io.access import TRANSIENT, is_transient_io
from ..lib.io.results import previous_run
from ..lib.registry import ANALYSES
from ..lib.runs.plan import RunPlan
from ..lib.runs.publish import Published, publish
from ..schemas.manifest import Manifest
from .services.session import current_session

Value = TypeVar("Value")


class Sealed(Generic[Value]):
    """Prefect searches every argument and return value for futures, which takes seconds on large data."""

    def __init__(self, value: Value, cached: bool = False) -> None:
        self.value = value
        self.cached = cached


def is_transient(error: BaseException | None) -> bool:
    """Whether a fault may be gone on another try: a flaky disk or network, never bad input."""
    if error is None:
        return False
    if isinstance(error, InputError):  # a reader may have taken such a fault for a damaged file
        return isinstance(error.__context__, OSError) and error.__context__.errno in TRANSIENT
    return is_transient_io(error) or "database is locked" in str(error) or is_transient(error.__cause__)


def _should_retry(_task: Any, _run: Any, state: Any) -> bool:
    return isinstance(state.data, BaseException) and is_transient(state.data)


step = task(
    cache_policy=NO_CACHE,
    persist_result=False,
    retries=3,
    retry_delay_seconds=[0.5, 3, 15],
    retry_condition_fn=_should_retry,
)


@step
def analyse(section: str, plan: Sealed[RunPlan], earlier: Mapping[str, Sealed[Result]]) -> Sealed[Result]:
    """One section's result, from the cache where its inputs, settings and code are unchanged."""
    session, study, key = current_session(), plan.value.study, plan.value.keys[section]
    if section in plan.value.unreadable:
        raise plan.value.unreadable[section]
    result = session.cache.get(section, key) if plan.value.use_cache else None
    if result is not None:
        get_run_logger().info("Taken from the cache.")
        return Sealed(result.spelled(plan.value.spelling), cached=True)
    context = Context.of(study, plan.value.as_of, session.executor, session.workspace)
    results = {name: sealed.value for name, sealed in earlier.items()}
    result = ANALYSES[section].run(getattr(study, section), replace(context, results=results))
    plan.value.check_unchanged(section)
    session.cache.put(section, key, result)
    return Sealed(result.spelled(plan.value.spelling))


@step
def store(
    manifest: Sealed[Manifest], results: Mapping[str, Sealed[Result]], location: str, compare: bool = True
) -> Sealed[Published]:
    """Write the arrays, the report and the manifest. `compare` shows changes since the previous run."""
    run = manifest.value
    previous = previous_run(run.study["results"], run.name, run.as_of) if compare else None
    opened = {name: sealed.value for name, sealed in results.items()}
    return Sealed(publish(run, opened, location, previous.manifest if previous else None))


@step
def track(published: Sealed[Published]) -> None:
    """Log parameters, metrics, input datasets and the report to MLflow."""
    current_session().tracker.log_result(published.value.stored, published.value.report)
