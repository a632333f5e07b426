"""Compiled quantile and expected-shortfall regressions on one regressor.

A simulated p-value needs thousands of fits, and a general linear programme takes milliseconds for each.
A best quantile line passes through two of the points. Held at one point, its best slope is a weighted
quantile of the slopes to the others, which gives the next point to hold (Wesolowsky's 1981 descent).
"""

import math

import numpy as np
from numba import njit

from ..numerics.arrays import Floats

ON_LINE = 1e-10  # for data scaled to about 1


@njit(nogil=True, cache=True, error_model="numpy")
def quantile_lines(x: Floats, responses: Floats, weights: Floats, level: float) -> Floats:
    """(rows, 2) intercepts and slopes that minimise each row's weighted quantile loss. `x` must vary."""
    rows, count = responses.shape
    lines, slopes, masses = np.zeros((rows, 2)), np.zeros(count), np.zeros(count)
    for row in range(rows):
        y, weight = responses[row], weights[row]
        total = 0.0
        for i in range(count):
            slopes[i], masses[i] = y[i], weight[i]
            total += weight[i]
        intercept, slope = _weighted_select(slopes, masses, count, level * total), 0.0
        # Go round the points. With ties a line may hold many, and it is the best only if none improves it.
        least, held, tried = math.inf, 0, 0
        while tried < count:
            if abs(y[held] - intercept - slope * x[held]) <= ON_LINE * (1 + abs(slope)):
                others, target = 0, 0.0
                for i in range(count):
                    run = x[i] - x[held]
                    if abs(run) > ON_LINE:
                        slopes[others], masses[others] = (y[i] - y[held]) / run, weight[i] * abs(run)
                        target += masses[others] * (level if run > 0 else 1 - level)
                        others += 1
                turned, loss = _weighted_select(slopes, masses, others, target), 0.0
                for i in range(count):
                    residual = y[i] - y[held] - turned * (x[i] - x[held])
                    loss += weight[i] * residual * (level - (residual < 0))
                if loss < least * (1 - 1e-12) - 1e-14:
                    intercept, slope, least, tried = y[held] - turned * x[held], turned, loss, 0
            held, tried = (held + 1) % count, tried + 1
        lines[row, 0], lines[row, 1] = intercept, slope
    return lines


@njit(nogil=True, cache=True, error_model="numpy")
def _weighted_select(values: Floats, masses: Floats, count: int, target: float) -> float:
    """The least of the first `count` values at which the mass reaches `target`. Overwrites both arrays."""
    while True:
        pivot = values[count // 2]
        below = equal = 0.0
        for i in range(count):
            below += masses[i] * (values[i] < pivot)
            equal += masses[i] * (values[i] == pivot)
        lower = target <= below
        if not lower:
            target -= below + equal
            if target <= 0:
                return float(pivot)
        kept = 0
        for i in range(count):
            value = values[i]
            values[kept], masses[kept] = value, masses[i]
            kept += value < pivot if lower else value > pivot
        if kept == 0:
            return float(pivot)
        count = kept


@njit(nogil=True, cache=True, error_model="numpy")
def shortfall_lines(x: Floats, targets: Floats) -> Floats:
    """(rows, 2) positive lines e that minimise the sum of target / e + log e, by Fisher scoring.

    With an `x` of zeros the line is a constant. NaN where the minimum is not attained.
    """
    lines = np.zeros((len(targets), 2))
    for row in range(len(targets)):
        target = targets[row]
        intercept = slope = rise = turn = 0.0
        for value in target:
            intercept += value / len(x)
        least, settled = math.inf, False
        for _ in range(300):
            loss = level_score = slope_score = mass = moment = inertia = 0.0
            for i in range(len(x)):
                fitted = intercept + rise + (slope + turn) * x[i]
                if not fitted > 1e-8:
                    loss = math.inf
                    break
                weight = 1 / fitted**2
                loss += target[i] / fitted + math.log(fitted)
                level_score += weight * (target[i] - fitted)
                slope_score += weight * (target[i] - fitted) * x[i]
                mass, moment, inertia = mass + weight, moment + weight * x[i], inertia + weight * x[i] ** 2
            if not loss <= least + 1e-11 or loss == math.inf:
                rise, turn = rise / 2, turn / 2
                continue
            intercept, slope, least = intercept + rise, slope + turn, loss
            spread = inertia - moment**2 / mass
            turn = (slope_score - moment / mass * level_score) / spread if spread > 0 else 0.0
            rise = (level_score - moment * turn) / mass
            settled = rise * level_score + turn * slope_score < 1e-10
            if settled:
                break
        lines[row, 0], lines[row, 1] = (intercept, slope) if settled else (math.nan, math.nan)
    return lines
