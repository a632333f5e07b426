"""The exact granularity adjustment, with an estimate of its own numerical error.

    VaR adjustment = VaR(loss) - E[loss | factor at its quantile]
    ES adjustment  = ES(loss) - E[loss | factor beyond its quantile]

The second terms are the VaR and ES of an infinitely fine-grained book. The error is how far VaR or ES
moves when the lattice is halved, plus how far when every other node is dropped. The grid is refined
until that is within the tolerance.
"""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import ndtri

from ..credit.distribution import LossDistribution
from ..numerics.arrays import Floats
from .convolution import Grid, PartialSum, convolve, mixtures, plan_grid
from .names import Names

_FIRST_POINTS = 1024
_MOST_POINTS = 65_536
_MOST_DENSITY = 16
_RIPPLE = 11  # points
# A grid is refined only while it has fewer cells (nodes * points) than this, and cells * names than that.
_MOST_CELLS, _MOST_WORK = 2e6, 1.5e9
# Cubic interpolation from the four nearest cell edges to points across a cell, all in steps from its centre.
_EDGES, _ACROSS = np.arange(-1.5, 2), np.linspace(-0.5, 0.5, 513)
_ACROSS_WEIGHTS = np.vander(_ACROSS, 4) @ np.linalg.inv(np.vander(_EDGES))
_TAIL_RULE = np.polynomial.legendre.leggauss(96)


@dataclass(frozen=True)
class Tail:
    """VaR and ES as fractions of total exposure, each with its numerical or standard error."""

    var: float
    es: float
    var_error: float = 0.0
    es_error: float = 0.0

    def less(self, fine_grained: "Tail") -> "Tail":
        """The granularity adjustment."""
        return replace(self, var=self.var - fine_grained.var, es=self.es - fine_grained.es)

    @property
    def error(self) -> float:
        return max(self.var_error, self.es_error)


@dataclass(frozen=True)
class Solution:
    tail: Tail
    grid: Grid
    law: LossDistribution


def fine_grained_var(names: Names, level: float) -> float:
    return float(names.moments(ndtri(np.array([level])))[0][0])


def fine_grained(names: Names, level: float) -> Tail:
    """The tail of the same book with each name split into infinitely many."""
    scores = ndtri(level) + 2.0 * (_TAIL_RULE[0] + 1)
    es = np.average(names.moments(scores)[0], weights=_TAIL_RULE[1] * np.exp(-0.5 * scores**2))
    return Tail(fine_grained_var(names, level), float(es))


def solve(names: Names, level: float, tolerance: float, executor: Executor | None = None) -> Solution:
    """The book's tail. Its error exceeds `tolerance` only if the finest affordable grid does too."""
    points, density = _FIRST_POINTS, 1
    more_points, var_error, es_error = True, 0.0, 0.0
    while True:
        grid = plan_grid(names, level, points, density)
        solution = solve_on(convolve(names, grid, executor, "Convolving"), grid, level)
        found = solution.tail
        if more_points:  # more nodes alone leave the lattice's error as it was
            coarse = replace(grid, points=points // 2)
            rough = solve_on(convolve(names, coarse, executor, "Checking the lattice"), coarse, level).tail
            var_error = max(abs(found.var - rough.var), _graininess(solution.law, found.var, grid.step))
            es_error = abs(found.es - rough.es)
        tail = replace(found, var_error=found.var_error + var_error, es_error=found.es_error + es_error)

        more_points = max(var_error, es_error) > tolerance / 2 and points < _MOST_POINTS
        more_nodes = found.error > tolerance / 2 and density < _MOST_DENSITY
        affordable = len(grid.scores) * points <= min(_MOST_CELLS, _MOST_WORK / len(names))
        if tail.error <= tolerance or not (affordable and (more_points or more_nodes)):
            return replace(solution, tail=tail)
        points, density = points * (1 + more_points), density * (1 + more_nodes)


def solve_on(total: PartialSum, grid: Grid, level: float) -> Solution:
    """The tail on one grid. Its errors are those of the quadrature alone."""
    start, masses = mixtures(total, grid)
    law, sparse = (LossDistribution.from_lattice(_without_ripples(row), grid.step, start) for row in masses)
    var, sparse_var = np.clip(
        [smooth_var(each, level, grid.step) for each in (law, sparse)], total.least, total.most
    )
    es = float(np.clip(law.es(level), var, total.most))
    return Solution(
        Tail(float(var), es, float(abs(var - sparse_var)), abs(law.es(level) - sparse.es(level))), grid, law
    )


def _without_ripples(masses: Floats) -> Floats:
    """Beside an atom the cubic rule makes the tail probability overshoot and undershoot.

    A running median removes that and nothing else, since it leaves a falling sequence as it is.
    """
    if masses.min() > -1e-12:
        return masses
    beyond = median_filter(np.append(np.cumsum(masses[::-1])[::-1], 0.0), _RIPPLE, mode="nearest")
    return np.asarray(-np.diff(np.maximum.accumulate(beyond[::-1])[::-1]))


def smooth_var(law: LossDistribution, level: float, step: float) -> float:
    """A lattice point stands for the cell around it, across which the tail probability is a cubic.

    A straight line would do for VaR itself, but not for how it moves with one exposure.
    """
    point = law.var(level)
    across = np.minimum.accumulate(_ACROSS_WEIGHTS @ law.exceedance(point + step * _EDGES))
    return point + step * float(np.interp(level - 1, -across, _ACROSS))


def _graininess(law: LossDistribution, var: float, step: float) -> float:
    """Up to two steps where the law has atoms near VaR, since two lattices may agree there by chance."""
    masses = -np.diff(law.exceedance(var + step * np.arange(-3, 4)))
    return 2 * step * min(1.0, float(np.abs(np.diff(masses, 2)).max() / masses.max()))
