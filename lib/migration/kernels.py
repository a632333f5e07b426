"""The compiled loops: multinomial log-likelihoods with their derivatives, and the particle filter.

All three models are sets of multinomial rows. Cell m of a row has the signal

    theta_m = offset_m + loadings_m . x

and, under the probit link, the probability Phi(theta_m) - Phi(theta_{m+1}), with +inf for the row's
first signal and -inf after its last. Under the logit link it is proportional to exp(theta_m).
Multinomial coefficients are left out here.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from ..numerics.arrays import Floats, Ints
from ..numerics.statespace import Expansion

_UNBOUNDED = 1e300  # a row's outer signals: finite, so that times a density of 0 they give 0
# A logit row's commonest move has the signal 0, so only a particle that deserves no weight gets beyond this.
_LARGEST_SIGNAL = 60.0
_EXP_SERIES = tuple(1 / math.factorial(order) for order in range(11, -1, -1))
_MOST_DEGREE = 64
_INTERPOLATION_ERROR = 1e-6  # in a period's log-likelihood
_COSINES = np.cos(np.pi * np.arange(2 * _MOST_DEGREE) / _MOST_DEGREE)


class Signals(NamedTuple):
    """The cells that can occur, row after row."""

    counts: Floats  # (paths or 1, periods, cells)
    offsets: Floats  # (periods, cells)
    loadings: Floats  # (cells, factors)
    starts: Ints  # (rows + 1,)
    drivers: Ints  # (rows,), the one factor of each probit row; empty under the logit link


class Proposal(NamedTuple):
    """The Laplace posterior as a Markov chain in deviations from the mode: d_t = pull d_{t-1} + root z."""

    mode: Floats  # (periods, factors)
    pull: Floats  # (periods, factors, factors)
    root: Floats
    gradient: Floats  # of the log-likelihood at the mode
    information: Floats


@njit(nogil=True, cache=True, error_model="numpy")
def _band(upper: float, lower: float, upper_tail: float, lower_tail: float) -> float:
    """Phi(upper) - Phi(lower) from each bound's smaller tail, so that no digits cancel."""
    if lower > 0:
        return lower_tail - upper_tail
    return upper_tail - lower_tail if upper < 0 else 1 - upper_tail - lower_tail


@njit(nogil=True, cache=True, error_model="numpy")
def probit_terms(signals: Signals, paths: Floats, found: Expansion, scores: Floats) -> None:
    """Add to `found`, and to `scores` (paths or 1, periods, cells) the derivative by each signal."""
    counts, offsets, loadings, starts, drivers = signals
    for path in range(len(paths)):
        own, kept = min(path, len(counts) - 1), min(path, len(scores) - 1)
        for t in range(paths.shape[1]):
            value = 0.0
            for row, factor in enumerate(drivers):
                loading, last = loadings[starts[row], factor], starts[row + 1] - 1
                upper, upper_tail, upper_density = _UNBOUNDED, 0.0, 0.0
                slope = curvature = 0.0
                for cell in range(starts[row], last + 1):
                    lower, lower_tail, lower_density = -_UNBOUNDED, 0.0, 0.0
                    if cell < last:
                        lower = offsets[t, cell + 1] + loading * paths[path, t, factor]
                        lower_tail = 0.5 * math.erfc(abs(lower) * math.sqrt(0.5))
                        lower_density = math.exp(-0.5 * lower * lower) / math.sqrt(2 * math.pi)
                    count = counts[own, t, cell]
                    if count > 0:
                        chance = _band(upper, lower, upper_tail, lower_tail)
                        above, below = upper_density / chance, lower_density / chance
                        value += count * math.log(chance)
                        slope += count * (above - below)
                        curvature += count * ((above - below) ** 2 + upper * above - lower * below)
                        scores[kept, t, cell] += count * above
                        scores[kept, t, min(cell + 1, last)] -= count * below
                    upper, upper_tail, upper_density = lower, lower_tail, lower_density
                found.gradient[path, t, factor] += loading * slope
                found.information[path, t, factor, factor] += loading * loading * curvature
            found.value[path] += value


