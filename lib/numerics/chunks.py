"""Seeded chunks of work that run inline, on threads or on a Dask cluster with the same numbers.

Two rules give that guarantee: the split into chunks depends on the problem and never on the number
of workers, and results are combined in the order of the chunks.
"""

import os
import time
import zlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import islice
from typing import Any, Generic, Protocol, TypeVar, runtime_checkable

import numpy as np

from .imports import import_one_at_a_time

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Chunk = TypeVar("Chunk")
Outcome = TypeVar("Outcome")

# A task costs a cluster some milliseconds, so quick chunks travel together. Each is still computed alone.
_BATCH_SECONDS, _MOST_IN_BATCH = 0.25, 8

# Called with (label, done, total). The command line sets it to draw progress bars.
progress_listener: ContextVar[Callable[[str, int, int], None] | None] = ContextVar("progress", default=None)


@runtime_checkable
class Cluster(Protocol):
    """An executor whose workers may be remote, so that common data should travel only once."""

    def share(self, value: Any) -> Any:
        """A handle that `submit` accepts in place of `value`."""

    def threads(self) -> int:
        """How many chunks can run at the same time."""


@dataclass(frozen=True)
class LazyChunks(Sequence[Chunk], Generic[Item, Chunk]):
    """Chunks that are loaded only as they are handed out."""

    load: Callable[[Item], Chunk]
    items: Sequence[Item]

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        return self.load(self.items[index])


def seeded_rng(seed: int, stream: str, index: int = 0) -> np.random.Generator:
    """The generator of chunk `index` in a named stream, independent of every other chunk and stream."""
    return np.random.default_rng([seed, zlib.crc32(stream.encode()), index])


def split(total: int, size: int) -> list[range]:
    """Consecutive ranges of at most `size` that cover `range(total)`."""
    return [range(start, min(start + size, total)) for start in range(0, total, size)]


def report_progress(label: str, done: int, total: int) -> None:
    listener = progress_listener.get()
    if listener is not None and label:
        listener(label, done, total)


def map_chunks(
    work: Callable[[Shared, Chunk], Outcome],
    shared: Shared,
    chunks: Sequence[Chunk],
    executor: Executor | None = None,
    label: str = "",
) -> Iterator[Outcome]:
    """Yield `work(shared, chunk)` for each chunk, in order. Without an executor the work runs inline.

    `work` must be a module-level function that leaves `shared` unchanged. Only a few outcomes are
    held at a time, so a caller that folds them as they come needs little memory.
    """
    report_progress(label, 0, len(chunks))
    if executor is None:
        outcomes = (work(shared, chunk) for chunk in chunks)
    else:
        outcomes = _submitted(work, shared, chunks, executor)  # type: ignore[assignment]
    for done, outcome in enumerate(outcomes, start=1):
        report_progress(label, done, len(chunks))
        yield outcome


def _submitted(
    work: Callable[[Shared, Chunk], Outcome], shared: Shared, chunks: Sequence[Chunk], executor: Executor
) -> Iterator[Outcome]:
    import_one_at_a_time()
    if isinstance(executor, Cluster):
        handle, threads = executor.share(shared), executor.threads()
    else:
        handle, threads = shared, getattr(executor, "_max_workers", 4)
    most = _MOST_IN_BATCH if isinstance(executor, Cluster) and not isinstance(chunks, LazyChunks) else 1
    waiting, left, size = iter(chunks), len(chunks), 1
    running: deque[Future[tuple[list[Outcome], float]]] = deque()

    def top_up() -> None:
        nonlocal left
        while left and len(running) < max(3 * threads, 4):
            # Batches shrink towards the end, so that no thread is left with the last of the work.
            batch = list(islice(waiting, max(1, min(size, most, left // (2 * threads)))))
            running.append(executor.submit(_run_batch, work, handle, _Batch(batch)))
            left -= len(batch)

    try:
        top_up()
        while running:
            outcomes, seconds = running.popleft().result()
            size = int(_BATCH_SECONDS * len(outcomes) / max(seconds, 1e-6))
            top_up()
            yield from outcomes
    finally:
        for future in running:
            future.cancel()


class _Batch(Generic[Chunk]):
    """No list or dataclass, since Dask searches those for tasks of its own."""

    def __init__(self, chunks: list[Chunk]) -> None:
        self.chunks = chunks


def _run_batch(
    work: Callable[[Shared, Chunk], Outcome], shared: Shared, batch: _Batch[Chunk]
) -> tuple[list[Outcome], float]:
    start = time.perf_counter()
    return [work(shared, chunk) for chunk in batch.chunks], time.perf_counter() - start


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
