"""Importance sampling of the tail: Algorithms 1 and 2 of Lütkebohmert and Sester, corrected.

Both draw the factor from a law centred on its quantile, and then twist each name's state
probabilities p towards its losses l (Glasserman and Li, "Importance Sampling for Portfolio Credit Risk"):

    twisted p(s) = p(s) exp(twist * l(s)) / M,    M = sum of p(s) exp(twist * l(s))
    likelihood ratio = the factor's ratio * product over the names of M exp(-twist * l(state drawn))

l has the mean LGD in both lines. The LGD itself is drawn afterwards from its own law, so it must not
enter the ratio. The quantile adds up ratios alone, not ratios times losses, and default is one of the
states.
"""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..numerics.arrays import Floats
from ..numerics.chunks import map_chunks, seeded_rng, split
from ..portfolio.distribution import LossDistribution
from ..portfolio.sampling import Proposal
from .exact import Tail, fine_grained_var
from .names import ActuarialNames, Names, stressed_factor

_CHUNK = 10_000  # scenarios
_STRATA = 20
_MOST_EXPONENT = 30.0  # of the twist on any one name


@dataclass(frozen=True)
class _Plan:
    names: Names
    proposal: Proposal
    stretch: float  # of a gamma factor, which is its exponential tilt
    scores: Floats
    twists: Floats  # at `scores`, and linear in between
    seed: int


def usual_scenarios(names: int) -> int:
    """Large books cost more per scenario, and need fewer."""
    return int(np.clip(round(1e7 / names, -3), 5000, 100_000))


def simulate_tail(
    names: Names, level: float, scenarios: int, seed: int, executor: Executor | None = None
) -> Tail:
    """VaR and ES with their standard errors."""
    plan = (
        _tilted_plan(names, level, seed)
        if isinstance(names, ActuarialNames)
        else _shifted_plan(names, level, seed)
    )
    draws = map_chunks(_simulate_chunk, plan, split(scenarios, _CHUNK), executor, "Importance sampling")
    losses, ratios = np.concatenate(list(draws), axis=1)
    law = LossDistribution.from_samples(losses, ratios, _STRATA)
    return Tail(law.var(level), law.es(level), law.var_se(level), law.es_se(level))


def _tilted_plan(names: ActuarialNames, level: float, seed: int) -> _Plan:
    """Algorithm 1: one twist for all scenarios, which all but cancels the factor from the ratio (3.3)."""
    stretch = max(stressed_factor(level, names.precision), 1.0)
    losses, trials = names.losses[:, -1], _trial_twists(names)
    growth = np.array([(names.pd * names.omega) @ np.expm1(twist * losses) for twist in trials])
    # Where the factor hardly matters, (3.3) asks for a twist far beyond the tail of interest.
    entropy = np.array([_relative_entropy(names, twist) for twist in trials])
    twist = min(
        np.interp(names.precision * (1 - 1 / stretch), growth, trials),
        np.interp(-np.log1p(-level), entropy, trials),
    )
    unshifted = Proposal(np.ones(1), np.zeros(1), np.ones(1))
    return _Plan(names, unshifted, stretch, np.zeros(1), np.array([twist]), seed)


def _relative_entropy(names: ActuarialNames, twist: float) -> float:
    """Roughly minus the log probability, in an average year, of the loss that `twist` makes typical."""
    exponents = twist * names.losses[:, -1]
    raised = names.pd * np.exp(exponents)
    total = 1 - names.pd + raised
    return float((exponents * raised / total - np.log(total)).sum())


def _shifted_plan(names: Names, level: float, seed: int) -> _Plan:
    """Algorithm 2: in milder years, twist until the mean loss is that at the factor's quantile (3.6)."""
    centre, trials = float(ndtri(level)), _trial_twists(names)
    scores = centre - 6 * np.linspace(1, 0, 9) ** 2
    means = np.zeros((len(trials), len(scores)))
    for block in names.blocks():
        chances = block.probabilities(scores)
        growth = np.exp(trials[:, None] * block.losses[:, None, :])
        means += (((growth * block.losses[:, None, :]) @ chances) / (growth @ chances)).sum(0)
    target = fine_grained_var(names, level)
    twists = np.array([np.interp(target, column, trials) for column in means.T])
    # A small book also reaches its tail in ordinary years, which one shift alone would rarely draw.
    proposal = Proposal(np.ones(1), centre * np.array([0.0, 0.5, 1.0]), np.array([0.1, 0.3, 0.6]))
    return _Plan(names, proposal, 1.0, scores, twists, seed)


def _trial_twists(names: Names) -> Floats:
    """Any twist leaves the estimate unbiased, so interpolating between these is precise enough."""
    least, most = names.bounds()
    widest = max(float((most - least).max()), float(np.ptp(names.losses, axis=1).max()), 1e-12)
    return np.append(0.0, np.geomspace(1e-4, 1.0, 60) * _MOST_EXPONENT / widest)


def _simulate_chunk(plan: _Plan, scenarios: range) -> Floats:
    """(2, scenarios): losses and likelihood ratios."""
    rng = seeded_rng(plan.seed, "concentration", scenarios.start)
    normals, ratios = plan.proposal.draw(rng, len(scenarios), _STRATA)
    factor = plan.stretch * plan.names.factor(normals[:, 0])
    twist = np.interp(normals[:, 0], plan.scores, plan.twists)
    loss, log_ratio = np.zeros((2, len(scenarios)))
    if isinstance(plan.names, ActuarialNames):
        log_ratio += plan.names.precision * (np.log(plan.stretch) - (1 - 1 / plan.stretch) * factor)

    for name in plan.names.blocks(1):
        states = np.flatnonzero(name.average_probabilities()[0])
        losses = name.losses[0, states]
        reached = name.probabilities(factor)[0, states] * np.exp(np.outer(losses, twist))
        for row in range(1, len(states)):  # far faster than cumsum along this axis
            reached[row] += reached[row - 1]
        drawn = (reached[:-1] < rng.random(len(loss)) * reached[-1]).sum(0)
        loss += losses[drawn]
        log_ratio += np.log(reached[-1]) - twist * losses[drawn]
        if name.lgd_variance[0] > 0:
            defaults = np.flatnonzero(states[drawn] == name.losses.shape[1] - 1)
            alpha, beta = name.beta_shapes()
            loss[defaults] += name.claims[0] * (rng.beta(alpha[0], beta[0], len(defaults)) - name.lgd[0])
    return np.stack([loss, ratios * np.exp(log_ratio)])