@njit(nogil=True, cache=True, error_model="numpy")
def logit_terms(signals: Signals, paths: Floats, found: Expansion, scores: Floats) -> None:
    """As `probit_terms`."""
    counts, offsets, loadings, starts, _ = signals
    factors = paths.shape[2]
    odds, average = np.zeros(len(loadings)), np.zeros(factors)
    for path in range(len(paths)):
        own, kept = min(path, len(counts) - 1), min(path, len(scores) - 1)
        for t in range(paths.shape[1]):
            value = 0.0
            for row in range(len(starts) - 1):
                first, stop = starts[row], starts[row + 1]
                top, size, total = -np.inf, 0.0, 0.0
                for cell in range(first, stop):
                    odds[cell] = offsets[t, cell]
                    for i in range(factors):
                        odds[cell] += loadings[cell, i] * paths[path, t, i]
                    top, size = max(top, odds[cell]), size + counts[own, t, cell]
                for cell in range(first, stop):
                    value += counts[own, t, cell] * (odds[cell] - top)
                    odds[cell] = math.exp(odds[cell] - top)
                    total += odds[cell]
                value -= size * math.log(total)
                for i in range(factors):
                    average[i] = 0.0
                    for cell in range(first, stop):
                        average[i] += odds[cell] / total * loadings[cell, i]
                for cell in range(first, stop):
                    expected = size * odds[cell] / total
                    scores[kept, t, cell] = surprise = counts[own, t, cell] - expected
                    for i in range(factors):
                        found.gradient[path, t, i] += surprise * loadings[cell, i]
                        spread = expected * (loadings[cell, i] - average[i])
                        for j in range(factors):
                            found.information[path, t, i, j] += spread * (loadings[cell, j] - average[j])
            found.value[path] += value


@njit(nogil=True, cache=True, error_model="numpy")
def _probit_loglik(signals: Signals, t: int, factor: int, level: float) -> float:
    """Of the rows that `factor` drives, in period `t`."""
    counts, offsets, loadings, starts, drivers = signals
    value = 0.0
    for row in range(len(drivers)):
        if drivers[row] == factor:
            upper, upper_tail = _UNBOUNDED, 0.0
            for cell in range(starts[row], starts[row + 1]):
                lower, lower_tail = -_UNBOUNDED, 0.0
                if cell + 1 < starts[row + 1]:
                    lower = offsets[t, cell + 1] + loadings[cell, factor] * level
                    lower_tail = 0.5 * math.erfc(abs(lower) * math.sqrt(0.5))
                if counts[0, t, cell] > 0:
                    value += counts[0, t, cell] * math.log(_band(upper, lower, upper_tail, lower_tail))
                upper, upper_tail = lower, lower_tail
    return value


@njit(nogil=True, cache=True, error_model="numpy")
def _logit_loglik(signals: Signals, t: int, level: float) -> float:
    """Of a model with one factor, in period `t`."""
    counts, offsets, loadings, starts, _ = signals
    value = 0.0
    for row in range(len(starts) - 1):
        size = total = 0.0
        for cell in range(starts[row], starts[row + 1]):
            signal = min(offsets[t, cell] + loadings[cell, 0] * level, _LARGEST_SIGNAL)
            value += counts[0, t, cell] * signal
            size, total = size + counts[0, t, cell], total + math.exp(signal)
        value -= size * math.log(total)
    return value


@njit(nogil=True, cache=True, error_model="numpy")
def _loglik(signals: Signals, t: int, factor: int, level: float) -> float:
    if len(signals.drivers):
        return _probit_loglik(signals, t, factor, level)
    return _logit_loglik(signals, t, level)


@njit(nogil=True, cache=True, error_model="numpy")
def _add_one_factor(signals: Signals, t: int, factor: int, mode: float, cloud: Floats, logs: Floats) -> None:
    """Add each particle's log-likelihood of the rows that `factor` alone drives. It is a smooth function of
    one number, so a Chebyshev interpolant over the cloud's range replaces a thousand evaluations by a dozen.
    """
    low = high = cloud[0]
    for deviation in cloud:
        low, high = min(low, deviation), max(high, deviation)
    middle, half = (high + low) / 2, (high - low) / 2
    values, terms = np.zeros(_MOST_DEGREE + 1), np.zeros(_MOST_DEGREE + 1)
    degree, settled = 4, False
    while degree < _MOST_DEGREE and not settled:
        degree *= 2
        stride = _MOST_DEGREE // degree
        for node in range(0, _MOST_DEGREE + 1, stride):
            if degree == 8 or node // stride % 2:  # the others are the previous degree's
                level = mode + middle + half * _COSINES[node]
                # The cosine transform counts the two end nodes half, and likewise the two end terms.
                values[node] = _loglik(signals, t, factor, level) / (1 if node % _MOST_DEGREE else 2)
        for order in range(degree + 1):
            total = 0.0
            for node in range(0, _MOST_DEGREE + 1, stride):
                total += values[node] * _COSINES[order * node & (2 * _MOST_DEGREE - 1)]
            terms[order] = total / degree * (2 if order % degree else 1)
        settled = abs(terms[degree]) + abs(terms[degree - 1]) < _INTERPOLATION_ERROR
    if not settled:
        for particle in range(len(cloud)):
            logs[particle] += _loglik(signals, t, factor, mode + cloud[particle])
        return
    # Clenshaw's recurrence, two orders at a time, with the particles innermost so that it vectorises.
    even, odd, scale = np.zeros(len(cloud)), np.zeros(len(cloud)), 2 / half
    for order in range(degree, 0, -2):
        even_term, odd_term = terms[order], terms[order - 1]
        for particle in range(len(cloud)):
            twice = (cloud[particle] - middle) * scale
            even[particle] = even_term + twice * odd[particle] - even[particle]
            odd[particle] = odd_term + twice * even[particle] - odd[particle]
    for particle in range(len(cloud)):
        logs[particle] += terms[0] + (cloud[particle] - middle) * scale / 2 * odd[particle] - even[particle]


