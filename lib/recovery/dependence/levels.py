"""Cutting PD and LGD into levels (Cheng, section 3.4.1). Level 0 is a value of exactly 0."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ...numerics.arrays import Floats, Ints

_NORMAL_REACH = 3.3  # standard deviations that the normal scale covers on each side


@dataclass(frozen=True)
class Levels:
    """Level j holds the rates in (edges[j - 1], edges[j]]. The last has no upper end."""

    edges: Floats
    values: Floats  # the mean rate in each level, or its middle if it is empty

    @classmethod
    def cut(cls, rates: Floats, scale: str, steps: int | None = None) -> "Levels":
        """`percent` is equation 3.12, `quantile` 3.11, and `normal` has equal steps in the normal score."""
        by_size = min(max(round(4 * np.log10(len(rates))), 8), 20)
        steps = steps or {"percent": 100, "quantile": 10, "normal": by_size}[scale]
        inner = np.arange(1, steps) / steps
        if scale == "normal":
            inner = ndtr(_NORMAL_REACH * (2 * inner - 1))
        if scale != "percent":
            pool = rates if scale == "normal" or not rates.any() else rates[rates > 0]
            inner = np.quantile(pool, inner, method="inverted_cdf")
            inner = inner[inner < rates.max()]
        edges = np.unique(np.append(0.0, inner))
        middles = np.append(0.0, (edges + np.append(edges[1:], 1.0)) / 2)
        levels = cls(edges, middles).of(rates)
        counts, totals = (np.bincount(levels, weights, len(middles)) for weights in (None, rates))
        return cls(edges, np.where(counts > 0, totals / np.maximum(counts, 1), middles))

    def __len__(self) -> int:
        return len(self.values)

    def of(self, rates: Floats) -> Ints:
        return np.searchsorted(self.edges * (1 + 1e-12), rates)  # so that 0.03 + 0.04 is still 7%
