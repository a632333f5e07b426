"""The recovery reinforced urn process (Cheng, Urn models and other approaches to risk and tails, ch. 2).

A workout that has spent t months at level l draws from the Pólya urn (l, t). The level's own colour
keeps it there another month, a higher colour moves it to that level, and the last colour closes it.
Each draw adds r balls of its colour, so after any set of workouts

    balls = strength * prior + r * counts                                           (Theorem 2)

and the next workout is a semi-Markov chain with the kernel

    G[l, t, j] = p[l, t, j] * product over u < t of p[l, u, l],    p = balls / balls in the urn.

Levels only rise, so the law of the time of arrival at each level follows from those of the levels
below it by convolution with G. That gives the predictive law exactly, with no simulation.
"""

from dataclasses import dataclass

import numpy as np

from ...numerics.arrays import Floats
from .law import WorkoutLaw
from .levels import RecoveryScale

_NEGLIGIBLE = 1e-15  # the probability beyond the last month that is kept


@dataclass(frozen=True)
class RecoveryUrn:
    """Arrays are (level, month at that level, colour). The urns of the last month have no staying balls."""

    scale: RecoveryScale
    counts: Floats  # of the draws seen
    balls: Floats
    values: Floats  # (levels,), the recovery rate for which each level stands

    @property
    def draws(self) -> Floats:
        """The probability of each colour. An empty urn moves the workout on as its level usually does."""
        moves = np.triu(self.balls.sum(axis=1), k=1)
        filled = np.where(self.balls.any(axis=2, keepdims=True), self.balls, moves[:, None, :])
        return np.asarray(filled / filled.sum(axis=2, keepdims=True))

    @property
    def beyond_data(self) -> float:
        """The probability that a workout outlasts, at some level, every stay that was seen to end there."""
        draws, reach, beyond = self.draws, np.eye(1, len(self.scale) + 1)[0], 0.0
        for level, counts in enumerate(self.counts):
            kernel = reach[level] * _kernel(draws[level], level)
            seen = 1 + np.flatnonzero(counts[:, level + 1 :].any(axis=1)).max(initial=-1)
            reach += kernel[:seen].sum(axis=0)
            beyond += kernel[seen:].sum()
        return float(beyond)

    def predict(
        self, discount_rate: float = 0.0, level: int = 0, elapsed: int | None = None, at_level: int = 0
    ) -> WorkoutLaw:
        """The law of a new workout or, with `elapsed`, of one still open after `at_level` months at `level`.

        What such a workout has recovered already is not discounted.
        """
        draws, levels = self.draws, len(self.scale)
        kernels = [_kernel(draws[each], each) for each in range(levels)]
        start = 0
        if elapsed is not None:
            kernels[level] = _kernel(draws[level, min(at_level + 1, draws.shape[1] - 1) :], level)
            start = elapsed + 1
        horizon = start + sum(map(len, kernels))
        discount = (1 + discount_rate) ** (-np.arange(horizon) / 12)
        # Per level and month: the probability of arriving, and that times the present value so far.
        arrivals, closes = np.zeros((2, 2, horizon, levels))
        arrivals[:, start, level] = 1, self.values[level]
        end = start
        for here in range(level, levels):
            end += len(kernels[here])  # by then every workout has left this level
            higher, gains = slice(here + 1, None), self.values[here + 1 :] - self.values[here]
            leaving = _delayed(arrivals[:, :end, here], kernels[here][:, higher])
            closes[:, :end, here] = leaving[:, :, -1]
            arrivals[:, :end, higher] += leaving[:, :, :-1]
            arrivals[1, :end, higher] += leaving[0, :, :-1] * discount[:end, None] * gains
        kept = np.count_nonzero(closes[0].sum(axis=1)[::-1].cumsum() > _NEGLIGIBLE)
        return WorkoutLaw(closes[0, :kept], closes[0, :kept] * self.values, closes[1, :kept])

    def prospects(self) -> tuple[Floats, Floats, Floats]:
        """Per level and month there, before its draw: the expected months to go, the expected final
        recovery, and the probability of closing at that very level."""
        draws = self.draws
        levels, span, _ = draws.shape
        expected = np.zeros((levels, span + 1, 3))
        for level in reversed(range(levels)):
            after_move = np.vstack([expected[level + 1 :, 0] * [1, 1, 0], [0.0, self.values[level], 1.0]])
            moving = draws[level, :, level + 1 :] @ after_move
            for month in reversed(range(span)):
                staying = expected[level, month + 1] + np.array([1.0, 0.0, 0.0])
                expected[level, month] = moving[month] + draws[level, month, level] * staying
        return expected[:, :-1, 0], expected[:, :-1, 1], expected[:, :-1, 2]


def _kernel(draws: Floats, level: int) -> Floats:
    """(months, colours) probabilities of leaving, from the urns of one level."""
    still_there = np.cumprod(np.append(1.0, draws[:-1, level]))
    kernel: Floats = (draws * still_there[:, None])[still_there > 0]
    kernel[:, level] = 0
    return kernel


def _delayed(arrivals: Floats, kernel: Floats) -> Floats:
    """Convolve each row of `arrivals` with each column of `kernel`, to the length of the former."""
    padded = np.pad(arrivals, ((0, 0), (len(kernel) - 1, 0)))
    windows = np.lib.stride_tricks.sliding_window_view(padded, len(kernel), axis=1)
    return np.asarray(windows.copy() @ kernel[::-1].copy())  # contiguous, for BLAS
