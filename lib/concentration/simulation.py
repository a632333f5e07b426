"""Importance sampling of the tail: Algorithms 1 and 2 of Lütkebohmert and Sester, corrected.

Both draw the factor from a law centred on its quantile, and then twist each name's loss L towards high
values (Glasserman and Li, "Importance Sampling for Book Credit Risk"):

    twisted law of L = its own law * exp(twist * L) / M,    M = E[exp(twist * L) | factor]
    likelihood ratio = the factor's ratio * product over the names of M exp(-twist * L)

M averages over the LGD as well as over the states, default among them, so the LGD is twisted too. That
is exact: a beta law times exp(t * LGD) is a mixture of Beta(a + k, b) over k = 0, 1, ..., weighted by the
terms of Kummer's series 1F1(a; a + b; t). The quantile adds up ratios alone, not ratios times losses.
"""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from scipy.special import hyp1f1, ndtri

from ..credit.distribution import LossDistribution
from ..credit.sampling import Proposal
from ..numerics.arrays import Floats, Ints
from ..numerics.chunks import map_chunks, seeded_rng, split
from .exact import Tail, fine_grained_var
from .names import ActuarialNames, Names, stressed_factor

_CHUNK = 10_000  # scenarios
_STRATA = 50
_MOST_EXPONENT = 30.0  # of the twist on any one name
_TERMS = np.arange(100)  # of Kummer's series, which has converged by then


@dataclass(frozen=True)
class _Sampling:
    names: Names
    proposal: Proposal
    stretch: float  # of a gamma factor, which is its exponential tilt
    edges: Floats  # of bands of the factor's score
    twists: Floats  # one per band
    seed: int


def usual_scenarios(names: int) -> int:
    """Large books cost more per scenario, and need fewer."""
    return int(np.clip(round(1e7 / names, -3), 5000, 100_000))


def simulate_tail(
    names: Names, level: float, scenarios: int, seed: int, executor: Executor | None = None
) -> Tail:
    """VaR and ES with their standard errors."""
    if isinstance(names, ActuarialNames):
        plan = _tilted_plan(names, level, seed)
    else:
        plan = _shifted_plan(names, level, seed)
    draws = map_chunks(_simulate_chunk, plan, split(scenarios, _CHUNK), executor, "Importance sampling")
    losses, ratios = np.concatenate(list(draws), axis=1)
    law = LossDistribution.from_samples(losses, ratios, _STRATA)
    return Tail(law.var(level), law.es(level), law.var_se(level), law.es_se(level))


def _tilted_plan(names: ActuarialNames, level: float, seed: int) -> _Sampling:
    """Algorithm 1: one twist for all scenarios, which all but cancels the factor from the ratio (3.3)."""
    stretch, trials = max(stressed_factor(level, names.precision), 1.0), _trial_twists(names)
    tilts = sum(_growth(block, trials)[0][:, :, -1].T @ (block.pd * block.omega) for block in names.blocks())
    # Where the factor hardly matters, (3.3) asks for a twist far beyond the tail of interest. The relative
    # entropy is about minus the log probability of the loss that a twist makes typical.
    log_m, mean = _twisted(names, trials, np.ones(1))
    twist = min(
        np.interp(names.precision * (1 - 1 / stretch), tilts - names.pd @ names.omega, trials),
        np.interp(-np.log1p(-level), trials * mean[:, 0] - log_m[:, 0], trials),
    )
    unshifted = Proposal(np.ones(1), np.zeros(1), np.ones(1))
    return _Sampling(names, unshifted, stretch, np.empty(0), np.array([twist]), seed)


def _shifted_plan(names: Names, level: float, seed: int) -> _Sampling:
    """Algorithm 2: in milder years, twist until the mean loss is that at the factor's quantile (3.6)."""
    centre, trials = float(ndtri(level)), _trial_twists(names)
    edges = centre - 5 * np.linspace(1, 0, 25) ** 2
    target = fine_grained_var(names, level)
    twists = [np.interp(target, means, trials) for means in _twisted(names, trials, edges)[1].T]
    # A small book also reaches its tail in ordinary years, which one shift alone would rarely draw.
    proposal = Proposal(np.ones(1), centre * np.array([0.0, 0.5, 1.0]), np.array([0.1, 0.3, 0.6]))
    return _Sampling(names, proposal, 1.0, edges, np.array([*twists, 0.0]), seed)


