"""The law of a book's loss, by convolution given the factor and quadrature over it.

Given the factor the names are independent, so the transform of the book's loss is the product of
theirs. The lattice is circular and need only be as long as one conditional law is wide, which
Bennett's inequality bounds. Its step therefore shrinks as the book grows finer.

The quadrature is the trapezoid rule in a variable that crowds the nodes around the factor's
quantile. There P(loss > VaR | factor) climbs from 0 to 1, the more steeply the finer the book.
"""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from numpy.typing import NDArray
from scipy.fft import irfft, rfft
from scipy.special import lambertw, ndtri

from ..numerics.arrays import Floats
from ..numerics.chunks import map_chunks, split
from .lattice import state_lattices
from .names import Names

_MARGIN = 16  # points at each end, for the outer weights of the cubic rule
_LOG_ODDS = 18.0  # a conditional law leaves less than exp(-18) beyond either end of the lattice
_BOTTOM = -5.0  # the lowest node
_OUTER_SPACING = 0.8  # of the nodes, far from the quantile
_INNER_SPACING = 0.3  # near it, as a share of the width of the climb
_CHUNK = 512  # names
_BLOCK_CELLS = 500_000  # lattice points transformed at once


@dataclass(frozen=True)
class Grid:
    scores: Floats  # the quadrature's nodes
    weights: Floats
    factor: Floats  # the model's factor at the nodes
    period: float  # the length of the lattice
    points: int

    @property
    def step(self) -> float:
        return self.period / (self.points - 2 * _MARGIN)


@dataclass(frozen=True)
class PartialSum:
    """The summed loss of some names, given each node. Adding two convolves them."""

    transform: NDArray[np.complex128]  # (nodes, frequencies), of the loss less `origin`
    mean: Floats  # (nodes,)
    origin: float
    least: float
    most: float

    def __add__(self, other: "PartialSum") -> "PartialSum":
        return PartialSum(
            self.transform * other.transform,
            self.mean + other.mean,
            self.origin + other.origin,
            self.least + other.least,
            self.most + other.most,
        )


def plan_grid(names: Names, level: float, points: int, density: float = 1.0) -> Grid:
    """A grid for the tail of the loss at `level`. `density` multiplies the number of nodes."""
    centre = float(ndtri(level))
    top = max(centre, 2.0) + 3.0
    probes = np.array([centre - 0.05, centre, centre + 0.05, *np.linspace(-2.0, top, 6)])
    mean, variance = names.moments(probes)
    slope = (mean[2] - mean[0]) / 0.1
    climb = float(np.clip(np.sqrt(variance[1]) / max(slope, 1e-300), 1e-4, 0.4))
    scores, weights = _nodes(centre, climb, top, density)

    least, most = names.bounds()
    period = min(2 * _reach(float(variance.max()), float((most - least).max())), (most - least).sum())
    return Grid(scores, weights, names.factor(scores), max(float(period), 1e-12), points)


def _reach(variance: float, lump: float) -> float:
    """How far from its mean a sum can plausibly be, if no term is further than `lump` from its own."""
    if variance <= 0 or lump <= 0:
        return np.inf
    ratio = float(np.exp(1 + lambertw((_LOG_ODDS * lump**2 / variance - 1) / math.e).real)) - 1
    return ratio * variance / lump


def _nodes(centre: float, climb: float, top: float, density: float) -> tuple[Floats, Floats]:
    def rank(offset: Floats) -> Floats:
        return density * (offset / _OUTER_SPACING + np.arcsinh(offset / climb) / _INNER_SPACING)

    def crowding(offset: Floats) -> Floats:
        return density * (1 / _OUTER_SPACING + 1 / (_INNER_SPACING * np.hypot(offset, climb)))

    low, high = np.arcsinh(np.array([_BOTTOM - centre, top - centre]) / climb)
    table = climb * np.sinh(np.linspace(low, high, 200))
    ranks = rank(table)
    wanted = np.arange(np.ceil(ranks[0]), ranks[-1])
    offsets = np.interp(wanted, ranks, table)
    offsets -= (rank(offsets) - wanted) / crowding(offsets)
    weights = np.exp(-0.5 * (centre + offsets) ** 2) / crowding(offsets)
    return centre + offsets, weights / weights.sum()


def convolve(names: Names, grid: Grid, executor: Executor | None = None, label: str = "") -> PartialSum:
    """The summed loss of `names`, of which there may be none."""
    chunks = split(len(names), _CHUNK) or [range(0)]
    if len(chunks) == 1:
        executor, label = None, ""
    return reduce(add, map_chunks(_convolve_chunk, (names, grid), chunks, executor, label))


def _convolve_chunk(shared: tuple[Names, Grid], rows: range) -> PartialSum:
    names, grid = shared[0].take(slice(rows.start, rows.stop)), shared[1]
    product = np.ones((len(grid.scores), grid.points // 2 + 1), dtype=np.complex128)
    term = np.empty_like(product)
    mean, origin = np.zeros(len(grid.scores)), 0.0
    for block in names.blocks(int(np.clip(_BLOCK_CELLS // (grid.points * names.losses.shape[1]), 1, 64))):
        average = block.average_probabilities()
        name, state = np.nonzero(average)
        # Measured from its likeliest performing state, a name's largest atom sits on a lattice point.
        origins = block.losses[np.arange(len(block)), average[:, :-1].argmax(1)]
        transforms = rfft(state_lattices(block, (name, state), origins, grid.step, grid.points))
        chances = block.probabilities(grid.factor)[name, state]
        ends = np.cumsum(np.bincount(name)).tolist()
        for start, end in zip([0, *ends], ends, strict=False):
            np.matmul(chances[start:end].T, transforms[start:end].view(np.float64), out=term.view(np.float64))
            product *= term
        # Subnormal numbers are slow on many processors.
        product += 1e-100
        mean += block.losses[name, state] @ chances
        origin += origins.sum()
    least, most = names.bounds()
    return PartialSum(product, mean, origin, float(least.sum()), float(most.sum()))


def mixtures(total: PartialSum, grid: Grid) -> tuple[float, Floats]:
    """The first lattice loss, and (2, losses) probabilities: by all nodes, and by every other node."""
    laws = irfft(total.transform, grid.points)
    lowest = total.least - _MARGIN * grid.step
    highest = max(lowest, total.most - (grid.points - _MARGIN) * grid.step)
    begins = np.clip(total.mean - grid.points * grid.step / 2, lowest, highest)
    starts = np.round((begins - total.origin) / grid.step).astype(np.int64)
    first = int(starts.min())
    halves = np.zeros((2, int(starts.max()) - first + grid.points))
    for node, (start, law) in enumerate(zip(starts.tolist(), laws * grid.weights[:, None], strict=True)):
        turn, at = start % grid.points, start - first  # the circle is cut open where the window begins
        halves[node % 2, at : at + grid.points] += np.concatenate([law[turn:], law[:turn]])
    return total.origin + first * grid.step, np.stack([halves.sum(0), halves[0] / grid.weights[::2].sum()])
