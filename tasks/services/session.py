"""The services of a run. A backfill opens them once for all its dates."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...lib.errors import InputError, ObligorError, OutageError, StorageError
from ...lib.io.digest import code_digest
from ...lib.io.owner import has_ended, this_process
from ...lib.io.workspace import WORKSPACE, trim
from ...lib.notes import Spelling
from ...lib.numerics.blas import one_blas_thread
from ...lib.numerics.chunks import core_count, report_progress
from ...lib.numerics.imports import import_one_at_a_time
from .servers import Server, prefect_server

if TYPE_CHECKING:
    from .cache import Cache
    from .tracking import Tracker

_OWNER_TAG = "process:"


@dataclass(frozen=True)
class Session:
    """A task that is called outside any session gets one without a tracker and a cache."""

    executor: Executor
    workspace: Path
    tracker: "Tracker | None" = None
    cache: "Cache | None" = None
    force: bool = False  # compute again what is cached
    spelling: Spelling = "keyword"  # of the remedies in warnings and errors
    stop: threading.Event = field(default_factory=threading.Event)  # ends the tasks that are running

    @property
    def is_python(self) -> bool:
        """Whether the tasks' caller is the user's own code, rather than a study or a command."""
        return self.spelling == "keyword"

    @property
    def tracking(self) -> "Tracker":
        assert self.tracker is not None
        return self.tracker


_current: ContextVar[Session] = ContextVar("session")


def has_session() -> bool:
    return _current.get(None) is not None


def current_session() -> Session:
    if not has_session():
        raise ObligorError("This flow needs Dask and MLflow. Call it inside `with obligor.session():`.")
    return _current.get()


@contextmanager
def _using(session: Session) -> Iterator[Session]:
    token = _current.set(session)
    try:
        yield session
    finally:
        _current.reset(token)


@contextmanager
def session_or_inline() -> Iterator[Session]:
    if has_session():
        yield current_session()
        return
    threads = ThreadPoolExecutor(core_count())
    try:
        with one_blas_thread(), _using(Session(threads, WORKSPACE.absolute())) as session:
            yield session
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


@contextmanager
def adjusted_session(force: bool, spelling: Spelling) -> Iterator[None]:
    """For one flow run. Tasks that are still running when the block ends are stopped."""
    from prefect.context import TagsContext

    stop, session = threading.Event(), current_session()
    adjusted = replace(session, force=force or session.force, spelling=spelling, stop=stop)
    # The flow run has its owner's tag by now. A task with a tag would ask the server for a slot.
    tags = {tag for tag in TagsContext.get().current_tags if not tag.startswith(_OWNER_TAG)}
    try:
        with _using(adjusted), TagsContext(current_tags=tags):
            yield
    finally:
        stop.set()


@contextmanager
def open_session(
    scheduler: str | None = None,
    workers: int | None = None,
    force: bool = False,
    meanwhile: Callable[[], object] = lambda: None,
) -> Iterator[Session]:
    """Prefect, MLflow, Dask and the cache for the working directory. Flows and tasks run inside it.

    `meanwhile` is called while the Prefect server is still starting.
    """
    workspace, label = WORKSPACE.absolute(), "Starting Prefect and MLflow"
    import_one_at_a_time()
    with ExitStack() as stack:
        report_progress(label, 0, 3)
        server = stack.enter_context(prefect_server(workspace, url=_server_in_use()))
        stack.enter_context(_homes_in(workspace))
        # These imports take seconds, which now pass while the server starts on another core.
        from .cache import Cache
        from .cluster import DaskExecutor
        from .tracking import Tracker

        if hasattr(signal, "siginterrupt"):  # Polars' handler lets a wait for a task sleep through Ctrl-C
            signal.siginterrupt(signal.SIGINT, True)
        stack.enter_context(one_blas_thread())
        outer = _current.get(None)
        shared = outer.executor if outer and scheduler is None and workers is None else None
        executor = shared or stack.enter_context(DaskExecutor(scheduler, workers, workspace))
        report_progress(label, 1, 3)
        session = Session(executor, workspace, Tracker(), Cache(workspace), force)
        report_progress(label, 2, 3)
        import prefect.flow_engine
        import prefect.task_engine  # noqa: F401

        code_digest()  # or each of the first tasks hashes the code for itself
        meanwhile()
        server.wait()
        stack.enter_context(_connected(server, workspace))
        report_progress(label, 3, 3)
        yield stack.enter_context(_using(session))
        trim(workspace)


def prefect_storage(workspace: Path) -> Path:
    return workspace.absolute() / "prefect" / "storage"


def _server_in_use() -> str | None:
    """Inside another session or a running flow, its server."""
    if "prefect.context" not in sys.modules:
        return None
    from prefect.context import FlowRunContext
    from prefect.settings import PREFECT_API_URL

    if running := FlowRunContext.get():
        return str(running.client.api_url)
    return PREFECT_API_URL.value() if has_session() else None


@contextmanager
def _homes_in(workspace: Path) -> Iterator[None]:
    """Prefect and matplotlib would make folders in the user's home. Those that exist already are used."""
    caches = Path(os.environ.get("XDG_CACHE_HOME", "~/.cache"))
    usual = {"PREFECT_HOME": Path("~/.prefect"), "MPLCONFIGDIR": caches / "matplotlib"}
    moved = {
        name: str(workspace / folder.name.lstrip("."))
        for name, folder in usual.items()
        if name not in os.environ and not os.path.isdir(os.path.expanduser(folder))  # noqa: PTH111, PTH112
    }
    os.environ.update(moved)
    try:
        yield
    finally:
        for name in moved:
            os.environ.pop(name, None)


