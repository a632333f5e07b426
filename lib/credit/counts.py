"""The law of a period's total defaults, as a mixture over factor values. No simulation is involved."""

import math

import numpy as np
from numba import njit

from ..numerics.arrays import Floats
from .distribution import LossDistribution

_NEGLIGIBLE = 1e-14
_MOST_CELLS = 200_000


def poisson_total(means: Floats, weights: Floats) -> LossDistribution:
    """A mixture of Poisson laws. Where it is too wide to list, counts are rounded up to a coarser lattice."""
    # Means within a twentieth of a Poisson standard deviation, or a thousandth of each other, act as one.
    keys = 40 * np.sqrt(np.minimum(means, 2500)) + 1000 * np.log(np.maximum(means, 2500))
    _, group = np.unique(np.round(keys), return_inverse=True)
    mass = np.bincount(group, weights).astype(np.float64)
    kept = mass > _NEGLIGIBLE
    merged = np.bincount(group, weights * means)[kept] / mass[kept]
    step = -(-_beyond(merged.max()) // _MOST_CELLS)
    probabilities = np.zeros(_beyond(merged.max()) // step + 1)
    _add_poissons(merged, mass[kept], step, probabilities)
    return LossDistribution.from_lattice(_trimmed(probabilities), step)


def binomial_total(conditional_pd: Floats, obligors: Floats, weights: Floats) -> Floats:
    """The probabilities of 0, 1, 2, ... defaults in cohorts with `conditional_pd` (nodes, segments)."""
    sizes = np.round(obligors)
    length = min(int(sizes.sum()) + 1, _beyond((conditional_pd @ sizes).max()))
    step = np.exp(-2j * np.pi * np.arange(length // 2 + 1) / length) - 1
    transform = np.zeros(len(step), dtype=complex)
    for pds, weight in zip(conditional_pd, weights, strict=True):
        # The transform is at most exp(-variance (1 - cos)), so only the low frequencies count.
        live = int((-step.real * (sizes @ (pds * (1 - pds))) < 40).sum())
        transform[:live] += weight * ((1 + pds[:, None] * step[:live]) ** sizes[:, None]).prod(axis=0)
    return _trimmed(np.fft.irfft(transform, length).clip(0))


def _beyond(mean: float) -> int:
    """A count that a Poisson or binomial variable with this mean all but never reaches."""
    return int(mean + 9 * math.sqrt(mean) + 25)


def _trimmed(probabilities: Floats) -> Floats:
    tail = np.cumsum(probabilities[::-1])[::-1]
    kept: Floats = probabilities[: max(int((tail > 1e-12).sum()), 1)]
    return kept / float(kept.sum())


@njit(nogil=True, cache=True)
def _add_poissons(means: Floats, weights: Floats, step: int, total: Floats) -> None:
    for index in range(len(means)):
        mean = max(means[index], 1e-300)
        count = max(0, int(mean - 9 * math.sqrt(mean)))
        term = math.exp(count * math.log(mean) - mean - math.lgamma(count + 1))
        while count <= step * (len(total) - 1) and (count <= mean or term > 1e-18):
            total[(count + step - 1) // step] += weights[index] * term
            count += 1
            term *= mean / count
