"""The compiled loops that price a batch of events and add it up."""

import numpy as np
from numba import njit

from ..numerics.arrays import Floats, Ints
from .kernels import Indices


@njit(nogil=True, cache=True)
def look_up_cells(table: Floats, row: Indices, column: Indices) -> Floats:
    values = np.empty(len(row))
    for i in range(len(row)):
        values[i] = table[row[i], column[i]]
    return values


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
    """Takes four stretches in turn, since neighbours share a scenario and would wait for each other."""
    stretch = len(loss) // 4
    for start in range(stretch):
        for lane in range(4):
            i = np.uint64(start + lane * stretch)
            totals[scenario[i]] += loss[i]
    for last in range(4 * stretch, len(loss)):
        totals[scenario[last]] += loss[last]


@njit(nogil=True, cache=True)
def add_by_owner(
    totals: Floats, row: Ints, batch: Ints, owner: Indices, scenario: Indices, loss: Floats, weights: Floats
) -> None:
    """`totals` is (batches, rows, 2) and `weights` (scenarios, 2): a column for VaR and one for ES.

    `row` is each owner's, or -1 to leave it out, and `batch` is each scenario's.
    """
    for i in range(len(loss)):
        place, s = row[owner[i]], scenario[i]
        if place >= 0:
            totals[batch[s], place, 0] += loss[i] * weights[s, 0]
            totals[batch[s], place, 1] += loss[i] * weights[s, 1]