@contextmanager
def _connected(server: Server, workspace: Path) -> Iterator[None]:
    from prefect import settings, tags
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    # A failed flow pickles its error there.
    storage: Any = {settings.PREFECT_LOCAL_STORAGE_PATH: prefect_storage(workspace)}
    address: Any = {settings.PREFECT_API_URL: server.url}
    address |= {settings.PREFECT_API_AUTH_STRING: server.login} if server.login else {}
    with settings.temporary_settings(address, set_defaults=storage), tags(_OWNER_TAG + this_process()):
        try:
            with prefect_errors(server.url):
                _close_abandoned()
                yield
        finally:
            # Task states and logs travel in the background, and the server may be about to stop.
            APILogWorker.drain_all(timeout=20)
            EventsWorker.drain_all(timeout=20)


@contextmanager
def prefect_errors(url: str) -> Iterator[None]:
    """A refusal or an outage of the Prefect server, as a message."""
    import httpx

    try:
        httpx.URL(url)
    except httpx.InvalidURL:  # its words may quote a piece of a password
        raise InputError("PREFECT_API_URL is not a URL. Write it like http://host:4200/api.") from None
    try:
        yield
    except (httpx.HTTPError, RuntimeError) as error:
        cause = error if isinstance(error, httpx.HTTPError) else error.__cause__
        if not isinstance(cause, httpx.HTTPStatusError | httpx.TransportError):
            raise
        if cause.request.url.netloc != httpx.URL(url).netloc:  # a request of the user's own flow
            raise
        if isinstance(cause, httpx.TransportError):
            raise OutageError(
                f"No Prefect server answers at {url} ({cause}). Start it, or unset PREFECT_API_URL."
            ) from None
        status = cause.response.status_code
        remedy = {
            **dict.fromkeys(
                (401, 403), "Set PREFECT_API_AUTH_STRING or PREFECT_API_KEY to a login that it accepts."
            ),
            404: "Check PREFECT_API_URL, which ends in /api.",
        }.get(
            status,
            f"A full disk is the usual cause: free some space and run again. A local server logs under "
            f"{WORKSPACE}/prefect, which can be deleted if its database is damaged.",
        )
        raise StorageError(f"The Prefect server at {url} failed with status {status}. {remedy}") from None


def _close_abandoned() -> None:
    from prefect.client.orchestration import get_client
    from prefect.client.schemas.filters import FlowRunFilter
    from prefect.states import Crashed

    running = FlowRunFilter.model_validate({"state": {"type": {"any_": ["RUNNING", "PENDING"]}}})
    with get_client(sync_client=True) as client:
        if error := client.api_healthcheck():
            raise error
        runs: list[Any] = []
        while page := client.read_flow_runs(flow_run_filter=running, offset=len(runs)):
            runs += page
        for run in runs:
            if any(
                tag.startswith(_OWNER_TAG) and has_ended(tag.removeprefix(_OWNER_TAG)) for tag in run.tags
            ):
                client.set_flow_run_state(run.id, Crashed(message="Its process was killed."), force=True)
