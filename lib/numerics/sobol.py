"""Scrambled Sobol points in independent blocks, whose spread gives honest standard errors.

A run has one net, scrambled by a random linear matrix (Matoušek, 1998). Each block is that net under a
random digital shift of its own, so every point is uniform and, given the net, the blocks are independent.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats
from .chunks import seeded_rng

_BITS = 32
_MOST_DIMENSIONS = 128  # further ones gain nothing from a net, and are plain random numbers


def sobol_blocks(seed: int, rng: np.random.Generator, count: int, block: int, dimensions: int) -> Floats:
    """(count, dimensions) uniforms inside (0, 1). `block` is a power of 2, and `rng` gives the shifts."""
    net = _net(seed, block, min(dimensions, _MOST_DIMENSIONS))
    shifts = rng.integers(1 << _BITS, size=(-(-count // block), 1, net.shape[1]), dtype=np.uint32)
    points = (net ^ shifts).reshape(-1, net.shape[1])[:count]
    if dimensions > net.shape[1]:
        further = rng.integers(1 << _BITS, size=(count, dimensions - net.shape[1]), dtype=np.uint32)
        points = np.hstack([points, further])
    return np.asarray((points + 0.5) * 2.0**-_BITS)


@lru_cache(maxsize=8)
def _net(seed: int, size: int, dimensions: int) -> NDArray[np.uint32]:
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, bits=_BITS, rng=seeded_rng(seed, "sobol")).random(size)
    return np.asarray(points * 2.0**_BITS, dtype=np.uint32)
