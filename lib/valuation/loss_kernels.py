"""Compiled sums over a book's loans and periods, for one scenario after another.

Expected LGD depends on one number, the log of collateral over exposure, so it is read from tables
on `COVERS`.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from ..numerics.arrays import Bools, Floats, Ints
from .kernels import Singles

_REACH, _NODES_PER_UNIT = 8, 128
COVERS = np.linspace(-_REACH, _REACH, 2 * _REACH * _NODES_PER_UNIT + 1)


class Exposures(NamedTuple):
    """A default of a loan in one period costs `certain`, plus `at_risk` times the LGD that collateral leaves.

    Both are present values, scaled down in a short last period. An obligor's loans are neighbours.
    """

    grade: Ints
    new_obligor: Bools
    secured: Bools
    last_length: Floats
    starts: Ints  # (loans + 1,): where each loan's periods begin in the three arrays below
    certain: Floats
    at_risk: Floats
    log_cover: Floats
    lgd_tables: Floats  # (periods, covers)
    lgd_surprises: Floats  # equally likely departures of an unsecured loan's LGD from its mean
    accounts: Ints  # above 1 for a pool


class States(NamedTuple):
    """Scenarios at the horizon.

    `cuts` divide the unit interval among an obligor's outcomes: default in period 1, 2, ... up to the
    horizon, and then the grades, worst first. The last cut lies above 1, so every draw has an outcome.
    """

    cuts: Floats  # (scenarios, grades, outcomes + 1)
    log_prices: Floats  # (scenarios, horizon)
    marginal_pd: Singles  # (scenarios, grades, periods after the horizon)
    expected_log_prices: Floats  # the same shape: given default in that period from that grade


@njit(inline="always")
def _locate(log_cover: float) -> tuple[np.uint64, float]:
    """The node below a cover, which is never the last, and the share of the way to the next."""
    position = min(max((log_cover + _REACH) * _NODES_PER_UNIT, 0.0), len(COVERS) - 1.000001)
    return np.uint64(position), position - np.floor(position)


@njit(nogil=True, cache=True, fastmath=True)
def add_pooled(tables: Floats, marginal_pd: Singles, log_prices: Floats, losses: Floats) -> None:
    """losses[i, j, s] += the sum over k of marginal_pd[j, k, s] * tables[i, k] at log_prices[j, k, s].

    `tables` also has the periods up to the horizon, which are skipped.
    """
    horizon = tables.shape[1] - marginal_pd.shape[1]
    for j in range(marginal_pd.shape[0]):
        for k in range(marginal_pd.shape[1]):
            for s in range(marginal_pd.shape[2]):
                node, share = _locate(log_prices[j, k, s])
                for i in range(len(tables)):
                    low, high = tables[i, horizon + k, node], tables[i, horizon + k, node + np.uint64(1)]
                    losses[i, j, s] += marginal_pd[j, k, s] * (low + share * (high - low))


@njit(inline="always")
def _later_loss(book: Exposures, states: States, loan: int, scenario: int, grade: int) -> float:
    """Equation 2.4: what the loan is expected to lose after the horizon, if it is then in `grade`."""
    horizon, total = states.log_prices.shape[1], 0.0
    first = book.starts[loan] + horizon
    for k in range(book.starts[loan + 1] - first):
        loss = book.certain[first + k]
        if book.secured[loan]:
            node, share = _locate(book.log_cover[first + k] + states.expected_log_prices[scenario, grade, k])
            low, high = book.lgd_tables[horizon + k, node], book.lgd_tables[horizon + k, node + np.uint64(1)]
            loss += book.at_risk[first + k] * (low + share * (high - low))
        total += states.marginal_pd[scenario, grade, k] * loss
    return total


@njit(nogil=True, cache=True, fastmath=True)
def _add_pool(
    book: Exposures,
    states: States,
    central: States,
    loan: int,
    s: int,
    rng: np.random.Generator,
    losses: Floats,
) -> None:
    """A pool's accounts are shared out over the outcomes, by one binomial draw after another."""
    horizon, grades, grade = states.log_prices.shape[1], states.cuts.shape[1], book.grade[loan]
    unmoved, reference = _later_loss(book, states, loan, s, grade), _later_loss(book, central, loan, 0, grade)
    accounts = left = book.accounts[loan]
    for outcome in range(horizon + grades):
        low, high = states.cuts[s, grade, outcome], states.cuts[s, grade, outcome + 1]
        count = rng.binomial(left, min(max((high - low) / max(1 - low, 1e-12), 0.0), 1.0))
        left -= count
        at, end = book.starts[loan] + outcome, book.starts[loan + 1]
        if count and outcome >= horizon:
            moved = _later_loss(book, states, loan, s, horizon + grades - 1 - outcome)
            losses[1, s] += count / accounts * (moved - unmoved)
        elif count and at < end:
            length = book.last_length[loan] if at == end - 1 else 1.0
            count = rng.binomial(count, length)  # the others were repaid before their default
            if book.secured[loan]:
                lgd = max(1 - np.exp(book.log_cover[at] + states.log_prices[s, outcome]), 0.0)
            else:  # with the spread of a mean over the accounts that default
                lgd = book.lgd_surprises[int(rng.random() * len(book.lgd_surprises))] / max(count, 1) ** 0.5
            losses[0, s] += (
                count / accounts * ((book.certain[at] + book.at_risk[at] * lgd) / length - reference)
            )
            losses[1, s] += count / accounts * (reference - unmoved)


