"""Dask behind the executor interface that `lib` computes on."""

import logging
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, Future, InvalidStateError
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from ...lib.errors import InputError, ObligorError, OutageError
from ...lib.io.digest import code_digest
from ...lib.io.workspace import WORKSPACE
from ...lib.numerics.chunks import core_count
from ...lib.numerics.imports import import_one_at_a_time
from .servers import HOST

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 120
_CLOSE_SECONDS = 1
_WATCH_SECONDS = 2.0
# One worker in our own process has nothing to balance or to report, and each check would take the GIL.
_UNWATCHED = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}
_OTHER_VERSION = (
    "another version of obligor or of its numerical libraries, so its numbers could differ. "
    "Install the same versions and restart it."
)


def _on_same_code(digest: str, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Each chunk checks its worker, since one may join at any time."""
    import_one_at_a_time()
    if code_digest() != digest:
        from distributed import get_worker

        raise ObligorError(f"The worker {get_worker().address} has {_OTHER_VERSION}")
    return fn(*args, **kwargs)


def _not_a_lost_heartbeat(record: logging.LogRecord) -> bool:
    return "Failed to communicate with scheduler" not in str(record.msg)


class DaskExecutor(Executor):
    """The cluster at `scheduler`, or else a local one that starts when the first chunk needs it."""

    def __init__(
        self, scheduler: str | None = None, workers: int | None = None, workspace: Path = WORKSPACE
    ) -> None:
        import_one_at_a_time()
        self._scratch = workspace.absolute() / "dask"
        self._workers = workers or core_count()
        self._lock = threading.Lock()
        self._resources = ExitStack()
        self._client: Any = None
        self._futures: Any = None
        self._scheduler = scheduler
        self._pending: set[Future[Any]] = set()
        self._closed = threading.Event()
        if scheduler is not None:
            try:
                self._client = self._connect(scheduler)
            except BaseException:
                self.shutdown()
                raise
            threading.Thread(target=self._watch, daemon=True).start()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        client = self.client
        with self._lock:
            self._futures = self._futures or client.get_executor(pure=False)
        if self._scheduler is None:
            future: Future[Any] = self._futures.submit(fn, *args, **kwargs)
            return future
        with self._connection():
            return self._watched(self._futures.submit(_on_same_code, code_digest(), fn, *args, **kwargs))

    def share(self, value: Any) -> Any:
        # A task rather than scattered data: the scheduler can redo it when the worker holding it dies.
        client, content = self.client, pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        check = () if self._scheduler is None else (_on_same_code, code_digest())
        with self._connection():
            return client.submit(*check, pickle.loads, content, pure=False)

    def threads(self) -> int:
        client = self.client
        with self._connection():
            return max(1, sum(client.nthreads().values()))

    def _lost(self) -> OutageError:
        return OutageError(
            f"The Dask scheduler at {self._scheduler} was lost. Start it again, or leave out --scheduler."
        )

    @contextmanager
    def _connection(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self._scheduler and (isinstance(error, OSError) or self._client.status != "running"):
                raise self._lost() from None
            raise

    def _watched(self, inner: Future[Any]) -> Future[Any]:
        """A future that ends with a message where Dask's would be cancelled, or never end."""
        outer: Future[Any] = Future()

        def pass_on(_: object) -> None:
            with suppress(InvalidStateError):
                if inner.cancelled():
                    outer.set_exception(self._lost())
                elif error := inner.exception():
                    outer.set_exception(_explained(error))
                else:
                    outer.set_result(inner.result())

        def let_go(_: object) -> None:
            self._pending.discard(outer)
            with suppress(Exception):
                inner.cancel()

        self._pending.add(outer)
        outer.add_done_callback(let_go)
        inner.add_done_callback(pass_on)
        return outer

    def _watch(self) -> None:
        alone_since = None
        while not self._closed.wait(_WATCH_SECONDS):
            try:
                if not self._pending or self._client.nthreads():
                    alone_since = None
                    continue
                if alone_since is None:
                    alone_since = time.monotonic()
                    _say_waiting(self._scheduler)
                if time.monotonic() - alone_since < _WORKER_SECONDS:
                    continue
                error: ObligorError = _no_workers(self._scheduler)
            except Exception:
                error = self._lost()
            for future in self._pending.copy():
                with suppress(InvalidStateError):
                    future.set_exception(error)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Without `wait`, a chunk that is running is left to end by itself."""
        self._closed.set()
        if wait:
            self._resources.close()
        else:
            closing = threading.Thread(target=self._resources.close, daemon=True)
            closing.start()
            closing.join(_CLOSE_SECONDS)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.shutdown(wait=kind is None or issubclass(kind, Exception))

    @property
    def client(self) -> Any:
        with self._lock:
            if self._client is None:
                self._client = self._start_local()
            return self._client

    def _distributed(self, settings: Mapping[str, Any]) -> Any:
        import dask
        import distributed

        quiet = {
            # Shared data is large on purpose, and kernels that compile or run long are no fault.
            "distributed.admin.large-graph-warning-threshold": "1 TB",
            "distributed.admin.tick.limit": "1h",
            "distributed.worker.profile.enabled": False,
            "temporary-directory": str(self._scratch),
        }
        self._resources.enter_context(dask.config.set({**quiet, **settings}))
        return distributed

    def _start_local(self) -> Any:
        """Threads suffice, since the kernels release the GIL. Messages then need no socket and no copy."""
        distributed = self._distributed(_UNWATCHED)
        addresses = distributed.comm.inproc.global_manager
        addresses._ip = addresses._ip or HOST  # or Dask finds its own by a route to a public address
        # Dask's defaults would listen on every interface, and count the process's memory against the worker.
        node = {"protocol": "inproc", "dashboard": False, "dashboard_address": f"{HOST}:0"}
        worker = node | {"nthreads": self._workers, "memory_limit": 0}
        cluster = distributed.SpecCluster(
            scheduler={"cls": distributed.Scheduler, "options": node},
            workers={0: {"cls": distributed.Worker, "options": worker}},
            silence_logs=logging.CRITICAL,
        )
        # The worker may send one more heartbeat after the scheduler has closed.
        logging.getLogger("distributed.worker").addFilter(_not_a_lost_heartbeat)
        self._resources.enter_context(cluster)
        return self._own(distributed.Client(cluster, set_as_default=False))

    def _connect(self, scheduler: str) -> Any:
        log = logging.getLogger("distributed.client")  # it prints a traceback when it loses the scheduler
        log.addFilter(quiet := lambda record: record.levelno < logging.ERROR)
        self._resources.callback(log.removeFilter, quiet)
        try:
            client = self._distributed({}).Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {scheduler} ({error}). Start one, or leave out --scheduler."
            ) from None
        self._own(client)
        try:
            if not client.nthreads():
                _say_waiting(scheduler)
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
            client.run(import_one_at_a_time)
            digests = client.run(code_digest)
        except TimeoutError:
            raise _no_workers(scheduler) from None
        except ImportError as error:
            raise _explained(error) from None
        except OSError:
            raise self._lost() from None
        if others := [worker for worker, digest in digests.items() if digest != code_digest()]:
            raise ObligorError(f"The worker {', '.join(others)} has {_OTHER_VERSION}")
        return client

    def _own(self, client: Any) -> Any:
        # Entering the client would make it the default of every Dask collection in the process.
        self._resources.callback(client.close)
        return client


def _say_waiting(scheduler: str | None) -> None:
    text = f"The cluster at {scheduler} has no workers. Waiting up to {_WORKER_SECONDS} seconds for one."
    print(text, file=sys.stderr, flush=True)


def _no_workers(scheduler: str | None) -> OutageError:
    return OutageError(f"The cluster at {scheduler} has no workers. Start one: dask worker ADDRESS")


def _explained(error: BaseException) -> BaseException:
    if isinstance(error, ImportError) or _on_same_code.__name__ in str(error):
        return ObligorError(f"A worker cannot import this obligor ({error}). Install it on every worker.")
    if type(error).__name__ == "KilledWorker":
        return ObligorError("Several workers died on the same chunk. They may lack memory: see their logs.")
    return error
