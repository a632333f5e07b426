"""The bivariate urn's sampler (Cheng, Urn models and other approaches to risk and tails, section 3.2).

The levels of PD and LGD are X = A + B and Y = A + C, where the laws of A, B and C are independent
beta-Stacy processes: level j stops a draw with a probability V_j ~ Beta(stop_j, go_j).

The thesis draws each pair's A in turn. Given the three laws the pairs are independent, so here a sweep
splits the count of each distinct pair (x, y) over A, with probabilities proportional to
P_A(a) P_B(x - a) P_C(y - a), and then draws the laws given the counts. The posterior is the same, and a
sweep costs no more for a million pairs than for a thousand.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit

from ...numerics.arrays import Floats, Ints

_ONE_BY_ONE = 24  # up to this many pairs in a cell, single draws are quicker than binomial ones


@dataclass(frozen=True)
class UrnPrior:
    """The first balls in the urns of A, B and C, as (3, levels) arrays."""

    stop: Floats
    go: Floats

    @classmethod
    def centred(cls, guesses: Floats, strength: float) -> "UrnPrior":
        """Equation 3.5: the urns whose expected laws are the `guesses`."""
        above = np.pad(guesses[:, :0:-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))
        return cls(strength * guesses, strength * above)

    def predictive(self, counts: Floats) -> Floats:
        """Equation 3.3: the laws of the next A, B and C, given (..., 3, levels) counts of each level."""
        stop = self.stop + counts
        go = self.go + counts[..., ::-1].cumsum(axis=-1)[..., ::-1] - counts
        total = np.where(stop + go > 0, stop + go, 1.0)
        passed = np.cumprod(np.maximum(go, 0) / total, axis=-1)
        return np.asarray(
            stop / total * np.concatenate([np.ones_like(passed[..., :1]), passed[..., :-1]], -1)
        )


def joint_law(laws: Floats) -> Floats:
    """P(X = x, Y = y), averaged over (draws, 3, levels) laws of A, B and C."""
    size = laws.shape[-1]
    joint = np.zeros((2 * size - 1, 2 * size - 1))
    for common in np.flatnonzero(laws[:, 0].any(axis=0)):
        joint[common : common + size, common : common + size] += (
            laws[:, 0, common, None] * laws[:, 1]
        ).T @ laws[:, 2]
    return joint / len(laws)


@njit(nogil=True, cache=True)
def _weigh(x: int, y: int, laws: Floats, reach: int, weights: Floats, remaining: Floats) -> int:
    """The weight of each A for one pair, and of that A or a higher one. Returns how many there are."""
    size, total = min(x, y, reach) + 1, 0.0
    for a in range(size - 1, -1, -1):
        weights[a] = laws[0, a] * laws[1, x - a] * laws[2, y - a]
        total += weights[a]
        remaining[a] = total
    return size


@njit(nogil=True, cache=True)
def maximise(cells: Ints, laws: Floats, steps: int) -> float:
    """EM steps on `laws` in place, for rows (x, y, pairs). Returns the log-likelihood before the last."""
    weights, remaining, counts = np.empty(laws.shape[1]), np.empty(laws.shape[1]), np.empty_like(laws)
    reach, everything, loglik = _reach(laws), 0, 0.0
    for cell in range(len(cells)):
        everything += cells[cell, 2]
    for _ in range(steps):
        counts.fill(0.0)
        loglik = 0.0
        for cell in range(len(cells)):
            x, y, pairs = cells[cell, 0], cells[cell, 1], cells[cell, 2]
            size = _weigh(x, y, laws, reach, weights, remaining)
            loglik += pairs * np.log(remaining[0])
            scale = pairs / remaining[0]
            for a in range(size):
                share = weights[a] * scale
                counts[0, a] += share
                counts[1, x - a] += share
                counts[2, y - a] += share
        for part in range(3):
            for level in range(laws.shape[1]):
                if laws[part, level] > 0:
                    laws[part, level] = max(counts[part, level] / everything, 1e-30)  # subnormals are slow
    return loglik


@njit(nogil=True, cache=True)
def _reach(laws: Floats) -> int:
    """The highest possible A."""
    level = laws.shape[1] - 1
    while level > 0 and laws[0, level] == 0:
        level -= 1
    return level


@njit(nogil=True, cache=True)
def sweep(
    cells: Ints, prior: tuple[Floats, Floats], laws: Floats, rng: np.random.Generator, thin: int, kept: Floats
) -> None:
    """Gibbs sweeps on `laws` in place. Every `thin`-th goes to `kept`: (draws, counts or laws, 3, levels)."""
    stop, go = prior
    levels = laws.shape[1]
    weights, remaining = np.empty(levels), np.empty(levels)
    for step in range(len(kept) * thin):
        counts, reach = kept[step // thin, 0], _reach(laws)
        counts.fill(0.0)
        for cell in range(len(cells)):
            x, y, left = cells[cell, 0], cells[cell, 1], cells[cell, 2]
            size = _weigh(x, y, laws, reach, weights, remaining)
            if left <= _ONE_BY_ONE:
                for _ in range(left):
                    a, mark = size - 1, rng.random() * remaining[0]
                    while a > 0 and remaining[a] <= mark:
                        a -= 1
                    counts[0, a] += 1
                    counts[1, x - a] += 1
                    counts[2, y - a] += 1
                continue
            for a in range(size):
                if left and weights[a] > 0:
                    drawn = rng.binomial(left, weights[a] / remaining[a])
                    counts[0, a] += drawn
                    counts[1, x - a] += drawn
                    counts[2, y - a] += drawn
                    left -= drawn
        for part in range(3):
            above, passed = counts[part].sum(), 1.0
            for level in range(levels):
                above -= counts[part, level]
                stops, goes = stop[part, level] + counts[part, level], go[part, level] + above
                first, second = rng.standard_gamma(stops), rng.standard_gamma(goes)
                if first + second == 0:  # so few balls that the beta law is all at 0 and 1
                    first = 1.0 if rng.random() * (stops + goes) <= stops else 0.0
                    second = 1.0 - first
                laws[part, level] = passed * first / (first + second)
                passed *= second / (first + second)
                kept[step // thin, 1, part, level] = laws[part, level]
