"""Integration over standard normal factors."""

from functools import cache

import numpy as np
from scipy.special import ndtri

from .arrays import Floats

_REACH = 6.5  # standard deviations


@cache
def normal_nodes(factors: int) -> tuple[Floats, Floats]:
    """Nodes (nodes, factors) and weights of independent standard normals, dense enough for a quantile."""
    if factors > 3:
        from scipy.stats.qmc import Sobol

        nodes = ndtri(Sobol(factors, rng=0).random_base2(16).clip(1e-12, 1 - 1e-12))
        return nodes, np.full(len(nodes), 1 / len(nodes))
    axis = np.linspace(-_REACH, _REACH, (801, 131, 41)[factors - 1])
    nodes = np.stack(np.meshgrid(*[axis] * factors), axis=-1).reshape(-1, factors)
    nodes = nodes[(nodes**2).sum(axis=1) <= _REACH**2]
    weights = np.exp(-0.5 * (nodes**2).sum(axis=1))
    return nodes, weights / weights.sum()
