"""The compiled loops that draw defaults and moves. They call each other, so they share a file.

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
_FAR = 2.0**62  # caps a jump, so that it passes any end without overflow
_GAPS = 1024  # drawn at a time, so that the inner loop calls nothing
_BITS_OF_ONE = np.float64(1.0).view(np.uint64)
_BITS_OF_ROOT_HALF = np.float64(0.5**0.5).view(np.int64)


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


@njit(nogil=True, cache=True)
def fill_uniform(rng: np.random.Generator, out: Floats) -> None:
    """Uniforms in (0, 1) from SplitMix64 (Steele, Lea and Flood, 2014), started at a draw of `rng`.

    Unlike NumPy's generators it has no chain from one number to the next, so the loop is vectorised.
    """
    start = np.uint64(rng.random() * 2.0**53) << np.uint64(11)
    for i in range(len(out)):
        bits = start + np.uint64(i) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
        out[i] = np.uint64((bits >> np.uint64(12)) | _BITS_OF_ONE).view(np.float64) - (1.0 - 2.0**-53)


@njit(nogil=True, cache=True, error_model="numpy")
def fill_exponential(rng: np.random.Generator, out: Floats) -> None:
    """-log(uniform), by the series of 2 atanh((m - 1) / (m + 1)) for the mantissa m, which vectorises."""
    fill_uniform(rng, out)
    for i in range(len(out)):
        bits = np.float64(out[i]).view(np.int64)
        exponent = (bits - _BITS_OF_ROOT_HALF) >> 52
        mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
        ratio = (mantissa - 1.0) / (mantissa + 1.0)
        x = ratio * ratio
        series = 1 + x * (
            1 / 3 + x * (1 / 5 + x * (1 / 7 + x * (1 / 9 + x * (1 / 11 + x * (1 / 13 + x * (1 / 15))))))
        )
        out[i] = -2.0 * ratio * series - np.int32(exponent) * math.log(2.0)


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


@njit(nogil=True, cache=True)
def _step(score: float, lowest: float, steps_per_unit: float) -> np.uint64:
    return np.uint64(int(min(max((score - lowest) * steps_per_unit, 0.0), LINK_STEPS - 1.0)))


@njit(nogil=True, cache=True)
def _top_score(bands: Bands, band: int, value: float, scale: float) -> float:
    pull = max(bands.least_slope[band] * value, bands.top_slope[band] * value)
    return float(bands.top_threshold[band] * scale + pull)


@njit(nogil=True, cache=True, error_model="numpy")
def _cut_tiles(bands: Bands, band: int, link: Link, drivers: Drivers, tiles: _Tiles, is_sorted: bool) -> None:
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
        is_sorted = band > cursor[0] and bands.driver[band] == bands.driver[band - 1]
        _cut_tiles(bands, band, link, drivers, tiles, is_sorted)
        values, first = drivers.values[bands.driver[band]], bands.edges[band]
        width = bands.edges[band + 1] - first
        per_width = (1 << 40) // width + 1  # times this and shifted by 40 bits is exactly over `width`
        for bucket in range(first_bucket, _BUCKETS):
            first_row, bound = np.int64(starts[bucket]), bounds[bucket]
            end = (np.int64(starts[bucket + 1]) - first_row) * width * _CELL
            per_gap, per_offset = _CELL / bound, bound / _CELL
            while position < end:
                if used == _GAPS:
                    if count + _GAPS > len(owners):
                        cursor[0], cursor[1], cursor[2] = band, bucket, position
                        return int(count)
                    fill_exponential(rng, gaps)
                    used = np.uint64(0)
                doubtful, score, offset = False, 0.0, 0.0
                while used < _GAPS:
                    position += int(min(gaps[used] * per_gap, _FAR))
                    used += np.uint64(1)
                    if position >= end:
                        break
                    cell, offset = position >> _CELL_BITS, (position & (_CELL - 1)) * per_offset
                    position = (position | rest_of_cell) + 1  # to the next cell, unless defaults repeat
                    row = cell * per_width >> 40
                    term, s = np.uint64(first + cell - row * width), order[np.uint64(first_row + row)]
                    score = threshold[term] * scale[s] + slope[term] * values[s]
                    step = _step(score, lowest, steps_per_unit)
                    # Always written and kept only if counted, which spares the loop a branch.
                    owners[count], scenarios[count] = owner[term], s
                    hit = offset < hazards[step]
                    count += np.uint64(hit)
                    if hit != (offset < hazards[step + np.uint64(1)]):
                        doubtful = True
                        break
                if doubtful:  # the offset lies between two entries of the table
                    exact = -math.log1p(-0.5 * math.erfc(-score / 2**0.5)) if probit else math.exp(score)
                    count += np.uint64(offset < exact)
            position = 0
        first_bucket = 0
    cursor[0] = len(bands.driver)
    return int(count)


@njit(nogil=True, cache=True)
def _count_passed(values: Floats, cuts: Floats, passed: Indices) -> None:
    passed[:] = 0
    for grade in range(len(cuts)):
        cut = cuts[grade]
        for i in range(len(passed)):
            passed[i] += values[i] >= cut


@njit(nogil=True, cache=True, error_model="numpy")
def draw_moves(
    reached: Floats, ratings: Ints, edges: Ints, members: Indices, rng: np.random.Generator, found: Found
) -> int:
    """Rating moves of classes whose members share a row of the matrix, jumping over those who stay.

    `reached` is (scenarios, classes, grades): the chance of ending in each grade or a better one.
    """
    owners, scenarios, states = found
    moves = np.empty(len(members))
    gaps, uniforms, used, count = np.empty(_GAPS), np.empty(_GAPS), np.uint64(_GAPS), np.uint64(0)
    for s in range(reached.shape[0]):
        for group in range(reached.shape[1]):
            rating, end = ratings[group], edges[group + 1]
            up = reached[s, group, rating - 1] if rating else 0.0
            stay = min(max(reached[s, group, rating] - up, 0.0), 1.0 - 1e-16)
            mean_gap, at, first = -1.0 / math.log(stay), edges[group], count
            while at < end:
                if used == _GAPS:
                    fill_exponential(rng, gaps)
                    fill_uniform(rng, uniforms)
                    used = np.uint64(0)
                at += int(min(gaps[used] * mean_gap, _FAR)) + 1
                uniform = uniforms[used] * (1.0 - stay)
                used += np.uint64(1)
                if at <= end:  # a uniform draw that skips the stretch of staying
                    moves[count - first] = uniform + stay * (uniform >= up)
                    owners[count] = members[np.uint64(at - 1)]
                    count += np.uint64(1)
            scenarios[first:count] = s
            _count_passed(moves, reached[s, group], states[first:count])
    return int(count)
