"""The services of a run. A backfill opens them once for all its dates."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ...lib.errors import ObligorError, StorageError
from ...lib.io.owner import has_ended, this_process
from ...lib.io.workspace import WORKSPACE, trim
from ...lib.numerics.blas import one_blas_thread
from ...lib.numerics.chunks import report_progress
from .servers import prefect_server

if TYPE_CHECKING:
    from .cache import Cache
    from .tracking import Tracker

_OWNER_TAG = "process:"


@dataclass(frozen=True)
class Session:
    executor: Executor
    tracker: "Tracker"
    cache: "Cache"
    workspace: Path


_current: ContextVar[Session] = ContextVar("session")


def current_session() -> Session:
    return _current.get()


@contextmanager
def open_session(scheduler: str | None = None, workers: int | None = None) -> Iterator[Session]:
    """Prefect, MLflow, Dask and the cache for the working directory. Flows and tasks run inside it."""
    workspace, label = WORKSPACE.absolute(), "Starting Prefect and MLflow"
    with ExitStack() as stack:
        report_progress(label, 0, 3)
        server = stack.enter_context(prefect_server(workspace))
        # These imports take seconds, which now pass while the server starts on another core.
        from .cache import Cache
        from .cluster import DaskExecutor
        from .tracking import Tracker

        stack.enter_context(one_blas_thread())
        executor = stack.enter_context(DaskExecutor(scheduler, workers))
        report_progress(label, 1, 3)
        session = Session(executor, Tracker(), Cache(workspace), workspace)
        report_progress(label, 2, 3)
        import prefect.flow_engine
        import prefect.task_engine  # noqa: F401

        server.wait()
        stack.enter_context(_connected(server.url))
        report_progress(label, 3, 3)
        stack.callback(_current.reset, _current.set(session))
        yield session
        trim(workspace)


@contextmanager
def _connected(url: str) -> Iterator[None]:
    from prefect import tags
    from prefect.events.worker import EventsWorker
    from prefect.exceptions import PrefectHTTPStatusError
    from prefect.logging.handlers import APILogWorker
    from prefect.settings import PREFECT_API_URL, temporary_settings

    with temporary_settings({PREFECT_API_URL: url}), tags(_OWNER_TAG + this_process()):
        _close_abandoned(url)
        try:
            yield
        except PrefectHTTPStatusError as error:
            raise StorageError(
                f"The Prefect server at {url} failed with status {error.response.status_code}. A full disk "
                f"is the usual cause: free some space and run again. A local server logs under {WORKSPACE}."
            ) from error
        finally:
            # Task states and logs travel in the background, and the server may be about to stop.
            APILogWorker.drain_all(timeout=20)
            EventsWorker.drain_all(timeout=20)


def _close_abandoned(url: str) -> None:
    from prefect.client.orchestration import get_client
    from prefect.client.schemas.filters import FlowRunFilter
    from prefect.states import Crashed

    running = FlowRunFilter.model_validate({"state": {"type": {"any_": ["RUNNING", "PENDING"]}}})
    with get_client(sync_client=True) as client:
        if error := client.api_healthcheck():
            raise ObligorError(
                f"No Prefect server answers at {url} ({error}). Start it, or unset PREFECT_API_URL."
            )
        for run in client.read_flow_runs(flow_run_filter=running):
            if any(
                tag.startswith(_OWNER_TAG) and has_ended(tag.removeprefix(_OWNER_TAG)) for tag in run.tags
            ):
                client.set_flow_run_state(run.id, Crashed(message="Its process was killed."), force=True)
