"""Random choices of days and of patches of sea."""

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints
from .sea import Sea


def spread_sample(items: Ints, count: int, rng: np.random.Generator) -> Ints:
    """One item at random from each of `count` equal runs, or all items if they are no more."""
    if count >= len(items):
        return items
    bounds = np.arange(count + 1) * len(items) // max(count, 1)
    return items[rng.integers(bounds[:-1], bounds[1:])]


def random_waves(sea: Sea, scales: Floats, rng: np.random.Generator) -> Floats:
    """(wave, cell), of unit variance. Many of one scale s sum to a field of correlation exp(-d² / 2s²)."""
    frequencies = rng.standard_normal((len(scales), 3)) / scales[:, None]
    phases = rng.uniform(0, 2 * np.pi, (len(scales), 1))
    return np.asarray(np.sqrt(2) * np.cos(frequencies @ sea.positions.T + phases))


def gap_patches(sea: Sea, share: float, scale: float, rng: np.random.Generator) -> Bools:
    """The highest `share` of a smooth random field: at least one cell, and never the whole sea."""
    field = random_waves(sea, np.full(48, scale), rng).sum(axis=0)
    mask = np.zeros(len(sea), bool)
    mask[np.argsort(-field)[: min(max(round(share * len(sea)), 1), len(sea) - 1)]] = True
    return mask
