"""Samples of the space-time minimum: each reference week fills the days around a point once.

The work is split by mask, because days with the same gaps share their factorisations and the solves
for the reference days. A chunk carries its own days, so workers need no access to the cube.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..numerics.arrays import Ints
from ..numerics.chunks import LazyChunks, map_chunks, split
from .anomalies import Anomalies
from .kriging import KrigingFiller
from .masks import days_by_mask
from .minima import disc_minima
from .poisson import GapFiller, unobserved_basins
from .references import References
from .sampler import MaskedDays, Sampler
from .simd import LANES, Singles, empty_lanes

CHUNK_VALUES = 16_000_000  # in each of a chunk's largest arrays


class Query(NamedTuple):
    """The cells at which to forecast the minimum around one day."""

    day: int
    cells: Ints


class Minima(NamedTuple):
    samples: Singles  # (method, cell of the query, sample); infinite where a sample has no value
    ceilings: Singles  # the least observed value around each cell, or infinity
    unguided: Ints  # the cells whose disc reaches into a basin with no observation on one of the days


class _Chunk(NamedTuple):
    queries: list[Query]
    days: Ints
    masked: MaskedDays


def sample_minima(
    sampler: Sampler, anomalies: Anomalies, queries: Sequence[Query], executor: Executor | None, label: str
) -> Iterator[tuple[Query, Minima]]:
    """Yield each query as soon as all its days are done. The queries are for different days."""

    def load(item: tuple[list[Query], Ints]) -> _Chunk:
        return _Chunk(*item, sampler.read(anomalies, item[1]))

    plan = _plan(sampler, anomalies, queries)
    waiting = Counter(query.day for group, _ in plan for query in group)
    partial: dict[int, Minima] = {}
    outcomes = map_chunks(_sample_chunk, sampler, LazyChunks(load, plan), executor, label)
    for outcome, (group, _) in zip(outcomes, plan, strict=True):
        for query, minima in zip(group, outcome, strict=True):
            if earlier := partial.pop(query.day, None):
                samples = np.minimum(earlier.samples, minima.samples)
                ceilings = np.minimum(earlier.ceilings, minima.ceilings)
                minima = Minima(samples, ceilings, np.union1d(earlier.unguided, minima.unguided))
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
    # Sources fill one after the other. Splitting a mask's queries needlessly would repeat all its solves.
    fills = max(len(source.methods) for source in sampler.sources) * LANES * len(sampler.sea)
    plan = []
    for days in days_by_mask(anomalies, needed[(needed >= 0) & (needed < len(anomalies.cube.dates))]):
        served = [by_day[day] for day in np.unique(np.add.outer(days, offsets)).tolist() if day in by_day]
        points = max(len(query.cells) for query in served)
        each = max(sampler.methods * points * sampler.samples, fills)
        for part in split(len(served), int(np.clip(CHUNK_VALUES // each, 1, 32))):
            group = served[part.start : part.stop]
            plan.append((group, np.intersect1d(days, np.add.outer([query.day for query in group], offsets))))
    return sorted(plan, key=lambda item: item[0][0].day)


def _sample_chunk(sampler: Sampler, chunk: _Chunk) -> list[Minima]:
    """The points of all queries go through together. A query's position in the chunk is its slot."""
    sizes = [len(query.cells) for query in chunk.queries]
    slots = np.repeat(np.arange(len(sizes)), sizes)
    discs = sampler.discs[np.concatenate([query.cells for query in chunk.queries])]
    offsets = chunk.days - np.array([query.day for query in chunk.queries])[:, None] + sampler.window
    values = chunk.masked.values
    observed = np.concatenate(
        [values[(own >= 0) & (own <= 2 * sampler.window)].min(axis=0) for own in offsets]
    )
    ceilings = disc_minima(_by_slot(discs, slots), observed[:, None])
    samples, missing = np.tile(ceilings, (sampler.methods, 1, sampler.samples)), np.isnan(values[0])
    if missing[discs.indices].any():
        for source in sampler.sources:
            filler = source.filler(sampler.sea, chunk.masked)
            in_gaps = _by_slot(discs[:, filler.gaps], slots)
            _lower_by_fills(source.references, filler, in_gaps, offsets, source.block(samples))
    unguided, ends = discs @ unobserved_basins(sampler.sea, missing), np.cumsum(sizes)
    return [
        Minima(samples[:, own], ceilings[own, 0], np.flatnonzero(unguided[own]))
        for own in map(slice, ends - sizes, ends)
    ]


def _by_slot(discs: sparse.csr_array, slots: Ints) -> sparse.csr_array:
    """The discs over fields that are laid end to end, each disc in the field of its own slot."""
    width = discs.shape[1]
    cells = discs.indices + np.repeat(slots * width, np.diff(discs.indptr)).astype(np.int32)
    return sparse.csr_array((discs.data, cells, discs.indptr), shape=(len(slots), (slots[-1] + 1) * width))


def _lower_by_fills(
    references: References,
    filler: GapFiller | KrigingFiller,
    discs: sparse.csr_array,
    offsets: Ints,
    samples: Singles,
) -> None:
    """`offsets` is (slot, day of the filler): which day of the slot's week that is."""
    turns = {offset: np.argwhere(offsets == offset).T.copy() for offset in range(references.fields.shape[1])}
    lowest = empty_lanes(len(samples), len(offsets), len(filler.gaps))
    for batch, week in enumerate(references.fields):
        lowest[:] = np.inf
        for offset, (slots, days) in turns.items():
            if len(days):
                filler.fill(week[offset], days, slots, lowest)
        for fills, kept in zip(lowest, samples[:, :, references.batch(batch)], strict=True):
            np.minimum(kept, disc_minima(discs, fills.reshape(-1, LANES))[:, : kept.shape[1]], out=kept)
