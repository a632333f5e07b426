"""What all tasks do alike: retry a passing fault, use the cache, and tell Prefect what they found."""

import functools
import logging
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from prefect import Task
from prefect.cache_policies import NO_CACHE
from prefect.context import FlowRunContext, TaskRunContext
from prefect.logging.handlers import APILogHandler
from prefect.transactions import Transaction, get_transaction

from ..lib.errors import InputError, ObligorError, OutageError
from ..lib.io.access import TRANSIENT, is_transient_io
from ..lib.io.remote import RETRY_SECONDS
from ..lib.notes import spelled
from ..lib.numerics.imports import import_one_at_a_time
from ..lib.runs.inputs import require_unchanged
from .services.session import current_session, has_session, session_or_inline
from .services.stopping import stoppable

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
UNCHANGED = " Unchanged, so taken from the cache."  # the graph in Prefect draws it like any other node

# Prefect's own loggers are kept quiet, and would print to the terminal too.
_log = logging.Logger("obligor", logging.INFO)
_log.addHandler(APILogHandler())


class Step(Task[Arguments, Value]):
    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        """Outside any flow and session it is a plain function, since Prefect would start a server for it."""
        if FlowRunContext.get() or has_session() or "return_state" in keywords:
            return super().__call__(*arguments, **keywords)
        return self.fn(*arguments, **keywords)


def step(
    run_name: Callable[[dict[str, Any]], str] | None = None,
) -> Callable[[Callable[Arguments, Value]], Task[Arguments, Value]]:
    """Makes a task. `run_name` names its node after its parameters; by default it has the task's name."""
    import_one_at_a_time()

    def decorate(function: Callable[Arguments, Value]) -> Task[Arguments, Value]:
        @functools.wraps(function)
        def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
            with session_or_inline() as session:
                try:
                    return function(*arguments, **keywords)
                except ObligorError as error:
                    error.args = (spelled(str(error), "keyword"),) if session.is_python else error.args
                    log(spelled(str(error), session.spelling), level=logging.ERROR)
                    raise

        named: Any = lambda parameters: run_name(parameters) if run_name else function.__name__  # noqa: E731
        return Step(
            run,
            task_run_name=named,
            cache_policy=NO_CACHE,  # Prefect's result store would pickle the fitted models
            persist_result=False,
            retries=len(RETRY_SECONDS),
            retry_delay_seconds=RETRY_SECONDS,
            retry_condition_fn=_should_retry,
        )

    return decorate


def is_transient(error: BaseException | None) -> bool:
    """Whether a fault may be gone on another try: a flaky disk or network, never bad input."""
    if error is None or isinstance(error, OutageError):  # which has had its tries
        return False
    if isinstance(error, InputError):  # a reader may have taken such a fault for a damaged file
        return isinstance(error.__context__, OSError) and error.__context__.errno in TRANSIENT
    return is_transient_io(error) or is_transient(error.__cause__)


def _should_retry(_task: Any, _run: Any, state: Any) -> bool:
    return isinstance(state.data, BaseException) and is_transient(state.data)


def kept(
    name: str, key: str, digests: Mapping[Path, str], compute: Callable[[], Value]
) -> tuple[Value, bool]:
    """The value under `key`, which is computed from the files in `digests`, and whether the cache had it."""
    session = current_session()
    if session.cache and not session.force and (found := session.cache.get(name, key)) is not None:
        return found, True
    value = compute()
    require_unchanged(digests)
    if session.cache:
        session.cache.put(name, key, value)
    return value, False


def node_value(
    name: str, key: str, digests: Mapping[Path, str], compute: Callable[[], Value]
) -> tuple[Value, bool]:
    """As `kept`, for a task's whole work: a signal can stop it, and Prefect shows if it was cached."""
    value, cached = stoppable(lambda: kept(name, key, digests, compute))
    if cached and TaskRunContext.get() and isinstance(transaction := get_transaction(), Transaction):
        transaction.commit()  # Prefect names the state of a task whose work is committed already "Cached"
    return value, cached


def log(text: str, warnings: Iterable[str] = (), level: int = logging.INFO) -> None:
    """To the task or flow run in Prefect, if there is one."""
    if TaskRunContext.get() or FlowRunContext.get():
        _log.log(level, text)
        for warning in warnings:
            _log.warning(warning)
