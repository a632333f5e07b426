"""Tests of whether breaches can be predicted: Engle and Manganelli's (2004) dynamic quantile test, and
Christoffersen and Pelletier's (2004) duration test. Statistics take many loss histories, one per row."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..numerics.arrays import Floats, Ints
from .regression import explained_squares, varies
from .sample import Outcome, Sample

_SHAPES = (1e-3, 10.0)  # the range searched for the Weibull shape


def dynamic_quantile(sample: Sample, losses: Floats, lags: int) -> tuple[Floats, Ints]:
    """Regress breaches less their chance on a constant, the VaR and their own lags."""
    hits = (losses > sample.var) - sample.chances
    var, chances = sample.var[lags:], sample.chances[lags:]
    design = np.empty((len(losses), lags + 2, len(var)))
    design[:, 0], design[:, 1] = 1.0, (var - var.mean()) * varies(var)
    design[:, 2:] = sliding_window_view(hits, len(var), axis=1)[:, :lags]
    squares, rank = explained_squares(design, hits[:, lags:])
    return squares / max(float((chances * (1 - chances)).mean()), 1e-300), rank


def dq_test(sample: Sample, lags: int) -> Outcome:
    if len(sample) < 2 * lags + 3:
        return Outcome(reason=f"needs at least {2 * lags + 3} periods for {lags} lags")
    statistic, rank = dynamic_quantile(sample.nominal(), sample.loss[None], lags)
    return Outcome.chi_square(statistic[0], int(rank[0]))


def duration_ratio(sample: Sample, losses: Floats) -> tuple[Floats, Floats]:
    """The likelihood ratio of Weibull against exponential gaps between breaches, and the Weibull shape.

    The gaps before the first breach and after the last are censored. NaN with fewer than two breaches.
    """
    breached = losses > sample.var
    counts, periods = breached.sum(axis=1), len(sample)
    rows, columns = np.nonzero(breached)
    times = np.full((len(losses), counts.max() + 1), periods)
    times[rows, breached.cumsum(axis=1)[rows, columns] - 1] = columns + 1
    gaps = np.diff(times, prepend=0)
    gaps[breached[:, 0], 0] = 0
    place = np.arange(gaps.shape[1])
    logs, present = np.log(np.maximum(gaps, 1)), (gaps > 0) | (counts < 2)[:, None]
    whole = np.maximum(counts - 1, 1)
    mean_log = (logs * ((place > 0) & (place < counts[:, None]))).sum(axis=1) / whole

    def profile(shape: Floats) -> tuple[Floats, Floats]:
        """The log-likelihood per whole gap with the scale maximised out, and the next Newton iterate."""
        powers = present * np.exp(shape[:, None] * logs)
        total = powers.sum(axis=1)
        first, second = (powers * logs).sum(axis=1) / total, (powers * logs**2).sum(axis=1) / total
        step = (1 / shape + mean_log - first) / (1 / shape**2 + second - first**2)
        return np.log(shape / total) + shape * mean_log, np.maximum(shape + step, shape / 2).clip(*_SHAPES)

    shape = np.ones(len(losses))
    null, following = profile(shape)
    for _ in range(60):
        shape = following
        best, following = profile(shape)
        if np.abs(following - shape).max() < 1e-9:
            break
    return np.where(counts >= 2, np.maximum(2 * whole * (best - null), 0.0), np.nan), shape


def duration_test(sample: Sample) -> Outcome:
    if sample.breaches < 2:
        return Outcome(reason="needs at least 2 breaches")
    statistic, shape = duration_ratio(sample, sample.loss[None])
    return Outcome.chi_square(statistic[0], 1, shape=float(shape[0]))
