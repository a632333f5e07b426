"""The bivariate urn's sampler (Cheng, Urn models and other approaches to risk and tails, section 3.2).

The levels of PD and LGD are X = A + B and Y = A + C, where the laws of A, B and C are independent
beta-Stacy processes. With one strength of belief for all levels (equation 3.5) each is a Dirichlet law,
so it can be held as independent weights g_j ~ Gamma(balls_j), to be normalised. The posterior is

    product over weights of g^(balls - 1) exp(-g)  *  product over pairs of sum_a gA[a] gB[x - a] gC[y - a].

The thesis draws each pair's A in turn. Here a Gibbs sweep splits the count of each distinct pair over A
and then draws the weights, so it costs no more for a million pairs than for a thousand. The data pin
down A + B and A + C far better than their parts, and Gibbs alone creeps along those ridges. Every few
sweeps a Hamiltonian move, with A summed out, therefore carries the weights along them.

`cells` are rows of (x, y, pairs). `balls`, `weights` and `counts` are (3, levels), for A, B and C.
"""

import math

import numpy as np
from numba import njit

from ...numerics.arrays import Floats, Ints

_SWEEPS_PER_GLIDE = 4
_ONE_BY_ONE = 24  # up to this many pairs in a cell, single draws are quicker than binomial ones
_STEP = 0.3  # in the root of a weight, whose standard deviation given A is 0.5 whatever its size


def normalised(weights: Floats) -> Floats:
    """Laws from weights. Of balls plus counts, this is the predictive law of equation 3.3."""
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def joint_law(laws: Floats) -> Floats:
    """P(X = x, Y = y), averaged over (draws, 3, levels) laws of A, B and C."""
    size = laws.shape[-1]
    joint = np.zeros((2 * size - 1, 2 * size - 1))
    for common in np.flatnonzero(laws[:, 0].any(axis=0)):
        block = slice(common, common + size)
        joint[block, block] += (laws[:, 0, common, None] * laws[:, 1]).T @ laws[:, 2]
    return joint / len(laws)


@njit(nogil=True, cache=True, fastmath={"reassoc"}, error_model="numpy")
def _expect(cells: Ints, weights: Floats, counts: Floats, totals: Floats) -> None:
    """Fill in the weight of each row (x, y, pairs), and how often each A, B and C occurs on average."""
    counts.fill(0.0)
    for cell in range(len(cells)):
        x, y, total = cells[cell, 0], cells[cell, 1], 0.0
        for a in range(min(x, y) + 1):
            total += weights[0, np.uint64(a)] * weights[1, np.uint64(x - a)] * weights[2, np.uint64(y - a)]
        totals[cell], scale = total, cells[cell, 2] / total
        for a in range(min(x, y) + 1):
            common, first, second = np.uint64(a), np.uint64(x - a), np.uint64(y - a)  # unsigned is quicker
            share = scale * weights[0, common] * weights[1, first] * weights[2, second]
            counts[0, common] += share
            counts[1, first] += share
            counts[2, second] += share


@njit(nogil=True, cache=True)
def _em_steps(cells: Ints, laws: Floats, steps: int, counts: Floats, totals: Floats) -> None:
    for _ in range(steps):
        _expect(cells, laws, counts, totals)
        for at in range(laws.size):
            if laws.flat[at] > 0:
                laws.flat[at] = max(counts.flat[at], 1e-30)  # subnormal numbers are slow


def climb(cells: Ints, weights: Floats, steps: int) -> float:
    """Take EM steps on `weights` in place, and return the log-likelihood there."""
    _em_steps(cells, weights, steps, np.empty_like(weights), np.empty(len(cells)))
    return log_likelihood(cells, weights)


def log_likelihood(cells: Ints, weights: Floats) -> float:
    totals = np.empty(len(cells))
    _expect(cells, normalised(weights), np.empty_like(weights), totals)
    return float(cells[:, 2] @ np.log(totals))


@njit(nogil=True, cache=True)
def _split(cells: Ints, weights: Floats, rng: np.random.Generator, counts: Floats) -> None:
    """Draw A for every pair, and count the levels of A, B and C."""
    chance, remaining = np.empty(weights.shape[1]), np.empty(weights.shape[1])
    counts.fill(0.0)
    for cell in range(len(cells)):
        x, y, left = cells[cell, 0], cells[cell, 1], cells[cell, 2]
        highest, total = min(x, y), 0.0
        for a in range(highest, -1, -1):
            chance[a] = weights[0, a] * weights[1, x - a] * weights[2, y - a]
            total += chance[a]
            remaining[a] = total
        lowest = 0
        while left:
            a = lowest
            if left > _ONE_BY_ONE:
                drawn = rng.binomial(left, chance[a] / remaining[a])
                lowest += 1
            else:
                drawn, mark = 1, rng.random() * remaining[a]
                while a < highest and remaining[a + 1] > mark:
                    a += 1
            counts[0, a] += drawn
            counts[1, x - a] += drawn
            counts[2, y - a] += drawn
            left -= drawn


