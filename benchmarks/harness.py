"""Measuring and printing, shared by the benchmark scripts."""

import os
import resource
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

SHARED_DATA = Path(os.environ.get("OBLIGOR_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def cpu_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The least CPU time of several calls, so that compilation in the first does not count."""
    return _least(work, repeats, time.process_time)


def wall_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    return _least(work, repeats, time.perf_counter)


def _least(work: Callable[[], object], repeats: int, clock: Callable[[], float]) -> float:
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def peak_gigabytes() -> float:
    """The most memory this process has held. Measure a memory target in a process of its own."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print as Markdown, ready for the docs."""
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n{title}\n", *("| " + " | ".join(map(str, line)) + " |" for line in lines), sep="\n", flush=True)