@njit(nogil=True, cache=True, fastmath=True)
def draw_losses(book: Exposures, states: States, central: States, rng: np.random.Generator) -> Floats:
    """Draw every obligor's outcome. Returns (2, scenarios): the default loss, and how much the migration
    loss differs from that of a book in which nobody moves. `central` gives the loans' reference values."""
    (scenarios, horizon), grades = states.log_prices.shape, states.cuts.shape[1]
    losses = np.zeros((2, scenarios))
    uniform, surprise, has_surprise = 0.0, 0.0, False
    for s in range(scenarios):
        for loan in range(len(book.grade)):
            if book.new_obligor[loan]:
                uniform, has_surprise = rng.random(), False
            if book.accounts[loan] > 1:
                _add_pool(book, states, central, loan, s, rng, losses)
                continue
            grade = book.grade[loan]
            stay = horizon + grades - 1 - grade
            if states.cuts[s, grade, stay] <= uniform < states.cuts[s, grade, stay + 1]:
                continue
            outcome = 0
            while uniform >= states.cuts[s, grade, outcome + 1]:
                outcome += 1
            unmoved = _later_loss(book, states, loan, s, grade)
            if outcome >= horizon:
                losses[1, s] += _later_loss(book, states, loan, s, horizon + grades - 1 - outcome) - unmoved
                continue
            at, end = book.starts[loan] + outcome, book.starts[loan + 1]
            length = book.last_length[loan] if at == end - 1 else 1.0
            low, high = states.cuts[s, grade, outcome], states.cuts[s, grade, outcome + 1]
            if at >= end or uniform >= low + length * (high - low):
                continue  # repaid before the default
            if book.secured[loan]:
                lgd = max(1 - np.exp(book.log_cover[at] + states.log_prices[s, outcome]), 0.0)
            else:
                if not has_surprise:  # an obligor's unsecured loans share one draw
                    surprise = book.lgd_surprises[int(rng.random() * len(book.lgd_surprises))]
                    has_surprise = True
                lgd = surprise  # the mean LGD is part of `certain`
            reference = _later_loss(book, central, loan, 0, grade)
            losses[0, s] += (book.certain[at] + book.at_risk[at] * lgd) / length - reference
            losses[1, s] += reference - unmoved
    return losses
