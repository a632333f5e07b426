"""Cutting PD and LGD into levels (Cheng, section 3.4.1). Level 0 is a value of exactly 0.

The urns count in steps, and a level is usually one step. On the normal scale, a rate that many pairs
share, such as a grade's PD or an LGD of 0, spans several. As one step it would be a spike, and a sum
of independent parts can have a spike only if its common part hardly varies.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ...numerics.arrays import Floats, Ints

_NORMAL_REACH = 3.3  # standard deviations that the normal scale covers on each side
_STRIDES = (np.sqrt(5) - 1) / 2, np.sqrt(2) - 1  # their multiples fill the unit square evenly


@dataclass(frozen=True)
class Levels:
    """Level j holds the rates in (edges[j - 1], edges[j]]. The last has no upper end."""

    edges: Floats
    values: Floats  # the mean rate in each level, or its middle if it is empty
    widths: Ints  # in steps

    @classmethod
    def cut(cls, rates: Floats, scale: str, steps: int | None = None) -> "Levels":
        """`percent` is equation 3.12, `quantile` 3.11, and `normal` has equal steps in the normal score."""
        by_size = min(max(round(4 * np.log10(len(rates))), 8), 20)
        steps = steps or {"percent": 100, "quantile": 10, "normal": by_size}[scale]
        edges = _edges(rates, scale, steps)
        if scale == "normal":
            # A sliver beside a tied rate would be a dip in the bell, so it joins the level above.
            slivers = _spans(rates, edges, steps)[:-1] < 0.5
            edges = edges[~slivers | (edges == 0)]
        levels = _level_of(rates, edges)
        counts, totals = (np.bincount(levels, weights, len(edges) + 1) for weights in (None, rates))
        middles = np.append(0.0, (edges + np.append(edges[1:], 1.0)) / 2)
        widths = np.ones(len(counts), np.int64)
        if scale == "normal" and np.ptp(rates) > 0:
            widths = np.minimum(_spans(rates, edges, steps).round(), counts).clip(1).astype(np.int64)
        return cls(edges, np.where(counts > 0, totals / np.maximum(counts, 1), middles), widths)

    def __len__(self) -> int:
        return len(self.values)

    def of(self, rates: Floats) -> Ints:
        return _level_of(rates, self.edges)

    @property
    def first_steps(self) -> Ints:
        return np.cumsum(self.widths) - self.widths

    @property
    def step_values(self) -> Floats:
        return np.repeat(self.values, self.widths)


def steps_of(pd: Floats, lgd: Floats, rows: Levels, columns: Levels) -> tuple[Ints, Ints]:
    """The steps X and Y of the pairs from which `rows` and `columns` were cut."""
    x, y = rows.of(pd), columns.of(lgd)
    return _spread(rows, x, y, _STRIDES[0]), _spread(columns, y, x, _STRIDES[1])


def _spread(scale: Levels, levels: Ints, others: Ints, stride: float) -> Ints:
    """Deal the pairs of each level over its steps, in the shares of the normal law.

    They are dealt in the order of their `others`, so that the deal adds no dependence of its own.
    """
    if scale.widths.max() == 1:
        return levels
    places = np.empty(len(levels))
    places[np.lexsort((others, levels))] = (np.arange(len(levels)) + 0.5) * stride % 1
    borders = _borders(levels, len(scale))
    below, above, widths = borders[levels], borders[levels + 1], scale.widths[levels]
    low, high = _normal_score(below), _normal_score(above)
    reached = (_normal_score(below + places * (above - below)) - low) / np.maximum(high - low, 1e-12)
    return np.asarray(scale.first_steps[levels] + np.minimum((reached * widths).astype(np.int64), widths - 1))


def _edges(rates: Floats, scale: str, steps: int) -> Floats:
    inner = np.arange(1, steps) / steps
    if scale == "normal":
        inner = ndtr(_NORMAL_REACH * (2 * inner - 1))
    if scale != "percent":
        pool = rates if scale == "normal" or not rates.any() else rates[rates > 0]
        inner = np.quantile(pool, inner, method="inverted_cdf")
        inner = inner[inner < rates.max()]
    return np.unique(np.append(0.0, inner))


def _level_of(rates: Floats, edges: Floats) -> Ints:
    return np.searchsorted(edges * (1 + 1e-12), rates)  # so that 0.03 + 0.04 is still 7%


def _spans(rates: Floats, edges: Floats, steps: int) -> Floats:
    """How many steps of the normal score each level covers."""
    scores = _normal_score(_borders(_level_of(rates, edges), len(edges) + 1))
    return np.diff(scores) * steps / (2 * _NORMAL_REACH)


def _borders(levels: Ints, size: int) -> Floats:
    """The share of pairs below each of `size` levels, and 1."""
    return np.append(0.0, np.cumsum(np.bincount(levels, minlength=size)) / len(levels))


def _normal_score(shares: Floats) -> Floats:
    return np.asarray(ndtri(shares).clip(-_NORMAL_REACH, _NORMAL_REACH))
