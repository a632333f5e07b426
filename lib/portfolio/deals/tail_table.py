"""A run's scenarios as a table of loss against one index of the factors, and what a deal does to ES on it.

ES is the least value over v of v + E[(L - v)+] / tail (Rockafellar and Uryasev, 2002). Given the factors, a
deal changes the law of L by a signed mixture of shifts, so it changes E[(L - v)+] by

    sum over cells c and shifts x of weight[x, c] * E[(L + x - v)+ in c].

Those expectations are tabulated once, and every deal on the same index reads them.
"""

from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ...credit.distribution import ROUNDING, LossDistribution
from ...numerics.arrays import Floats, Ints

# VaR of a sample moves in jumps, so its change is that of the mean quantile over these multiples of the tail.
_WINDOW = np.array([0.8, 1.0, 1.2])
_BATCHES, _CELLS, _SAMPLES = 16, 96, 16  # the last are scenarios that stand for a cell
_EVEN_BINS, _BISECTIONS = 96, 30


@dataclass(frozen=True)
class LossBins:
    """The losses less VaR, in bins that are finest near VaR and never part equal losses."""

    atoms: Floats  # each bin's mean, rising
    bin: Ints  # per scenario, as are the next three
    batch: Ints
    weights: Floats
    relevance: Floats  # its weight, but far less below the tail
    shares: Floats  # of the scenarios, per batch
    tails: Floats
    above: Floats  # (bins + 1, batches): the probability from each bin up
    moments: Floats  # and the expected loss there

    @classmethod
    def of(cls, law: LossDistribution, level: float) -> "LossBins":
        tail, var = 1 - level, law.var(level)
        chances = tail * np.exp(0.1 * np.sinh(0.025 * np.arange(-200, 240)))
        edges = np.append(
            law.quantiles(chances[chances < 1]), np.linspace(law.losses.min(), law.losses.max(), _EVEN_BINS)
        )
        found = np.searchsorted(np.unique(edges + ROUNDING * np.abs(edges)), law.losses)
        found = (np.cumsum(np.bincount(found) > 0) - 1)[found]
        weights = np.maximum(law.weights, 1e-300)
        atoms = np.bincount(found, weights * (law.losses - var)) / np.bincount(found, weights)
        blocks = -(-len(law) // law.block)
        batch = np.arange(len(law)) // law.block * min(_BATCHES, blocks) // blocks
        shares = np.bincount(batch) / len(law)
        masses = np.bincount(found * len(shares) + batch, weights, len(atoms) * len(shares))
        above, moments = _from_the_top(masses.reshape(len(atoms), -1), atoms)
        relevance = weights * np.where(law.losses >= law.quantiles(np.array([1.5 * tail])), 1.0, 1e-9)
        return cls(atoms, found, batch, weights, relevance, shares, tail * _WINDOW, above, moments)

    @cached_property
    def grain(self) -> tuple[float, Floats]:
        """The bins' width near VaR, and for each tail the batches' errors in it, as a unit vector."""
        first = np.maximum((self.above.sum(axis=1) > self.tails[:, None]).sum(axis=1), 1)
        noise = self.above[first] - self.above[first].sum(axis=1, keepdims=True) * self.shares
        gap = np.ptp(self.atoms[first - 1]) / max(np.ptp(first), 1)
        return float(gap), noise / np.maximum(np.linalg.norm(noise, axis=1, keepdims=True), 1e-300)


@dataclass(frozen=True)
class TailTable:
    bins: LossBins
    cell: Ints  # per scenario
    samples: Ints  # (cells, samples): scenarios spread evenly over each cell
    above: Floats  # (bins + 1, cells, batches)
    moments: Floats
    all_above: Floats  # (bins + 1, cells)

    @classmethod
    def of(cls, bins: LossBins, index: Floats) -> "TailTable":
        """`index` has a number per scenario, on which the deals' conditional PDs depend."""
        order = np.argsort(index)
        starts = (ndtr(np.linspace(-3.3, 3.3, _CELLS - 1)) * len(order)).astype(np.int64)
        edges = np.unique([0, *starts, len(order)])
        cell, samples = np.empty(len(order), np.int64), np.empty((len(edges) - 1, _SAMPLES), np.int64)
        for at in range(len(samples)):
            members = order[edges[at] : edges[at + 1]]
            reached = np.cumsum(bins.relevance[members])
            cell[members] = at
            samples[at] = members[
                np.searchsorted(reached, (np.arange(_SAMPLES) + 0.5) / _SAMPLES * reached[-1])
            ]
        shape = (len(bins.atoms), len(samples), len(bins.shares))
        place = (bins.bin * shape[1] + cell) * shape[2] + bins.batch
        masses = np.bincount(place, bins.weights, int(np.prod(shape))).reshape(shape[0], -1)
        above, moments = (part.reshape(-1, *shape[1:]) for part in _from_the_top(masses, bins.atoms))
        return cls(bins, cell, samples, above, moments, above @ np.ones(shape[2]))

    def added(self, shifts: Floats, weights: Floats) -> Floats:
        """What a change adds: to VaR, its error, to ES, its error. `weights` is (shifts, cells)."""
        bins, rises = self.bins, np.zeros((len(_WINDOW), len(self.bins.shares)))
        book, own = (bins.atoms, bins.above, bins.moments), (self.all_above, self.above, self.moments)
        _add_rises(rises, bins.tails, bins.shares, *book, *own, shifts, np.ascontiguousarray(weights))
        totals, batches, width = rises.sum(axis=1), len(bins.shares), bins.tails[2] - bins.tails[0]
        var, errors, (gap, noise) = (
            (totals[2] - totals[0]) / width,
            rises - totals[:, None] * bins.shares,
            bins.grain,
        )
        if abs(var) < 10 * gap:
            # So small a deal moves VaR by a whole bin or not at all. The totals hardly feel that, but each
            # batch would, by its own error in the tail's probability.
            errors -= noise * (noise * errors).sum(axis=1, keepdims=True)
        parts = np.array([(errors[2] - errors[0]) / width, errors[1] / bins.tails[1]])
        var_se, es_se = np.sqrt((parts**2).sum(axis=1) * batches / max(batches - 2, 1))
        return np.array([var, var_se, totals[1] / bins.tails[1], es_se])


def _from_the_top(masses: ArrayLike, atoms: Floats) -> tuple[Floats, Floats]:
    masses = np.asarray(masses, dtype=np.float64)
    above, moments = np.zeros((2, len(atoms) + 1, masses.shape[1]))
    for at in reversed(range(len(atoms))):
        np.add(above[at + 1], masses[at], out=above[at])
        np.add(moments[at + 1], masses[at] * atoms[at], out=moments[at])
    return above, moments


@numba.njit(nogil=True, cache=True)
def _first_above(atoms: Floats, loss: float) -> int:
    low, high = 0, len(atoms)
    while low < high:
        middle = (low + high) // 2
        if atoms[middle] > loss:
            high = middle
        else:
            low = middle + 1
    return low


@numba.njit(nogil=True, cache=True, fastmath={"reassoc", "contract"})
def _dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for at in range(len(one)):
        total += one[at] * other[at]
    return total


@numba.njit(nogil=True, cache=True)
def _add_rises(
    rises: Floats,
    tails: Floats,
    shares: Floats,
    atoms: Floats,
    book_above: Floats,
    book_moments: Floats,
    all_above: Floats,
    above: Floats,
    moments: Floats,
    shifts: Floats,
    weights: Floats,
) -> None:
    """`rises` is (tails, batches): each batch's part of the rise in tail * ES."""
    reach, ones = 0.0, np.ones(len(shares))
    for shift in shifts:
        reach = max(reach, 2 * abs(shift))
    for level in range(len(tails)):
        tail, first = tails[level], 1
        while _dot(book_above[first], ones) > tail:
            first += 1
        before = atoms[first - 1]
        low, high = before - reach, before + reach
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            exceeded = _dot(book_above[_first_above(atoms, middle)], ones)
            for k in range(len(shifts)):
                exceeded += _dot(weights[k], all_above[_first_above(atoms, middle - shifts[k])])
            if exceeded > tail:
                low = middle
            else:
                high = middle
        at = _first_above(atoms, high)
        for batch in range(len(shares)):
            new = book_moments[at, batch] - high * book_above[at, batch]
            old = book_moments[first, batch] - before * book_above[first, batch]
            rises[level, batch] = tail * shares[batch] * (high - before) + new - old
        for k in range(len(shifts)):
            gap = high - shifts[k]
            at = _first_above(atoms, gap)
            for cell in range(weights.shape[1]):
                for batch in range(len(shares)):
                    excess = moments[at, cell, batch] - gap * above[at, cell, batch]
                    rises[level, batch] += weights[k, cell] * excess
