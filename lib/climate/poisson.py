"""Gap filling by stochastic Poisson equations, after chapter 4 of Dan Cheng's thesis.

With L = G'G the graph Laplacian, 0 the unknown cells and 1 the observed ones, a candidate solves

    (L00 + weight I) u0 = -L01 u1 + f,

where f is the texture of a reference day r on the unknown cells: nothing (Laplace), L r with zero
where it is undefined (Poisson, screened), or G'G r with zero for each undefined difference in G r
(least squares). So a solution is a part for the target day plus a part for the reference day, and
each is solved once. Of a method's candidates, the one with the least boundary step wins: the sum of
(u0[p] - u1[q])^2 over the neighbours p and q on either side of a gap's edge.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numpy.typing import DTypeLike, NDArray

from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.chunks import split
from .cholesky import Factors, elimination_order, factorise, solve, solve_each
from .sea import Sea
from .simd import LANES, Indices, Singles, as_lanes, empty_lanes

FLAT, LAPLACIAN, GRADIENT = range(3)  # the textures
WEIGHTS = tuple(0.02 * 0.5**k for k in range(12))


class Candidate(NamedTuple):
    texture: int
    weight: float


CANDIDATES = {
    "laplace": [Candidate(FLAT, 0.0)],
    "poisson": [Candidate(LAPLACIAN, 0.0)],
    "least_squares": [Candidate(GRADIENT, weight) for weight in WEIGHTS],
    "screened": [Candidate(LAPLACIAN, weight) for weight in WEIGHTS],
}
CANDIDATES["ensemble"] = CANDIDATES["poisson"] + CANDIDATES["least_squares"] + CANDIDATES["screened"]


class _Candidates(NamedTuple):
    """What to solve, and what each method may choose. Candidates are numbered across all methods."""

    solves: Ints  # rows of texture, position of the weight, and candidate
    offered: Ints  # (method, option): candidates, with the first repeated to fill the row


class _CandidateSets(NamedTuple):
    weights: Floats
    patchy: _Candidates  # solves every candidate
    complete: _Candidates  # for reference days without gaps, whose `LAPLACIAN` and `GRADIENT` are the same


@cache
def _plans(methods: tuple[str, ...]) -> _CandidateSets:
    candidates = list(dict.fromkeys(one for method in methods for one in CANDIDATES[method]))
    weights, positions = np.unique([one.weight for one in candidates], return_inverse=True)
    solves = np.column_stack([[one.texture for one in candidates], positions, range(len(candidates))])
    options = [[candidates.index(one) for one in CANDIDATES[method]] for method in methods]
    widest = max(len(own) for own in options)
    offered = np.array([own + own[:1] * (widest - len(own)) for own in options])
    # Where the two textures are the same, the first candidate of a weight stands in for the other.
    kinds = [(one.texture == FLAT, one.weight) for one in candidates]
    stand_ins = np.array([kinds.index(kind) for kind in kinds])
    return _CandidateSets(
        weights, _Candidates(solves, offered), _Candidates(solves[np.unique(stand_ins)], stand_ins[offered])
    )


class GapFiller:
    """Fills days that share a mask. It keeps buffers, so each thread needs its own.

    `gaps` lists the missing cells in the order of every output. Those of a basin with no observed
    cell come last: no equation determines them, so they take the reference day's own values.
    """

    def __init__(self, sea: Sea, days: NDArray[Any], methods: Sequence[str], dtype: DTypeLike = np.float32):
        """`days` is (day, cell), with NaN in the same cells on each."""
        missing = np.isnan(days[0])
        blind = unobserved_basins(sea, missing)
        unknown = np.flatnonzero(missing & ~blind)
        self._neighbours, self._blind, self._unknown = sea.neighbours, np.flatnonzero(blind), unknown
        if len(unknown):
            matrix = sea.laplacian[unknown][:, unknown]
            order = elimination_order(matrix)
            self._unknown = unknown[order]
            self._plans = _plans(tuple(methods))
            self._factors = factorise(matrix, order, self._plans.weights, dtype)
            self._textures = empty_lanes(3, len(unknown), dtype=dtype)
            self._textures[FLAT] = 0
            self._responses = empty_lanes(len(self._plans.patchy.solves), len(unknown), dtype=dtype)
            self._solve_days(sea, days, missing)
        self.gaps: Ints = np.r_[self._unknown, self._blind]

    def _solve_days(self, sea: Sea, days: NDArray[Any], missing: Bools) -> None:
        """The part of each solution that belongs to the target day, and its step at each edge."""
        dtype, smooth = self._responses.dtype, _smooth_parts(sea, self._factors, self._unknown, days)
        weight_of_candidate = self._plans.patchy.solves[:, 1]
        self._smooth = np.ascontiguousarray(smooth[weight_of_candidate].T)  # (day, cell, candidate)
        beside = sea.neighbours[self._unknown]
        inside, side = np.nonzero(~missing[beside])
        self._edges = np.ascontiguousarray(inside)
        steps = self._smooth[:, inside] - days[:, beside[inside, side], None]
        self._steps = np.ascontiguousarray(steps.transpose(0, 2, 1), dtype)  # (day, candidate, edge)

    def fill(self, references: NDArray[Any], days: Ints, slots: Ints, lowest: NDArray[Any]) -> None:
        """Fill `days` from a (cell, lane) block of reference days, by each method.

        `lowest` is (method, slot, gap, lane), and keeps the lesser of its own value and the fill in
        each day's slot. That gives a minimum over days without holding their fields.
        """
        solved = len(self._unknown)
        if len(self._blind):
            lowest[:, slots, solved:] = np.fmin(lowest[:, slots, solved:], references[self._blind])
        if not solved:
            return
        _textures(references, self._unknown, self._neighbours, self._textures)
        complete = np.array_equal(self._textures[LAPLACIAN], self._textures[GRADIENT])
        plan = self._plans.complete if complete else self._plans.patchy
        solve_each(self._factors, plan.solves, self._textures, self._responses)
        choices = _choose(self._responses, self._edges, self._steps, days, plan)
        _lower(self._responses, self._smooth, choices, days, slots, lowest)


def harmonic_fill(sea: Sea, days: Singles) -> tuple[Ints, Singles]:
    """The gaps that (day, cell) values share, and their Laplace fill. An unobserved basin gets 0."""
    missing = np.isnan(days[0])
    blind = unobserved_basins(sea, missing)
    unknown = np.flatnonzero(missing & ~blind)
    fills = np.zeros((len(days), missing.sum()), np.float32)
    if len(unknown):
        order = elimination_order(matrix := sea.laplacian[unknown][:, unknown])
        unknown = unknown[order]
        smooth = _smooth_parts(sea, factorise(matrix, order, np.zeros(1)), unknown, days)
        fills[:, : len(unknown)] = smooth[0].T
    return np.r_[unknown, np.flatnonzero(blind)], fills


def _smooth_parts(sea: Sea, factors: Factors, unknown: Ints, days: NDArray[Any]) -> NDArray[Any]:
    """(weight, unknown cell, day): the solutions without any texture."""
    dtype = factors.inverse_diagonal.dtype
    sides = -(sea.laplacian[unknown] @ np.where(np.isnan(days[0]), 0, days).T).T
    smooth = np.empty((*factors.inverse_diagonal.shape, len(days)), dtype)
    solved = empty_lanes(len(unknown), dtype=dtype)
    for part in split(len(days), LANES):
        block = as_lanes(sides[part.start : part.stop], dtype)
        for weight in range(len(smooth)):
            solve(factors, weight, block, solved)
            smooth[weight, :, part.start : part.stop] = solved[:, : len(part)]
    return smooth


def unobserved_basins(sea: Sea, missing: Bools) -> Bools:
    """The cells of the basins in which nothing is observed."""
    blind: Bools = (np.bincount(sea.basins, weights=~missing) == 0)[sea.basins]
    return blind


@njit(nogil=True, cache=True)
def _textures(references: Singles, cells: Ints, neighbours: Indices, out: Singles) -> None:
    """Both textures at `cells`. A difference that touches a gap is NaN, and so unequal to itself."""
    zero = out.dtype.type(0)
    for row in range(len(cells)):
        cell, beside = cells[row], neighbours[cells[row]]
        own, laplacian, gradient = references[cell], out[LAPLACIAN, row], out[GRADIENT, row]
        south, north = references[beside[0]], references[beside[1]]
        west, east = references[beside[2]], references[beside[3]]
        for lane in range(len(own)):
            a, b = own[lane] - south[lane], own[lane] - north[lane]
            c, d = own[lane] - west[lane], own[lane] - east[lane]
            total = (a + b) + (c + d)
            laplacian[lane] = total if total == total else zero
            a, b = a if a == a else zero, b if b == b else zero
            c, d = c if c == c else zero, d if d == d else zero
            gradient[lane] = (a + b) + (c + d)


@njit(nogil=True, cache=True)
def _choose(
    responses: Singles, edges: Ints, own: Singles, days: Ints, plan: _Candidates
) -> NDArray[np.uint32]:
    """(method, day, lane): the first of the offered candidates with the least boundary step.

    The step at an edge is the response inside it plus the day's `own` step, which is (day, candidate, edge).
    """
    steps, offered = np.zeros((len(days), len(responses), LANES), responses.dtype), plan.offered
    for candidate in plan.solves[:, 2]:
        for day in range(len(days)):
            total, offsets = steps[day, candidate], own[days[day], candidate]
            for edge in range(len(edges)):
                inside, offset = responses[candidate, edges[edge]], offsets[edge]
                for lane in range(len(total)):
                    step = inside[lane] + offset
                    total[lane] += step * step
    choices = np.empty((len(offered), len(days), LANES), np.uint32)
    for method, day in np.ndindex(len(offered), len(days)):
        chosen, least = choices[method, day], steps[day, offered[method, 0]].copy()
        chosen[:] = offered[method, 0]
        for candidate in offered[method]:
            for lane in range(LANES):
                if steps[day, candidate, lane] < least[lane]:
                    chosen[lane], least[lane] = candidate, steps[day, candidate, lane]
    return choices


@njit(nogil=True, cache=True)
def _lower(
    responses: Singles, smooth: Singles, choices: NDArray[np.uint32], days: Ints, slots: Ints, lowest: Singles
) -> None:
    """Lower `lowest` to the chosen fills. Flat, unsigned indices let the lanes be gathered as vectors."""
    flat, stride = responses.reshape(-1), np.uint64(responses[0].size)
    for cell in range(responses.shape[1]):
        for method in range(len(choices)):
            for day in range(len(days)):
                chosen, own = choices[method, day], smooth[days[day], cell]
                low = lowest[method, slots[day], cell]
                for lane in range(LANES):
                    response = flat[chosen[lane] * stride + np.uint64(cell * LANES + lane)]
                    low[lane] = min(low[lane], response + own[chosen[lane]])