@njit(nogil=True, cache=True, error_model="numpy")
def _add_logit(signals: Signals, t: int, mode: Floats, cloud: Floats, logs: Floats) -> None:
    """Add each particle's log-likelihood, with the particles innermost so that the loops vectorise."""
    counts, offsets, loadings, starts, _ = signals
    signal, total = np.empty(len(logs)), np.empty(len(logs))
    for row in range(len(starts) - 1):
        size = counts[0, t, starts[row] : starts[row + 1]].sum()
        if size == 0:
            continue
        total[:] = 0.0
        for cell in range(starts[row], starts[row + 1]):
            signal[:], count = offsets[t, cell], counts[0, t, cell]
            for i in range(len(mode)):
                loading, centre, deviations = loadings[cell, i], mode[i], cloud[i]
                for particle in range(len(logs)):
                    signal[particle] += loading * (centre + deviations[particle])
            for particle in range(len(logs)):
                held = min(signal[particle], _LARGEST_SIGNAL)
                logs[particle] += count * held
                total[particle] += _exp(held)
        for particle in range(len(logs)):
            logs[particle] -= size * math.log(total[particle])


@njit(nogil=True, cache=True, inline="always")
def _exp(signal: float) -> float:
    """Unlike `math.exp` it vectorises. The relative error is under 1e-13 for signals of up to 20 in size."""
    x, series = max(signal, -_LARGEST_SIGNAL) / 64, 0.0
    for coefficient in _EXP_SERIES:
        series = series * x + coefficient
    for _ in range(6):
        series *= series
    return series


@njit(nogil=True, cache=True, error_model="numpy")
def _resample(logs: Floats, uniform: float, parents: Ints) -> float:
    """Draw `parents` systematically, and return the log of the mean weight. Overwrites `logs`."""
    size, top, total = len(logs), -np.inf, 0.0
    for value in logs:
        top = max(top, value)
    for particle in range(size):
        total += math.exp(logs[particle] - top)
        logs[particle], parents[particle] = total, 0
    if not total > 0:
        return np.nan
    scale = size / total
    for particle in range(size - 1):  # mark where each parent's children end, which needs no search
        end = int(logs[particle] * scale + uniform)
        if end < size:
            parents[end] += 1
    for particle in range(1, size):
        parents[particle] += parents[particle - 1]
    return top + math.log(total / size)


@njit(nogil=True, cache=True, error_model="numpy")
def filter_particles(signals: Signals, proposal: Proposal, normals: Floats, uniforms: Floats) -> float:
    """The sum over periods of the log mean of p(y | x) / exp(gradient' d - d' information d / 2).

    `normals` is (periods, factors, particles), and `cloud` holds the particles' deviations d from the mode.
    The result is NaN if no particle keeps a weight.
    """
    periods, factors, size = normals.shape
    cloud, before = np.zeros((factors, size)), np.zeros((factors, size))
    logs, parents, total = np.zeros(size), np.zeros(size, dtype=np.int64), 0.0
    apart = len(signals.drivers) > 0 or factors == 1  # whether each row has a single factor
    for t in range(periods):
        for particle in range(size):
            logs[particle] = 0.0
        for i in range(factors):
            for particle in range(size):
                before[i, particle] = cloud[i, parents[particle]]
            for particle in range(size):
                cloud[i, particle] = 0.0
        for i in range(factors):
            for j in range(factors):
                pull, root = proposal.pull[t, i, j], proposal.root[t, i, j]
                for particle in range(size):
                    cloud[i, particle] += pull * before[j, particle] + root * normals[t, j, particle]
        for i in range(factors):
            for j in range(factors):
                slope, bend = proposal.gradient[t, i] * (i == j), proposal.information[t, i, j] / 2
                for particle in range(size):
                    logs[particle] += cloud[i, particle] * (bend * cloud[j, particle] - slope)
            if apart:
                _add_one_factor(signals, t, i, proposal.mode[t, i], cloud[i], logs)
        if not apart:
            _add_logit(signals, t, proposal.mode[t], cloud, logs)
        total += _resample(logs, uniforms[t], parents)
    return total
