"""Dask behind the executor interface that `lib` computes on."""

import logging
import pickle
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ...lib.errors import InputError, ObligorError
from ...lib.io.digest import code_digest
from ...lib.io.workspace import WORKSPACE
from ...lib.numerics.chunks import core_count
from ...lib.numerics.imports import import_one_at_a_time

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 120
_CLOSE_SECONDS = 1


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
        if scheduler is not None:
            try:
                self._client = self._connect(scheduler)
            except BaseException:
                self.shutdown()
                raise

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        client = self.client
        with self._lock:
            self._futures = self._futures or client.get_executor(pure=False)
        future: Future[Any] = self._futures.submit(fn, *args, **kwargs)
        return future

    def share(self, value: Any) -> Any:
        # A task rather than scattered data: the scheduler can redo it when the worker holding it dies.
        return self.client.submit(pickle.loads, pickle.dumps(value, pickle.HIGHEST_PROTOCOL), pure=False)

    def threads(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Without `wait`, a chunk that is running is left to end by itself."""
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

    def _distributed(self) -> Any:
        import dask
        import distributed

        quiet = {
            # Shared data is large on purpose, and kernels that compile or run long are no fault.
            "distributed.admin.large-graph-warning-threshold": "1 TB",
            "distributed.admin.tick.limit": "1h",
            "distributed.worker.profile.enabled": False,
            "temporary-directory": str(self._scratch),
        }
        self._resources.enter_context(dask.config.set(quiet))
        return distributed

    def _start_local(self) -> Any:
        distributed = self._distributed()
        # Threads suffice, since the kernels release the GIL. Dask's defaults would listen on every
        # interface, and would count the whole process's memory against the worker.
        cluster = distributed.LocalCluster(
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            processes=False,
            n_workers=1,
            threads_per_worker=self._workers,
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )
        # The worker may send one more heartbeat after the scheduler has closed.
        logging.getLogger("distributed.worker").addFilter(_not_a_lost_heartbeat)
        self._resources.enter_context(cluster)
        return self._own(distributed.Client(cluster, set_as_default=False))

    def _connect(self, scheduler: str) -> Any:
        try:
            client = self._distributed().Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {scheduler} ({error}). Start one, or leave out --scheduler."
            ) from None
        self._own(client)
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
            client.run(import_one_at_a_time)
            digests = client.run(code_digest)
        except TimeoutError:
            raise ObligorError(
                f"The cluster at {scheduler} has no workers. Start one: dask worker ADDRESS"
            ) from None
        except ImportError as error:
            raise ObligorError(
                f"A worker cannot import obligor ({error}). Install it on every worker."
            ) from None
        if others := [worker for worker, digest in digests.items() if digest != code_digest()]:
            raise ObligorError(
                f"The workers {', '.join(others)} have another version of obligor or of its numerical "
                "libraries, so their numbers could differ. Install the same versions and restart them."
            )
        return client

    def _own(self, client: Any) -> Any:
        # Entering the client would make it the default of every Dask collection in the process.
        self._resources.callback(client.close)
        return client
