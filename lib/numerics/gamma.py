"""Gamma variables of mean 1 as functions of standard normal scores, rank for rank."""

from functools import lru_cache

import numpy as np
from scipy.special import gammainccinv, gammaincinv, ndtr

from .arrays import Floats

_SCORES = np.linspace(-16.0, 16.0, 16_001)


def unit_gamma(shape: float, scores: Floats) -> Floats:
    """The variance is 1 / `shape`. Each quantile is taken from its nearer tail, to keep its digits."""
    tail, upper = ndtr(-np.abs(scores)), scores > 0
    values = np.empty(len(scores))
    values[upper] = gammainccinv(shape, tail[upper])
    values[~upper] = gammaincinv(shape, tail[~upper])
    return values / shape


def log_unit_gamma(shape: float, scores: Floats) -> Floats:
    """From a table, which is right to about six digits and several times faster than inverting."""
    return np.asarray(np.interp(scores, _SCORES, _log_table(float(shape))))


@lru_cache(maxsize=256)
def _log_table(shape: float) -> Floats:
    return np.asarray(np.log(np.maximum(unit_gamma(shape, _SCORES), 1e-300)))
