"""The compiled loops that visit every cell of rows by scenarios. They call each other, so they share a file.

They work in single precision with their own exp, log and sine, since only then are they vectorised. A
probability is right to about a millionth of itself, far into the tail. Losses are added in double precision.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from ..numerics.arrays import Bools, Floats, Ints, Singles
from .kernels import Indices

PROBIT, EXPONENTIAL, POISSON, GIVEN = range(4)  # links from a score to a probability; the last is none
LINKS = {"probit": PROBIT, "exponential": EXPONENTIAL, "poisson": POISSON}
COEFFICIENTS = 14  # of p, p^2, ... in the first four cumulants (1 + 2 + 3 + 4), and in the roughness (4)

States = NDArray[np.uint8]

_F = np.float32
_FUSED = {"contract", "nsz", "arcp"}
_SUMMED = {*_FUSED, "reassoc"}
_STRETCH = 1024  # scenarios at a time, which keeps the working arrays in the first cache
_ROOT_HALF_BITS = np.float32(0.5**0.5).view(np.int32)
# erfc(z) = t exp(-z^2 + polynomial(t)) with t = 1 / (1 + z / 2): Press and others, "Numerical Recipes".
_ERFC_HIGH = (0.17087277, -0.82215223, 1.48851587, -1.13520398, 0.27886807)
_ERFC = tuple(map(_F, (*_ERFC_HIGH, -0.18628806, 0.09678418, 0.37409196, 1.00002368, -1.26551223)))
_EXP = tuple(_F(1 / math.factorial(power)) for power in range(6, -1, -1))
_SINE = tuple(_F((-1) ** k / math.factorial(2 * k + 1)) for k in range(5, -1, -1))
_COSINE = tuple(_F((-1) ** k / math.factorial(2 * k)) for k in range(6, -1, -1))
_ATANH = tuple(_F(1 / power) for power in (9, 7, 5, 3, 1))
_EXPM1 = tuple(_F((-1) ** k / math.factorial(k + 1)) for k in range(5, -1, -1))


class Rows(NamedTuple):
    """Row r passes step k with probability link(threshold[r, k] * scale + slope[r] * its driver's value).

    The steps are nested: each is passed only if the one before is. A default is a row's last step.
    """

    link: int
    threshold: Singles  # (rows, steps)
    slope: Singles
    driver: Ints  # (rows, steps)
    values: Singles  # (drivers, scenarios)
    scale: Singles


class Window(NamedTuple):
    """How a loss counts towards ES and VaR, by its gap above VaR."""

    tolerance: float  # a smaller gap is none
    share: float  # of the scenarios at VaR that belong to the tail
    centre: float  # of the kernel (1 - ((gap - centre) / width)^2)^3 for VaR
    width: float  # 0 if only the scenarios at VaR count


@njit(nogil=True, cache=True, fastmath=_FUSED, inline="always")
def _polynomial(coefficients: tuple[np.float32, ...], x: np.float32) -> np.float32:
    total = _F(0.0)
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@njit(nogil=True, cache=True, fastmath=_FUSED, inline="always")
def _exp(x: np.float32) -> np.float32:
    x = min(max(x, _F(-60.0)), _F(40.0))
    power = np.floor(x * _F(1 / math.log(2.0)) + _F(0.5))
    rest = (x - power * _F(0.693359375)) + power * _F(2.12194440e-4)  # log 2 in two parts
    return _F(_polynomial(_EXP, rest) * np.int32((np.int32(power) + 127) << 23).view(np.float32))


@njit(nogil=True, cache=True, fastmath=_FUSED, error_model="numpy")
def _chances(rows: Rows, row: int, step: int, start: int, out: Singles) -> None:
    """The probabilities of one step, in the scenarios from `start` on."""
    values, scale = rows.values[rows.driver[row, step], start:], rows.scale[start:]
    threshold, slope = rows.threshold[row, step], rows.slope[row]
    if rows.link == PROBIT:
        for s in range(len(out)):
            score = threshold * scale[s] + slope * values[s]
            z = min(abs(score) * _F(0.5**0.5), _F(10.0))
            t = _F(1.0) / (_F(1.0) + _F(0.5) * z)
            tail = _F(0.5) * t * _exp(_polynomial(_ERFC, t) - z * z)
            out[s] = _F(1.0) - tail if score > 0 else tail
    elif rows.link == GIVEN:
        for s in range(len(out)):
            out[s] = values[s]
    else:
        for s in range(len(out)):
            out[s] = _exp(threshold * scale[s] + slope * values[s])
        if rows.link == EXPONENTIAL:
            for s in range(len(out)):
                hazard = out[s]
                series = hazard * _polynomial(_EXPM1, min(hazard, _F(0.25)))
                out[s] = series if hazard < _F(0.25) else _F(1.0) - _exp(-hazard)


@njit(nogil=True, cache=True, fastmath=_FUSED)
def cumulants(rows: Rows, coefficients: Singles) -> Singles:
    """(5, scenarios): sums over the rows of polynomials in their probabilities. See `COEFFICIENTS`."""
    sums, room = np.zeros((5, len(rows.scale)), _F), np.empty(_STRETCH, _F)
    for start in range(0, len(rows.scale), _STRETCH):
        chances = room[: min(_STRETCH, len(rows.scale) - start)]
        first, second, third = sums[0, start:], sums[1, start:], sums[2, start:]
        fourth, rough = sums[3, start:], sums[4, start:]
        for row in range(len(rows.slope)):
            _chances(rows, row, 0, start, chances)
            a1, b1, b2, c1, c2, c3, d1, d2, d3, d4, e1, e2, e3, e4 = coefficients[row]
            for s in range(len(chances)):
                p = chances[s]
                first[s] += p * a1
                second[s] += p * (b1 + p * b2)
                third[s] += p * (c1 + p * (c2 + p * c3))
            for s in range(len(chances)):
                p = chances[s]
                fourth[s] += p * (d1 + p * (d2 + p * (d3 + p * d4)))
                rough[s] += p * (e1 + p * (e2 + p * (e3 + p * e4)))
    return sums


@njit(nogil=True, cache=True, fastmath=_SUMMED)
def power_sums(rows: Rows, weights: Singles) -> Floats:
    """(rows, measures, 6) sums over the scenarios, for `weights` (measures, 3, scenarios).

    They are of p w0, p w1, p^2 w1, p w2, p^2 w2 and p^3 w2.
    """
    sums, room = np.zeros((len(rows.slope), len(weights), 6)), np.empty(_STRETCH, _F)
    for start in range(0, len(rows.scale), _STRETCH):
        chances = room[: min(_STRETCH, len(rows.scale) - start)]
        for row in range(len(rows.slope)):
            _chances(rows, row, 0, start, chances)
            for at in range(len(weights)):
                w0, w1, w2 = weights[at, 0, start:], weights[at, 1, start:], weights[at, 2, start:]
                a = b = c = d = e = f = _F(0.0)
                for s in range(len(chances)):
                    p = chances[s]
                    a, b, c = a + p * w0[s], b + p * w1[s], c + p * (p * w1[s])
                    d, e, f = d + p * w2[s], e + p * (p * w2[s]), f + p * (p * (p * w2[s]))
                for column, total in enumerate((a, b, c, d, e, f)):
                    sums[row, at, column] += total
    return sums


@njit(nogil=True, cache=True, fastmath=_SUMMED, error_model="numpy")
def _weigh(
    window: Window, others: Floats, loss: Floats, chances: Singles, weights: Floats
) -> tuple[float, float]:
    """What one outcome of a name adds to the sums for VaR and for ES."""
    tolerance, share, centre, width = window
    smooth, per_width, var, es = width > 0, 1 / max(width, 1e-300), 0.0, 0.0
    for s in range(len(weights)):
        gap, amount = others[s] + loss[s], weights[s] * chances[s] * loss[s]
        at = 1.0 if abs(gap) <= tolerance else 0.0
        t = min(abs(gap - centre) * per_width, 1.0)
        bump = 1.0 - t * t
        var += amount * (bump * bump * bump if smooth else at)
        es += amount * (1.0 if gap > tolerance else share * at)
    return var, es


class OwnLosses(NamedTuple):
    """What each row lost in the simulation: row r has the events from starts[r] up to starts[r + 1]."""

    known: bool  # otherwise a row's conditional mean stands for its loss
    starts: Ints
    scenario: Ints
    loss: Floats


@njit(nogil=True, cache=True, fastmath=_FUSED)
def leave_one_out(
    rows: Rows, losses: Floats, drawn: Floats, own: OwnLosses, window: Window, gaps: Floats, weights: Floats
) -> Floats:
    """(rows, 2): for VaR and for ES, the sums of weight * E[X count(others' loss + X) | factors].

    `losses` is (rows, steps + 1), by the number of steps passed. In default a row of `drawn` is added, and
    used over again if it is short. `gaps` are the scenarios' losses less VaR.
    """
    count, steps = len(gaps), rows.threshold.shape[1]
    sums, others, loss = np.zeros((len(losses), 2)), np.empty(count), np.empty(count)
    chances = np.empty((steps + 1, count), _F)
    for row in range(len(losses)):
        chances[0, :] = 1.0
        for step in range(steps):
            passed, stopped = chances[step + 1], chances[step]
            _chances(rows, row, step, 0, passed)
            for s in range(count):
                stopped[s] -= passed[s]
        for s in range(count):
            others[s] = gaps[s]
        # Further Poisson defaults are independent of those drawn, so the row's own loss stays in.
        if rows.link != POISSON and own.known:
            for event in range(own.starts[row], own.starts[row + 1]):
                others[own.scenario[event]] -= own.loss[event]
        elif rows.link != POISSON:
            for state in range(steps + 1):
                amount, chance = losses[row, state], chances[state]
                if amount != 0:
                    for s in range(count):
                        others[s] -= amount * chance[s]
        for state in range(steps + 1):
            is_random = state == steps and drawn.shape[1] > 0
            if losses[row, state] == 0 and not is_random:
                continue
            loss[:] = losses[row, state]
            if is_random:
                for start in range(0, count, drawn.shape[1]):
                    part, extra = loss[start : start + drawn.shape[1]], drawn[row]
                    for s in range(len(part)):
                        part[s] += extra[s]
            var, es = _weigh(window, others, loss, chances[state], weights)
            sums[row, 0] += var
            sums[row, 1] += es
    return sums


@njit(nogil=True, cache=True, fastmath=_FUSED, error_model="numpy")
def fill_normal(key: np.uint64, position: int, out: Singles) -> None:
    """Standard normals by Box and Muller, a pair from each number of SplitMix64 from `position` on.

    `out` has an even length. The radius has 31 bits, so nothing lies beyond 6.66.
    """
    half = len(out) // 2
    first, second = out[:half], out[half:]
    radii, angles = first.view(np.int32), second.view(np.int32)
    for i in range(half):
        bits = key + np.uint64(position + i) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
        radii[i], angles[i] = np.int32(bits >> np.uint64(33)), np.int32(bits)
    for i in range(half):
        turn = _F(first[i]).view(np.int32), _F(second[i]).view(np.int32)
        word = _F((_F(turn[0]) + _F(0.5)) * _F(2.0**-31)).view(np.int32)
        exponent = np.int32(np.int32(word - _ROOT_HALF_BITS) >> 23)
        mantissa = np.int32(word - (exponent << 23)).view(np.float32)
        ratio = (mantissa - _F(1.0)) / (mantissa + _F(1.0))
        log = _F(2.0) * ratio * _polynomial(_ATANH, ratio * ratio) + _F(exponent) * _F(math.log(2.0))
        radius, angle = np.sqrt(max(_F(-2.0) * log, _F(0.0))), _F(turn[1]) * _F(math.pi * 2.0**-32)
        first[i] = radius * angle * _polynomial(_SINE, angle * angle)
        second[i] = (radius if turn[1] & 1 else -radius) * _polynomial(_COSINE, angle * angle)


@njit(nogil=True, cache=True, fastmath=_FUSED)
def draw_states(
    rows: Rows, losses: Floats, key: np.uint64, first_row: int, states: States, totals: Floats
) -> None:
    """Draw each probit row's noise. Put the steps that it passes in `states`, and add its loss to `totals`.

    A row's noise depends on `key` and its number alone, so rows can be drawn again without the others.
    `states` may be empty.
    """
    count, last = len(totals), rows.threshold.shape[1] - 1
    pairs, per_scale = (count + 1) // 2, _F(1.0) / rows.scale
    room, loss = np.empty(_STRETCH, _F), np.empty(_STRETCH)
    for start in range(0, count, _STRETCH):
        size = min(_STRETCH, count - start)
        falls, sums, scaled = room[: size + size % 2], totals[start:], per_scale[start:]
        for row in range(len(losses)):
            fill_normal(key, (first_row + row) * pairs + start // 2, falls)
            values, slope = rows.values[rows.driver[row, 0], start:], rows.slope[row]
            table, cuts, best = losses[row, 1:], rows.threshold[row], losses[row, 0]
            for s in range(size):
                falls[s] = -(falls[s] + slope * values[s]) * scaled[s]
                loss[s] = best
            # Four steps at a time, by selection: looking the loss up in the table would not be vectorised.
            for i in range(0, last + 1, 4):
                j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
                cut_i, cut_j, cut_k, cut_m = cuts[i], cuts[j], cuts[k], cuts[m]
                at_i, at_j, at_k, at_m = table[i], table[j], table[k], table[m]
                for s in range(size):
                    fall, found = falls[s], loss[s]
                    found = at_i if fall < cut_i else found
                    found = at_j if fall < cut_j else found
                    found = at_k if fall < cut_k else found
                    loss[s] = at_m if fall < cut_m else found
            for s in range(size):
                sums[s] += loss[s]
            if states.size:
                state = states[row, start : start + size]
                state[:] = 0
                for cut in cuts:
                    for s in range(size):
                        state[s] += falls[s] < cut


@njit(nogil=True, cache=True, fastmath=_FUSED, error_model="numpy")
def draw_twisted(
    rows: Rows, losses: Floats, theta: Floats, chosen: Bools, uniforms: Floats, density: Floats
) -> States:
    """Defaults whose odds are multiplied by exp(theta * loss) in the chosen scenarios.

    In every scenario, `density` is multiplied by the twisted probability of its outcome over the true one.
    """
    states, (chances, odds) = np.empty(uniforms.shape, np.uint8), np.empty((2, len(theta)), _F)
    for row in range(len(losses)):
        _chances(rows, row, 0, 0, chances)
        amount, uniform, state = losses[row, 1], uniforms[row], states[row]
        for s in range(len(theta)):
            odds[s] = _exp(_F(theta[s] * amount))
        for s in range(len(theta)):
            p, multiple = np.float64(chances[s]), np.float64(odds[s])
            share = 1.0 / (1.0 + p * (multiple - 1.0))
            failed = uniform[s] < (p * multiple * share if chosen[s] else p)
            density[s] *= multiple * share if failed else share
            state[s] = failed
    return states


@njit(nogil=True, cache=True)
def cells_apart(states: States, usual: States, least: int) -> tuple[Indices, Indices]:
    """The rows and scenarios whose state is at least `least`, and not the row's usual one."""
    found, count = np.empty((2, states.size + 1), np.uint32), np.uint64(0)
    for row in range(len(states)):
        first, state = count, states[row]
        for s in range(len(state)):
            found[1, count] = s
            count += np.uint64((state[s] != usual[row]) & (state[s] >= least))
        found[0, first:count] = row
    return found[0, :count], found[1, :count]
