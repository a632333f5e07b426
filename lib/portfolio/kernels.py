"""The compiled loops of the engine. They call each other, so numba's cache needs them in one file.

Defaults are not drawn obligor by obligor. Take a tile: a band of similar obligors by the scenarios in
which that band's highest hazard is about the same, h. Lay its cells end to end, each of length h, and run
a unit Poisson process along them, which jumps over the empty cells. An arrival at offset r into a cell is
a default if r is below that cell's own hazard, which happens with probability 1 - exp(-hazard). This is
exact, costs one exponential draw per arrival, and draws little more than one arrival per default.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from ..numerics.arrays import Floats, Ints

Indices = NDArray[np.uint32]  # unsigned, so that numba adds no test for negative indices

LINK_STEPS = 1 << 14
_BUCKET_BITS = 6  # a tile spans 2 ** 6 steps of the link's table
_BUCKETS = LINK_STEPS >> _BUCKET_BITS


class Link(NamedTuple):
    """A rising map from score to hazard, tabulated so that most comparisons need no special function."""

    hazards: Floats  # at LINK_STEPS + 1 evenly spaced scores; scores beyond them are clipped
    lowest: float
    steps_per_unit: float
    probit: bool  # the hazard is -log Phi(-score), or else exp(score)
    repeats: bool  # an obligor can default several times, as in CreditRisk+


class Bands(NamedTuple):
    """Terms with score = threshold * scale + slope * driver, sorted into bands of similar ones."""

    threshold: Floats
    slope: Floats
    owner: Indices
    edges: Ints  # band b holds the terms from edges[b] up to edges[b + 1]
    driver: Ints  # per band, as are the rest
    top_threshold: Floats
    least_slope: Floats
    top_slope: Floats


class Drivers(NamedTuple):
    """What the factors come to in each scenario. A higher value means more defaults."""

    values: Floats  # (drivers, scenarios)
    scale: Floats  # (scenarios,), positive; 1 except in the t copula


class Found(NamedTuple):
    """Room for the events that a kernel finds."""

    owner: Indices
    scenario: Indices
    state: Indices  # the new rating; unused where there are only defaults

    @classmethod
    def of_size(cls, size: int) -> "Found":
        return cls(*np.empty((3, size), dtype=np.uint32))


@njit(nogil=True, cache=True, error_model="numpy")
def _sort_scenarios(
    bands: Bands, band: int, link: Link, drivers: Drivers, buckets: Indices, order: Indices
) -> Indices:
    """Counting sort by the band's highest score. Fills `order` and returns where each bucket starts."""
    values, scale = drivers.values[bands.driver[band]], drivers.scale
    threshold, least, top = bands.top_threshold[band], bands.least_slope[band], bands.top_slope[band]
    for s in range(len(values)):
        score = threshold * scale[s] + max(least * values[s], top * values[s])
        step = min(max((score - link.lowest) * link.steps_per_unit, 0.0), LINK_STEPS - 1.0)
        buckets[s] = np.int32(step) >> _BUCKET_BITS
    starts = np.zeros(_BUCKETS + 1, dtype=np.uint32)
    for s in range(len(values)):
        starts[buckets[s]] += 1
    for bucket in range(_BUCKETS):
        starts[bucket + 1] += starts[bucket]
    for s in range(len(values)):
        place = np.uint32(starts[buckets[s]] - 1)
        starts[buckets[s]] = place
        order[place] = s
    return starts


@njit(nogil=True, cache=True, error_model="numpy")
def draw_defaults(
    bands: Bands, link: Link, drivers: Drivers, rng: np.random.Generator, cursor: Floats, found: Found
) -> int:
    """Fill `found` with defaults and return their number, which is below its size only at the end.

    `cursor` holds the band, bucket and position at which to go on. It starts as zeros.
    """
    scale, hazards, room = drivers.scale, link.hazards, np.uint64(len(found.owner))
    buckets, order = np.empty(len(scale), dtype=np.uint32), np.empty(len(scale), dtype=np.uint32)
    first_bucket, position, count = int(cursor[1]), cursor[2], np.uint64(0)
    for band in range(int(cursor[0]), len(bands.driver)):
        starts = _sort_scenarios(bands, band, link, drivers, buckets, order)
        values, first = drivers.values[bands.driver[band]], bands.edges[band]
        width = bands.edges[band + 1] - first
        per_width = 1.0 / width
        for bucket in range(first_bucket, _BUCKETS):
            cells = float((starts[bucket + 1] - starts[bucket]) * width)
            if cells == 0:
                continue
            bound = hazards[(bucket + 1) << _BUCKET_BITS]
            per_bound, first_row = 1.0 / bound, np.int64(starts[bucket])
            while (position := position + rng.standard_exponential() * per_bound) < cells:
                cell = np.floor(position)
                offset = (position - cell) * bound
                if not link.repeats:
                    position = cell + 1.0
                row = int((cell + 0.5) * per_width)
                term, s = np.uint64(first + int(cell) - row * width), order[np.uint64(first_row + row)]
                score = bands.threshold[term] * scale[s] + bands.slope[term] * values[s]
                step = np.uint32(min(max((score - link.lowest) * link.steps_per_unit, 0.0), LINK_STEPS - 1.0))
                hit = offset < hazards[step]
                if hit != (offset < hazards[step + np.uint32(1)]):
                    exact = -math.log1p(-0.5 * math.erfc(-score / 2**0.5)) if link.probit else math.exp(score)
                    hit = offset < exact
                found.owner[count], found.scenario[count] = bands.owner[term], s
                count += np.uint64(hit)
                if count == room:
                    cursor[0], cursor[1], cursor[2] = band, bucket, position
                    return int(count)
            position = 0.0
        first_bucket = 0
    return int(count)