def _trial_twists(names: Names) -> Floats:
    """Any twist leaves the estimate unbiased, so interpolating between these is precise enough."""
    widest = np.ptp(names.losses, axis=1) + names.claims * (names.lgd_variance > 0)
    return np.append(0.0, np.geomspace(1e-4, 1.0, 40) * _MOST_EXPONENT / max(float(widest.max()), 1e-12))


def _growth(names: Names, twists: Floats) -> tuple[Floats, Floats]:
    """E[exp(twist * L)] and E[L exp(twist * L)] in each state, both (names, twists, states)."""
    losses = names.losses[:, None, :]
    growth = np.exp(twists[:, None] * losses)
    slopes = losses * growth
    spread = names.lgd_variance > 0
    claims, lgd, alpha, beta = (a[spread, None] for a in (names.claims, names.lgd, *names.beta_shapes()))
    floor = names.losses[spread, -1:] - claims * lgd
    plain, raised = (
        np.exp(twists * floor) * hyp1f1(alpha + k, alpha + beta + k, twists * claims) for k in (0, 1)
    )
    growth[spread, :, -1], slopes[spread, :, -1] = plain, floor * plain + claims * lgd * raised
    return growth, slopes


def _twisted(names: Names, twists: Floats, factor: Floats) -> tuple[Floats, Floats]:
    """The sum of log M and the twisted mean loss, both (twists, values of the factor)."""
    log_m, mean = np.zeros((2, len(twists), len(factor)))
    for block in names.blocks():
        chances = block.probabilities(factor)
        growth, slopes = (part @ chances for part in _growth(block, twists))
        log_m += np.log(growth).sum(0)
        mean += (slopes / growth).sum(0)
    return log_m, mean


def _simulate_chunk(plan: _Sampling, scenarios: range) -> Floats:
    """(2, scenarios): losses and likelihood ratios."""
    rng = seeded_rng(plan.seed, "concentration", scenarios.start)
    normals, ratios = plan.proposal.draw(rng, len(scenarios), _STRATA)
    factor = plan.stretch * plan.names.factor(normals[:, 0])
    band = np.searchsorted(plan.edges, normals[:, 0])
    loss, log_ratio = np.zeros((2, len(scenarios)))
    if isinstance(plan.names, ActuarialNames):
        log_ratio += plan.names.precision * (np.log(plan.stretch) - (1 - 1 / plan.stretch) * factor)

    for name in plan.names.blocks(1):
        states = np.flatnonzero(name.average_probabilities()[0])
        growth = _growth(name, plan.twists)[0][0].T[states]
        reached = name.probabilities(factor)[0, states] * growth.take(band, axis=1)
        for row in range(1, len(states)):  # far faster than cumsum along this axis
            reached[row] += reached[row - 1]
        drawn = states[(reached[:-1] < rng.random(len(loss)) * reached[-1]).sum(0)]
        loss += name.losses[0, drawn]
        log_ratio += np.log(reached[-1])
        if name.lgd_variance[0] > 0:
            defaults = np.flatnonzero(drawn == name.losses.shape[1] - 1)
            lgds = _twisted_lgds(name, plan.twists, band[defaults], rng)
            loss[defaults] += name.claims[0] * (lgds - name.lgd[0])
    return np.stack([loss, ratios * np.exp(log_ratio - plan.twists[band] * loss)])


def _twisted_lgds(name: Names, twists: Floats, bands: Ints, rng: np.random.Generator) -> Floats:
    """One name's LGD in scenarios of the given bands."""
    alpha, beta = (shape[0] for shape in name.beta_shapes())
    steps = np.outer(twists * name.claims[0], (alpha + _TERMS) / ((alpha + beta + _TERMS) * (_TERMS + 1)))
    terms = np.column_stack([np.ones(len(twists)), steps.cumprod(1)])
    # Laid end to end, the bands' distribution functions need only one search.
    reached = (terms / terms.sum(1, keepdims=True)).cumsum()
    term = np.searchsorted(reached, bands + rng.random(len(bands))) - bands * terms.shape[1]
    return np.asarray(rng.beta(alpha + np.maximum(term, 0), beta))
