"""The law of a period's total defaults, as a mixture over factor values. No simulation is involved."""

import math
from collections.abc import Callable

import numpy as np
from numba import njit

from ..numerics.arrays import Floats
from ..numerics.quadrature import normal_nodes, rotate_nodes, tail_nodes
from .distribution import LossDistribution

_NEGLIGIBLE = 1e-14
_MOST_CELLS = 200_000
_MOST_CONVOLVED = 50  # expected defaults


def nodes_for(total: Callable[[Floats], Floats], draws: int, heavy: int = 0) -> tuple[Floats, Floats]:
    """Nodes and weights for the quantiles of `total`. The first `heavy` draws make a heavy tail together."""
    if heavy:
        return tail_nodes(draws, heavy)
    nodes, weights = normal_nodes(draws)
    return rotate_nodes(nodes, total(np.eye(draws)) - total(-np.eye(draws))), weights


def poisson_total(means: Floats, weights: Floats) -> LossDistribution:
    """A mixture of Poisson laws. Where it is too wide to list, counts are rounded up to a coarser lattice."""
    merged, mass = _merged(means[:, None], _fine_keys(means), weights)
    return _mixture(merged[:, 0], np.full(len(mass), np.inf), mass)


def cohort_total(conditional_pd: Floats, obligors: Floats, weights: Floats) -> LossDistribution:
    """A mixture over the rows of `conditional_pd` (nodes, segments), in which no obligor defaults twice."""
    sizes = np.round(obligors)
    means = conditional_pd @ sizes
    pds, mass = _merged(conditional_pd, _fine_keys(means), weights)
    means = pds @ sizes
    if means.max() <= _MOST_CONVOLVED:
        return LossDistribution.from_lattice(binomial_total(pds, sizes, mass))
    # Among more defaults, the one binomial law with the sum's mean and variance is as good.
    trials = np.ceil(means**2 / np.maximum(pds**2 @ sizes, 1e-300) * (1 - 1e-12)).clip(1, sizes.sum())
    return _mixture(means, trials, mass)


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


def _fine_keys(means: Floats) -> Floats:
    """Means within a twentieth of a Poisson standard deviation, or a thousandth of each other, act as one."""
    return np.asarray(40 * np.sqrt(np.minimum(means, 2500)) + 1000 * np.log(np.maximum(means, 2500) / 2500))


def _merged(values: Floats, keys: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mean row of `values` and the total weight for each rounded key."""
    group = np.round(keys).astype(np.int64)
    mass = np.bincount(group, weights).astype(np.float64)
    kept = mass > _NEGLIGIBLE
    sums = np.column_stack([np.bincount(group, weights * column)[kept] for column in values.T])
    return sums / mass[kept, None], mass[kept]


def _mixture(means: Floats, trials: Floats, weights: Floats) -> LossDistribution:
    most = int(min(_beyond(means.max()), trials.max()))
    step = max(-(-most // _MOST_CELLS), 1)
    probabilities = np.zeros(-(-most // step) + 1)
    _add_laws(means, trials, weights, step, probabilities)
    law = LossDistribution.from_lattice(_trimmed(probabilities), step)
    return LossDistribution.from_atoms(np.minimum(law.losses, most), law.weights)


def _beyond(mean: float) -> int:
    """A count that a Poisson or binomial variable with this mean all but never reaches."""
    return int(mean + 9 * math.sqrt(mean) + 25)


def _trimmed(probabilities: Floats) -> Floats:
    tail = np.cumsum(probabilities[::-1])[::-1]
    kept: Floats = probabilities[: max(int((tail > 1e-12).sum()), 1)]
    return kept / float(kept.sum())


@njit(nogil=True, cache=True)
def _add_laws(means: Floats, trials: Floats, weights: Floats, step: int, total: Floats) -> None:
    """Binomial laws, which are Poisson where `trials` is infinite."""
    for index in range(len(means)):
        size = trials[index]
        mean = min(max(means[index], 1e-300), size * (1 - 1e-12))
        survival = 1 - mean / size
        count = max(0, int(mean - 9 * math.sqrt(mean * survival) - 9))
        log_term = count * math.log(mean) - math.lgamma(count + 1)
        if size > 1e12:
            log_term -= mean
        else:
            log_term += math.lgamma(size + 1) - math.lgamma(size - count + 1) - count * math.log(size)
            log_term += (size - count) * math.log(survival)
        term = math.exp(log_term)
        while count <= step * (len(total) - 1) and (count <= mean or term > 1e-18):
            total[(count + step - 1) // step] += weights[index] * term
            term *= mean / (count + 1) * (1 - count / size) / survival
            count += 1