@njit(nogil=True, cache=True, error_model="numpy")
def _log_density(cells: Ints, totals: Floats, balls: Floats, weights: Floats, speeds: Floats) -> float:
    """The log density of the speeds and of the roots of the weights above 1. `totals` are of `_expect`."""
    density = 0.0
    for cell in range(len(cells)):
        density += cells[cell, 2] * np.log(totals[cell])
    for at, weight in enumerate(weights.flat):
        if weight > 1:
            density += (balls.flat[at] - 0.5) * np.log(weight) - weight - speeds[at] * speeds[at] / 2
    return density


@njit(nogil=True, cache=True, error_model="numpy")
def _leapfrog(
    cells: Ints, balls: Floats, weights: Floats, speeds: Floats, steps: int
) -> tuple[Floats, float]:
    """A Hamiltonian proposal by leapfrog steps, and the log of its acceptance ratio.

    It moves the roots of the weights above 1, which bounce off 1. The density is too steep below that.
    """
    trial, counts, totals = weights.copy(), weights.copy(), np.empty(len(cells))
    _expect(cells, trial, counts, totals)
    before = _log_density(cells, totals, balls, trial, speeds)
    for _ in range(steps):
        _push(balls, trial, counts, speeds)
        for at, weight in enumerate(trial.flat):
            if weight > 1:
                root = np.sqrt(weight) + _STEP * speeds[at]
                if root < 1:
                    root, speeds[at] = 2 - root, -speeds[at]
                trial.flat[at] = root * root
        _expect(cells, trial, counts, totals)
        _push(balls, trial, counts, speeds)
    return trial, _log_density(cells, totals, balls, trial, speeds) - before


@njit(nogil=True, cache=True, error_model="numpy")
def _push(balls: Floats, weights: Floats, counts: Floats, speeds: Floats) -> None:
    """Add half a step of the gradient of `_log_density` to the speeds."""
    for at, weight in enumerate(weights.flat):
        if weight > 1:
            root = np.sqrt(weight)
            speeds[at] += _STEP * ((balls.flat[at] - 0.5 + counts.flat[at]) / root - root)


@njit(nogil=True, cache=True)
def _shift(balls: Floats, counts: Floats, rng: np.random.Generator) -> Floats:
    """The counts after a Metropolis move of every A by one level, and of B and C the other way.

    No pair can notice that move, so the prior alone judges it.
    """
    step, levels = (1 if rng.random() < 0.5 else -1), counts.shape[1]
    moved, gain = np.zeros(counts.shape), 0.0
    for part in range(3):
        for level in range(levels):
            count, target = counts[part, level], level + (step if part == 0 else -step)
            if not count:
                continue
            if not (0 <= target < levels and balls[part, target] > 0):
                return counts
            moved[part, target] = count
            gain += math.lgamma(balls[part, target] + count) - math.lgamma(balls[part, target])
            gain -= math.lgamma(balls[part, level] + count) - math.lgamma(balls[part, level])
    return moved if gain > -rng.standard_exponential() else counts


@njit(nogil=True, cache=True)
def sample(
    cells: Ints, balls: Floats, start: Floats, rng: np.random.Generator, sweeps: int, kept: int
) -> tuple[Floats, Floats]:
    """The counts and the weights, each (kept, 3, levels), of evenly spaced states of a chain."""
    weights, counts, speeds = start.copy(), start.copy(), np.empty(start.size)
    kept_counts, kept_weights = np.empty((kept, *start.shape)), np.empty((kept, *start.shape))
    longest = 2 + int(2 * cells[:, 2].sum() ** (1 / 3))  # ridges lengthen with the sample
    for sweep in range(sweeps):
        _split(cells, weights, rng, counts)
        if sweep % _SWEEPS_PER_GLIDE == 1:
            counts = _shift(balls, counts, rng)
        for at in range(weights.size):
            weight = rng.standard_gamma(balls.flat[at] + counts.flat[at])
            weights.flat[at] = weight if weight >= 1e-80 else 0.0  # no product of three is subnormal
        if sweep % _SWEEPS_PER_GLIDE == 0:
            for at in range(len(speeds)):
                speeds[at] = rng.standard_normal()
            trial, gain = _leapfrog(cells, balls, weights, speeds, 1 + int(rng.random() * longest))
            if gain > -rng.standard_exponential():
                weights = trial
        state = sweep * kept // sweeps
        for at in range(weights.size):  # assigning whole arrays takes seconds to compile
            kept_counts[state].flat[at], kept_weights[state].flat[at] = counts.flat[at], weights.flat[at]
    return kept_counts, kept_weights
