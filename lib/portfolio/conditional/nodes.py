"""A few hundred nodes that stand for any number of terms.

A term's conditional PD is a smooth function of its threshold and slope. So it is a fixed combination of the
PDs at the nodes of a grid around it, by cubic interpolation, and so is any power of that PD. At the steps
below, a PD above one in a thousand is off by less than 0.1% of itself.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...numerics.arrays import Floats, Ints
from ..hazards import Hazards
from ..ladders import Ladders

_THRESHOLD_STEP, _BENT_STEP, _SLOPE_STEP = 0.08, 0.06, 0.025
_BEND = 3.0  # a t copula's thresholds beyond this matter only at a small scale, so their steps can grow


@dataclass(frozen=True)
class Nodes:
    ladders: Ladders  # a row for each node
    weights: csr_array  # (terms, nodes)

    @classmethod
    def of(cls, terms: Hazards) -> "Nodes":
        """The terms have PDs above 0 and below 1."""
        bent = terms.threshold if terms.steady else _BEND * np.arcsinh(terms.threshold / _BEND)
        across, along = (
            _axis(bent, _THRESHOLD_STEP if terms.steady else _BENT_STEP),
            _axis(terms.slope, _SLOPE_STEP),
        )
        size = (int(terms.driver.max()) + 1, len(across.points), len(along.points))
        corners, cell = np.unique(
            np.ravel_multi_index((terms.driver, across.first, along.first), size), return_inverse=True
        )
        offsets = np.add.outer(size[2] * np.arange(across.width), np.arange(along.width)).ravel()
        keys, node = np.unique(np.add.outer(corners, offsets), return_inverse=True)
        columns = node.reshape(len(corners), -1).astype(np.int32)[cell]
        shares = across.weights[:, :, None] * along.weights[:, None, :]
        starts = np.arange(0, columns.size + 1, len(offsets), dtype=np.int32)
        weights = csr_array((shares.ravel(), columns.ravel(), starts), shape=(len(cell), len(keys)))

        driver, i, j = np.unravel_index(keys, size)
        threshold = across.points[i] if terms.steady else _BEND * np.sinh(across.points[i] / _BEND)
        none = np.zeros(len(keys))
        nodes = Hazards(
            terms.factors, terms.link, none.astype(np.int64), driver, threshold, along.points[j], none
        )
        return cls(Ladders.of(nodes, np.zeros(1)), weights)


class _Axis(NamedTuple):
    points: Floats
    first: Ints  # of the points that each term uses
    weights: Floats  # (terms, width)

    @property
    def width(self) -> int:
        return int(self.weights.shape[1])


def _axis(values: Floats, step: float) -> _Axis:
    """The values themselves if they are few, or else an even grid with Lagrange's weights."""
    distinct, place = np.unique(values), (values - values.min()) / step
    count = int(place.max()) + 4
    if len(distinct) <= count:
        return _Axis(distinct, np.searchsorted(distinct, values), np.ones((len(values), 1)))
    first = place.astype(np.int64)
    t = place - first
    weights = [
        -t * (t - 1) * (t - 2) / 6,
        (t * t - 1) * (t - 2) / 2,
        -t * (t + 1) * (t - 2) / 2,
        t * (t * t - 1) / 6,
    ]
    return _Axis(values.min() + step * (np.arange(count) - 1), first, np.column_stack(weights))
