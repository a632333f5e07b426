"""The forward-backward recursions for one autoregressive factor on a grid."""

import math

import numpy as np
from numba import njit

from ..numerics.arrays import Floats

_REACH = 9.0  # innovation standard deviations, beyond which a transition is negligible


@njit(nogil=True, cache=True, error_model="numpy")
def smooth_on_grid(nodes: Floats, heights: Floats, persistence: float) -> tuple[float, Floats, Floats]:
    """Sum over every path x through the evenly spaced `nodes` (periods, nodes) of

        exp(-x[0]^2 / 2) * prod exp(-(x[t] - persistence x[t-1])^2 / (2 (1 - persistence^2))) * prod heights.

    Returns the log of the sum, each node's share in it, and the mean of x[t] x[t - 1] under those shares.
    """
    periods, count = nodes.shape
    weights, crossed = np.zeros((periods, count)), np.zeros(periods - 1)
    kernel, message, earlier = np.zeros((count, count)), np.ones(count), np.zeros(count)
    totals = np.zeros(periods)
    for t in range(periods):
        if t:
            _fill_kernel(kernel, nodes[t - 1], nodes[t], persistence)
            for i in range(count):
                for j in range(count):
                    weights[t, j] += weights[t - 1, i] * kernel[i, j]
        for j in range(count):
            weights[t, j] = heights[t, j] * (weights[t, j] if t else math.exp(-0.5 * nodes[0, j] ** 2))
            totals[t] += weights[t, j]
        for j in range(count):
            weights[t, j] /= totals[t]
    log_sum = math.log(totals[0])
    for t in range(periods - 1, 0, -1):
        log_sum += math.log(totals[t])
        _fill_kernel(kernel, nodes[t - 1], nodes[t], persistence)
        for j in range(count):
            message[j] *= heights[t, j] / totals[t]
        for i in range(count):
            mass = moment = 0.0
            for j in range(count):
                mass += kernel[i, j] * message[j]
                moment += kernel[i, j] * message[j] * nodes[t, j]
            crossed[t - 1] += weights[t - 1, i] * nodes[t - 1, i] * moment
            weights[t - 1, i] *= mass
            earlier[i] = mass
        message, earlier = earlier, message
    return log_sum, weights, crossed


@njit(nogil=True, cache=True, error_model="numpy")
def _fill_kernel(kernel: Floats, before: Floats, after: Floats, persistence: float) -> None:
    """On an even grid the ratios of a Gaussian are geometric, so a row needs only two exponentials."""
    spread = math.sqrt(1 - persistence**2)
    step = (after[1] - after[0]) / spread
    decay = math.exp(-step * step)
    for i in range(len(before)):
        start = (after[0] - persistence * before[i]) / spread
        height = ratio = 0.0
        for j in range(len(after)):
            distance = start + j * step
            if abs(distance) > _REACH:
                height = 0.0
            elif height == 0.0:
                height, ratio = math.exp(-0.5 * distance**2), math.exp(-step * (distance + step / 2))
            else:
                height, ratio = height * ratio, ratio * decay
            kernel[i, j] = height
