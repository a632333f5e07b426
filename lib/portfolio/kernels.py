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
MOST_SCENARIOS, MOST_TERMS = 1 << 14, 1 << 13  # in a call and in a band, so that positions fit 61 bits
_CELL_BITS = 34
_CELL = 1 << _CELL_BITS
_FAR = 2.0**62
_GAPS = 1024  # drawn at a time, so that the inner loop calls nothing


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
    steady: bool  # the scale is always 1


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


class _Tiles(NamedTuple):
    order: Indices  # the scenarios, bucket by bucket
    starts: Indices  # of each bucket in `order`
    bounds: Floats  # on the band's hazard in each bucket


@njit(nogil=True, cache=True, error_model="numpy")
def _sort_scenarios(keys: Floats, link: Link, tiles: _Tiles) -> None:
    """Counting sort into buckets of the link's table."""
    buckets, order, starts = np.empty(len(keys), dtype=np.uint32), tiles.order, tiles.starts
    starts[:] = 0
    for s in range(len(keys)):
        buckets[s] = _step(keys[s], link.lowest, link.steps_per_unit) >> np.uint64(_BUCKET_BITS)
    for s in range(len(keys)):
        starts[buckets[s]] += 1
    for bucket in range(_BUCKETS):
        starts[bucket + 1] += starts[bucket]
    for s in range(len(keys)):
        place = np.uint32(starts[buckets[s]] - 1)
        starts[buckets[s]] = place
        order[place] = s


@njit(nogil=True, cache=True, inline="always")
def _step(score: float, lowest: float, steps_per_unit: float) -> np.uint64:
    return np.uint64(int(min(max((score - lowest) * steps_per_unit, 0.0), LINK_STEPS - 1.0)))


@njit(nogil=True, cache=True, inline="always")
def _top_score(bands: Bands, band: int, value: float, scale: float) -> float:
    pull = max(bands.least_slope[band] * value, bands.top_slope[band] * value)
    return float(bands.top_threshold[band] * scale + pull)


@njit(nogil=True, cache=True, error_model="numpy")
def _tiles(bands: Bands, band: int, link: Link, drivers: Drivers, tiles: _Tiles, is_sorted: bool) -> None:
    """Cut the scenarios into this band's tiles, and bound the hazard in each.

    With a steady scale the driver alone ranks the scenarios, so its bands can all use one sort.
    """
    values = drivers.values[bands.driver[band]]
    if not bands.steady:
        scores = np.empty(len(values))
        for s in range(len(values)):
            scores[s] = _top_score(bands, band, values[s], drivers.scale[s])
        _sort_scenarios(scores, link, tiles)
    elif not is_sorted:
        _sort_scenarios(values, link, tiles)
    for bucket in range(_BUCKETS):
        top = link.lowest + ((bucket + 1) << _BUCKET_BITS) / link.steps_per_unit
        top = top + 1e-9 if bucket < _BUCKETS - 1 else 1e6
        score = _top_score(bands, band, top, 1.0) if bands.steady else top
        tiles.bounds[bucket] = link.hazards[_step(score, link.lowest, link.steps_per_unit) + np.uint64(1)]


@njit(nogil=True, cache=True, error_model="numpy")
def draw_defaults(
    bands: Bands, link: Link, drivers: Drivers, rng: np.random.Generator, cursor: Ints, found: Found
) -> int:
    """Put defaults in `found` and return their number. Call again until `cursor[0]` is past the last band.

    `cursor` holds the band, bucket and position at which to go on, and starts as zeros. Positions are
    fixed-point numbers of cells, which keeps the chain from one arrival to the next short.
    """
    threshold, slope, owner, scale = bands.threshold, bands.slope, bands.owner, drivers.scale
    hazards, lowest, steps_per_unit, probit, repeats = link
    owners, scenarios = found.owner, found.scenario
    rest_of_cell = 0 if repeats else _CELL - 1
    tiles = _Tiles(np.empty(len(scale), np.uint32), np.empty(_BUCKETS + 1, np.uint32), np.empty(_BUCKETS))
    order, starts, bounds = tiles
    gaps, used, count = np.empty(_GAPS), np.uint64(_GAPS), np.uint64(0)
    first_bucket, position = cursor[1], cursor[2]
    for band in range(cursor[0], len(bands.driver)):
        _tiles(
            bands,
            band,
            link,
            drivers,
            tiles,
            band > cursor[0] and bands.driver[band] == bands.driver[band - 1],
        )
        values, first = drivers.values[bands.driver[band]], bands.edges[band]
        width = bands.edges[band + 1] - first
        per_width = (1 << 40) // width + 1
        for bucket in range(first_bucket, _BUCKETS):
            first_row, bound = np.int64(starts[bucket]), bounds[bucket]
            end = (np.int64(starts[bucket + 1]) - first_row) * width * _CELL
            per_gap, per_offset = _CELL / bound, bound / _CELL
            while position < end:
                if used == _GAPS:
                    if count + _GAPS > len(owners):
                        cursor[0], cursor[1], cursor[2] = band, bucket, position
                        return int(count)
                    for i in range(_GAPS):
                        gaps[i] = rng.standard_exponential()
                    used = np.uint64(0)
                doubtful, score, offset = False, 0.0, 0.0
                while used < _GAPS:
                    position += int(min(gaps[used] * per_gap, _FAR))
                    used += np.uint64(1)
                    if position >= end:
                        break
                    cell, offset = position >> _CELL_BITS, (position & (_CELL - 1)) * per_offset
                    position = (position | rest_of_cell) + 1
                    row = cell * per_width >> 40
                    term, s = np.uint64(first + cell - row * width), order[np.uint64(first_row + row)]
                    score = threshold[term] * scale[s] + slope[term] * values[s]
                    step = _step(score, lowest, steps_per_unit)
                    owners[count], scenarios[count] = owner[term], s
                    hit = offset < hazards[step]
                    count += np.uint64(hit)
                    if hit != (offset < hazards[step + np.uint64(1)]):
                        doubtful = True
                        break
                if doubtful:
                    exact = -math.log1p(-0.5 * math.erfc(-score / 2**0.5)) if probit else math.exp(score)
                    count += np.uint64(offset < exact)
            position = 0
        first_bucket = 0
    cursor[0] = len(bands.driver)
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
            while at < end:
                at += int(min(rng.standard_exponential() * mean_gap, _FAR)) + 1
                if at > end:
                    break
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
def draw_levels(
    reached: Floats, guide: Indices, states: Indices, scenario: Indices, rng: np.random.Generator
) -> Indices:
    """Draws from the cumulative probabilities of each scenario's state. `guide` says where to search."""
    levels = np.empty(len(scenario), dtype=np.uint32)
    for i in range(len(scenario)):
        state, uniform = states[scenario[i]], rng.random()
        level = guide[state, np.uint32(uniform * guide.shape[1])]
        while reached[state, level] <= uniform:
            level += np.uint32(1)
        levels[i] = level
    return levels


@njit(nogil=True, cache=True)
def look_up(table: Floats, index: Indices) -> Floats:
    """`table[index]`, without NumPy's conversion of the index."""
    values = np.empty(len(index))
    for i in range(len(index)):
        values[i] = table[index[i]]
    return values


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