@njit(nogil=True, cache=True, error_model="numpy")
def draw_moves(
    reached: Floats, ratings: Ints, edges: Ints, members: Indices, rng: np.random.Generator, found: Found
) -> int:
    """Rating moves of classes whose members share a row of the matrix, jumping over those who stay.

    `reached` is (scenarios, classes, grades): the chance of ending in each grade or a better one.
    """
    count = np.uint64(0)
    for s in range(reached.shape[0]):
        for group in range(reached.shape[1]):
            rating, end = ratings[group], edges[group + 1]
            up = reached[s, group, rating - 1] if rating else 0.0
            stay = min(max(reached[s, group, rating] - up, 0.0), 1.0)
            if stay == 1.0:
                continue
            mean_gap, at = -1.0 / math.log(stay), edges[group]
            while (gap := rng.standard_exponential() * mean_gap) < end - at:
                at += int(gap) + 1
                uniform = rng.random() * (1.0 - stay)
                uniform += stay * (uniform >= up)
                state = 0
                for grade in range(reached.shape[2]):
                    state += uniform >= reached[s, group, grade]
                found.owner[count], found.scenario[count] = members[np.uint64(at - 1)], s
                found.state[count] = state
                count += np.uint64(1)
    return int(count)


class Ladder(NamedTuple):
    """An obligor passes grade g if (noise - slope * driver) / scale is below cuts[obligor, g]."""

    cuts: Floats  # (obligors, grades), falling
    slope: Floats
    driver: Indices
    rating: Indices


@njit(nogil=True, cache=True, error_model="numpy")
def draw_each_move(ladder: Ladder, drivers: Drivers, rng: np.random.Generator, found: Found) -> int:
    """Rating moves with a draw per obligor, for books in which hardly any two share a loading."""
    count = np.uint64(0)
    for owner in range(len(ladder.slope)):
        values, slope, rating = (
            drivers.values[ladder.driver[owner]],
            ladder.slope[owner],
            ladder.rating[owner],
        )
        for s in range(len(values)):
            asset = (rng.standard_normal() - slope * values[s]) / drivers.scale[s]
            state = 0
            for grade in range(ladder.cuts.shape[1]):
                state += asset < ladder.cuts[owner, grade]
            found.owner[count], found.scenario[count], found.state[count] = owner, s, state
            count += np.uint64(state != rating)
    return int(count)


@njit(nogil=True, cache=True)
def draw_levels(reached: Floats, guide: Indices, states: Indices, rng: np.random.Generator) -> Indices:
    """A draw from row `states[i]` of cumulative probabilities. `guide` says where each search starts."""
    levels = np.empty(len(states), dtype=np.uint32)
    for i in range(len(states)):
        uniform = rng.random()
        level = guide[states[i], np.uint32(uniform * guide.shape[1])]
        while reached[states[i], level] <= uniform:
            level += np.uint32(1)
        levels[i] = level
    return levels


@njit(nogil=True, cache=True)
def add_by_scenario(totals: Floats, scenario: Indices, loss: Floats) -> None:
    for i in range(len(loss)):
        totals[scenario[i]] += loss[i]


@njit(nogil=True, cache=True)
def add_by_owner(totals: Floats, owner: Indices, scenario: Indices, loss: Floats, weights: Floats) -> None:
    """`totals` is (owners, 2) and `weights` (scenarios, 2): a column for VaR and one for ES."""
    for i in range(len(loss)):
        totals[owner[i], 0] += loss[i] * weights[scenario[i], 0]
        totals[owner[i], 1] += loss[i] * weights[scenario[i], 1]
