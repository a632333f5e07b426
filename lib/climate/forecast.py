"""Samples of the space-time minimum: each reference week fills the days around a point once.

The work is split by mask, because days with the same gaps share their factorisations and the solves
for the reference days. A chunk carries its own days, so workers need no access to the cube.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from ..numerics.arrays import Ints
from ..numerics.chunks import map_chunks, split
from .anomalies import Anomalies
from .lanes import Singles, empty_lanes
from .minima import disc_minima
from .poisson import GapFiller, unobserved_basins
from .references import References
from .sea import Sea

Item = TypeVar("Item")
Loaded = TypeVar("Loaded")

CHUNK_VALUES = 16_000_000  # in each of a chunk's largest arrays


class Query(NamedTuple):
    """The cells at which to forecast the minimum around one day."""

    day: int
    cells: Ints


@dataclass(frozen=True)
class Sampler:
    """What every chunk needs."""

    sea: Sea
    discs: sparse.csr_array
    references: References
    methods: tuple[str, ...]

    @property
    def window(self) -> int:
        return int(self.references.fields.shape[1] // 2)


class Minima(NamedTuple):
    samples: Singles  # (method, cell of the query, sample); infinite where a sample has no value
    unguided: Ints  # the cells whose disc reaches into a basin with no observation on one of the days


class _Chunk(NamedTuple):
    queries: list[Query]
    days: Ints
    values: Singles  # (day, cell), all with the same gaps


@dataclass(frozen=True)
class LazyChunks(Sequence[Loaded], Generic[Item, Loaded]):
    """Chunks that are loaded only as they are handed out."""

    load: Callable[[Item], Loaded]
    items: Sequence[Item]

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        return self.load(self.items[index])


def days_by_mask(anomalies: Anomalies, days: Ints) -> list[Ints]:
    """The ascending `days`, grouped by their gaps."""
    groups: dict[bytes, list[int]] = {}
    for part in split(len(days), max(1, CHUNK_VALUES // (4 * len(anomalies.cube.sea)))):
        some = days[part.start : part.stop]
        for day, mask in zip(some.tolist(), np.packbits(np.isnan(anomalies.read(some)), axis=1), strict=True):
            groups.setdefault(hashlib.sha256(mask).digest(), []).append(day)
    return [np.array(group) for group in groups.values()]


def sample_minima(
    sampler: Sampler, anomalies: Anomalies, queries: Sequence[Query], executor: Executor | None, label: str
) -> Iterator[tuple[Query, Minima]]:
    """Yield each query as soon as all its days are done. The queries are for different days."""

    def load(item: tuple[list[Query], Ints]) -> _Chunk:
        return _Chunk(*item, anomalies.read(item[1]))

    plan = _plan(sampler, anomalies, queries)
    waiting = Counter(query.day for group, _ in plan for query in group)
    partial: dict[int, Minima] = {}
    outcomes = map_chunks(_sample_chunk, sampler, LazyChunks(load, plan), executor, label)
    for outcome, (group, _) in zip(outcomes, plan, strict=True):
        for query, minima in zip(group, outcome, strict=True):
            if earlier := partial.pop(query.day, None):
                samples = np.minimum(earlier.samples, minima.samples)
                minima = Minima(samples, np.union1d(earlier.unguided, minima.unguided))
            waiting[query.day] -= 1
            if waiting[query.day]:
                partial[query.day] = minima
            else:
                yield query, minima


def _plan(sampler: Sampler, anomalies: Anomalies, queries: Sequence[Query]) -> list[tuple[list[Query], Ints]]:
    """Each mask's queries with the days they need. A mask with very many queries is split."""
    by_day = {query.day: query for query in queries}
    offsets = np.arange(-sampler.window, sampler.window + 1)
    needed = np.unique(np.add.outer(np.array(list(by_day), np.int64), offsets))
    plan = []
    for days in days_by_mask(anomalies, needed[(needed >= 0) & (needed < len(anomalies.cube.dates))]):
        served = [by_day[day] for day in np.unique(np.add.outer(days, offsets)).tolist() if day in by_day]
        points = max(len(query.cells) for query in served)
        each = len(sampler.methods) * max(points * len(sampler.references.centres), 64 * len(sampler.sea))
        for part in split(len(served), int(np.clip(CHUNK_VALUES // each, 1, 32))):
            group = served[part.start : part.stop]
            plan.append((group, np.intersect1d(days, np.add.outer([query.day for query in group], offsets))))
    return sorted(plan, key=lambda item: item[0][0].day)


def _sample_chunk(sampler: Sampler, chunk: _Chunk) -> list[Minima]:
    references, methods = sampler.references, len(sampler.methods)
    offsets = chunk.days - np.array([query.day for query in chunk.queries])[:, None] + sampler.window
    missing = np.isnan(chunk.values[0])
    blind = unobserved_basins(sampler.sea, missing)
    discs = [sampler.discs[query.cells] for query in chunk.queries]
    outcome = []
    for disc, own in zip(discs, offsets, strict=True):
        observed = chunk.values[(own >= 0) & (own <= 2 * sampler.window)].min(axis=0)
        samples = np.tile(disc_minima(disc, observed[:, None]), (methods, 1, len(references.centres)))
        outcome.append(Minima(samples, np.flatnonzero(disc @ blind)))
    if not any(missing[disc.indices].any() for disc in discs):
        return outcome

    filler = GapFiller(sampler.sea, chunk.values, sampler.methods)
    discs = [disc[:, filler.gaps] for disc in discs]
    # For each day of the week, the queries that have it under this mask, and their rows of `chunk.values`.
    turns = {offset: np.argwhere(offsets == offset).T.copy() for offset in range(2 * sampler.window + 1)}
    lowest = empty_lanes(methods, len(discs), len(filler.gaps))
    for batch, week in enumerate(references.fields):
        lowest[:] = np.inf
        for offset, (slots, days) in turns.items():
            if len(days):
                filler.fill(week[offset], days, slots, lowest)
        for method, slot in np.ndindex(methods, len(discs)):
            kept = outcome[slot].samples[method, :, references.batch(batch)]
            np.minimum(kept, disc_minima(discs[slot], lowest[method, slot])[:, : kept.shape[1]], out=kept)
    return outcome
