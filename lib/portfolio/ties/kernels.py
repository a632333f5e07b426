"""The compiled loops of groups and guarantees.

A member of a group defaults if its own term, sqrt(rho) G + sqrt(1 - rho) e, falls below a cut set by the
factors. Most groups have no default in most scenarios, and then draw no normals (after Karp and Luby): one
uniform number picks a member with the probability that it defaults, or nobody. The other members are drawn
given that default, and the outcome is kept only if no earlier member defaults too. So each outcome with a
default is reached in exactly one way, and has its true probability. Where the members' probabilities sum to 1
or more, the group is drawn directly.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.special import ndtri

from ...numerics.arrays import Bools, Floats, Ints
from ..kernels import Bands, Drivers, Found, Indices

Bits = NDArray[np.uint8]

# Normal quantiles are interpolated in a table that the bits of a probability index, to within 1e-6.
_FINE_BITS = 52 - 9
_LEAST = 2.0**-64
_FIRST_KNOT, _LAST_KNOT = (int(np.float64(p).view(np.int64)) >> _FINE_BITS for p in (_LEAST, 0.5))
QUANTILES = ndtri((np.arange(_FIRST_KNOT, _LAST_KNOT + 2) << _FINE_BITS).view(np.float64))


class Members(NamedTuple):
    """Group g holds the members from edges[g] up to edges[g + 1]."""

    edges: Ints
    owner: Indices  # per member, as are the rest
    band: Indices
    driver: Indices
    threshold: Floats
    slope: Floats


class Cuts(NamedTuple):
    """At evenly spaced scores: the probability of default, and its normal quantile."""

    chance: NDArray[np.float32]  # rounded up
    cut: Floats
    lowest: float
    steps_per_unit: float
    is_probit: bool  # the score is its own cut


class Picks(NamedTuple):
    group: Indices
    scenario: Indices
    member: Ints  # -1 for a group that is drawn directly
    rank: Floats  # of that member's own term, or else of the first member's


@njit(nogil=True, cache=True)
def to_normals(quantiles: Floats, values: Floats) -> None:
    """Replace probabilities by their normal quantiles, several times as fast as `ndtri`."""
    for i in range(len(values)):
        rank = values[i]
        bits = np.float64(max(min(rank, 1 - rank), _LEAST)).view(np.int64)
        knot, part = np.uint64((bits >> _FINE_BITS) - _FIRST_KNOT), bits & ((1 << _FINE_BITS) - 1)
        low, high = quantiles[knot], quantiles[knot + np.uint64(1)]
        values[i] = math.copysign(low + part * 2.0**-_FINE_BITS * (high - low), rank - 0.5)


@njit(nogil=True, cache=True, error_model="numpy")
def pick_members(
    members: Members, bands: Bands, cuts: Cuts, drivers: Drivers, start: int, uniforms: Floats, picks: Picks
) -> tuple[int, int]:
    """The number of picks, and of the members of their groups. Probabilities are bounded by band.

    `uniforms` is (groups, scenarios), from the scenario `start` on.
    """
    width, last = uniforms.shape[1], len(cuts.cut) - 2.0
    edges, band_of, chance = members.edges, members.band, cuts.chance
    groups, scenarios, picked, ranks = picks
    bounds, scale = np.empty((len(bands.driver), width), np.float32), drivers.scale[start : start + width]
    for band in range(len(bands.driver)):
        values, row = drivers.values[bands.driver[band], start : start + width], bounds[band]
        threshold, least, top = bands.top_threshold[band], bands.least_slope[band], bands.top_slope[band]
        for s in range(width):
            score = threshold * scale[s] + max(least * values[s], top * values[s])
            row[s] = chance[np.uint64(min(max((score - cuts.lowest) * cuts.steps_per_unit, 0.0), last) + 1.0)]
    sums, near, count = np.empty(width, np.float32), np.empty(width + 1, np.uint32), np.uint64(0)
    needed = 0
    for group in range(len(edges) - 1):
        before = count
        first, end, drawn = np.uint64(edges[group]), np.uint64(edges[group + 1]), uniforms[group]
        sums[:] = 0.0
        for member in range(first, end):
            band = band_of[member]
            for s in range(width):
                sums[s] += bounds[band, s]
        found = np.uint64(0)
        for s in range(width):
            near[found] = s
            found += np.uint64(drawn[s] < 1.01 * sums[s])  # with room for the rounding of the sum
        for i in range(found):
            at = near[i]
            uniform, total, below, chosen = drawn[at], 0.0, 0.0, np.int64(first)
            for member in range(first, end):
                total += bounds[band_of[member], at]
                below = total if total <= uniform else below
                chosen += total <= uniform
            groups[count], scenarios[count] = group, start + at
            picked[count] = -1 if total >= 1 else chosen
            ranks[count] = uniform if total >= 1 else uniform - below
            count += np.uint64(uniform < total)
        needed += np.int64(count - before) * (edges[group + 1] - edges[group])
    return int(count), needed


@njit(nogil=True, cache=True, error_model="numpy")
def complete_groups(
    members: Members,
    cuts: Cuts,
    correlation: float,
    drivers: Drivers,
    picks: Picks,
    terms: Floats,
    noise: Floats,
    found: Found,
) -> int:
    """Put the defaults of the picked groups in `found`.

    `terms` are the normal quantiles of their ranks, and `noise` has a standard normal for each member.
    """
    edges, owner, _, driver, threshold, slope = members
    _, cut, lowest, steps_per_unit, is_probit = cuts
    groups, picked_scenarios, picked, _ = picks
    values, scale = drivers
    owners, scenarios, _ = found
    shared, own, last = math.sqrt(correlation), math.sqrt(1 - correlation), len(cut) - 1.000001
    count, used = np.uint64(0), 0
    for i in range(len(terms)):
        s, first, end = picked_scenarios[i], edges[groups[i]], edges[groups[i] + np.uint64(1)]
        pick, before, is_dropped = picked[i], count, False
        known, used = max(pick, first), used - first
        # The known member needs no noise, so its draw serves for the group's term.
        common = shared * (shared * terms[i] + own * noise[np.uint64(used + known)])
        for member in range(first, end):
            m = np.uint64(member)
            drawn = common + own * noise[np.uint64(used + member)]
            term = terms[i] if member == known else drawn
            score = threshold[m] * scale[s] + slope[m] * values[driver[m], s]
            if not is_probit:
                place = min(max((score - lowest) * steps_per_unit, 0.0), last)
                step = np.uint64(int(place))
                score = cut[step] + (place - int(place)) * (cut[step + np.uint64(1)] - cut[step])
            fails = term < score
            is_dropped |= (member <= pick) & (fails != (member == known))
            owners[count], scenarios[count] = owner[m], s
            count += np.uint64(fails)
        count, used = before if is_dropped else count, used + end
    return int(count)


@njit(nogil=True, cache=True, error_model="numpy")
def draw_group_moves(
    cuts: Floats,
    row: Ints,
    rating: Ints,
    edges: Ints,
    correlation: float,
    rng: np.random.Generator,
    found: Found,
) -> int:
    """Rating moves, with a draw for each member. `cuts` is (scenarios, rows, grades); owners are members."""
    owners, scenarios, states = found
    shared, own, count = math.sqrt(correlation), math.sqrt(1 - correlation), 0
    for s in range(len(cuts)):
        for group in range(len(edges) - 1):
            common = shared * rng.standard_normal()
            for member in range(edges[group], edges[group + 1]):
                fall, state = common + own * rng.standard_normal(), 0
                for grade in range(cuts.shape[2]):
                    state += fall >= cuts[s, row[member], grade]
                owners[count], scenarios[count], states[count] = member, s, state
                count += state != rating[member]
    return count


@njit(nogil=True, cache=True)
def note_defaults(
    owner: Indices, scenario: Indices, is_party: Bools, slot: Ints, failed: Bits, starts: Ints
) -> Ints:
    """Set the bits of the guarantors that default, and return the positions of the guaranteed borrowers."""
    kept, count = np.empty(len(owner), np.int64), 0
    for i in range(len(owner)):
        who, s = owner[i], scenario[i]
        if is_party[who]:
            if slot[who] >= 0:
                failed[slot[who], s >> 3] |= np.uint8(1 << (s & 7))
            kept[count] = i
            count += starts[who + 1] > starts[who]
    return kept[:count]


@njit(nogil=True, cache=True)
def double_defaults(
    owner: Indices, scenario: Indices, starts: Ints, guarantor_slot: Ints, failed: Bits
) -> tuple[Ints, Ints]:
    """The covers that are lost, each with the position of its borrower's default."""
    most = 0
    for who in owner:
        most += starts[who + 1] - starts[who]
    covers, positions, count = np.empty(most + 1, np.int64), np.empty(most + 1, np.int64), 0
    for i in range(len(owner)):
        for cover in range(starts[owner[i]], starts[owner[i] + 1]):
            covers[count], positions[count] = cover, i
            count += (failed[guarantor_slot[cover], scenario[i] >> 3] >> (scenario[i] & 7)) & 1
    return covers[:count], positions[:count]
