"""The bandwidth of a Gaussian kernel density estimate."""

import numpy as np
from numpy.polynomial.hermite_e import hermeval
from scipy.optimize import brentq

from .arrays import Floats

_BINS = 1000


def sheather_jones(values: Floats) -> float:
    """The solve-the-equation rule of Sheather and Jones (1991), or Silverman's where it has no solution."""
    count = len(values)
    if not np.ptp(values) > 0:  # then any width will do
        return float(0.9 * count**-0.2)
    quartiles = np.quantile(values, [0.25, 0.75])
    scale = min(values.std(ddof=1), np.ptp(quartiles) / 1.349 or np.inf)
    heights, edges = np.histogram(values - values.min(), _BINS)
    pairs = np.correlate(heights, heights, "full")
    distances = (edges[1] - edges[0]) * np.arange(1 - _BINS, _BINS)

    def roughness(order: int, width: float) -> float:
        """The integral of the square of the density's derivative of half this order."""
        steps = distances / width
        total = pairs @ (hermeval(steps, [0] * order + [1]) * np.exp(-(steps**2) / 2))
        return float(abs(total) / (count * (count - 1) * width ** (order + 1) * np.sqrt(2 * np.pi)))

    ratio = roughness(4, 1.24 * scale * count ** (-1 / 7)) / roughness(6, 1.23 * scale * count ** (-1 / 9))

    def gap(width: float) -> float:
        pilot = 1.357 * ratio ** (1 / 7) * width ** (5 / 7)
        return float((2 * np.sqrt(np.pi) * count * roughness(4, pilot)) ** -0.2 - width)

    rule_of_thumb = float(0.9 * scale * count**-0.2)
    low, high = rule_of_thumb / 8, rule_of_thumb * 3
    return float(brentq(gap, low, high, xtol=1e-6 * low)) if gap(low) * gap(high) < 0 else rule_of_thumb
