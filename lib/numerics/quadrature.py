"""Integration over standard normal factors."""

from functools import cache

import numpy as np
from scipy.special import ndtri

from .arrays import Floats

_REACH = 6.5  # standard deviations
# By the number of factors, directions that line up with no row of a grid: the golden and plastic ratios.
_DIRECTIONS = {2: 1.618034 ** np.arange(2), 3: 1.324718 ** np.arange(3)}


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


@cache
def tail_nodes(factors: int, heavy: int) -> tuple[Floats, Floats]:
    """Sobol nodes and weights that reach far out in the first `heavy` factors, for a heavy tail."""
    from scipy.stats.qmc import Sobol

    nodes = ndtri(Sobol(factors, rng=0).random_base2(15).clip(1e-12, 1 - 1e-12))
    stretch = 1 + 1.2 / max(heavy, 2)
    weights = np.exp(-(stretch**2 - 1) * (nodes[:, :heavy] ** 2).sum(axis=1) / 2)
    nodes[:, :heavy] *= stretch
    return nodes, weights / weights.sum()


def rotate_nodes(nodes: Floats, direction: Floats) -> Floats:
    """Mirror a grid of standard normals so that its nodes spread evenly along `direction`.

    Along an axis, whole planes of nodes share one value, and a quantile can only jump between the planes.
    """
    if len(direction) not in _DIRECTIONS:
        return nodes
    target = _DIRECTIONS[len(direction)]
    # Of the two mirrors that take the target onto the direction's line, this one cannot vanish.
    normal = target / np.linalg.norm(target)
    normal += np.copysign(1, direction @ target) * direction / (np.linalg.norm(direction) or 1.0)
    mirrored: Floats = nodes - np.outer(nodes @ normal, 2 * normal / (normal @ normal))
    return mirrored
