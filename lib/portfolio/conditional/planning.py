"""Chooses a run's `Focus`: which obligors are granular, and which names the sampling is aimed at.

Both choices rest on a sketch of the book along its downturn. They decide the cost and the noise of a run.
They cannot spoil its totals, since `Granular` checks every scenario for itself and boosts are weighted out.
"""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from ...credit.distribution import LossDistribution
from ...numerics.arrays import Bools, Floats, Ints
from ..engine import Focus, Focused, Sampler, ScenarioPlan, outcomes, plan_for
from ..ladders import has_own_factors
from ..severity import size_of
from ..specification import DefaultRisk, LossModel
from .granular import ROUGHEST
from .sampler import FocusedSampler, focused, interpolable, twistable
from .twist import Twisted

_LEAST_GRANULAR = 2000  # obligors; fewer are cheap to simulate
_DEPTHS = np.array([0.0, 0.5, 0.8, 1.0])  # of typical scenarios, as shares of the way to the highest level
_DEPTH_SHARES = np.array([0.2, 0.2, 0.3, 0.3])
_SMALL = 0.1  # of the tail's scale: the most that a granular obligor may lose
_NODES_PER_DRIVER, _NODE_COST = 40, 0.1  # the latter in simulated defaults
_FINE = 2e-4  # of VaR: a lattice of losses with a smaller step may be smoothed over
_MOST_NAMES, _LARGE = 16, 0.7  # the latter of the tail's scale
_ALL_BOOSTS, _TOP_BOOST, _LEAST_BOOST = 0.7, 0.5, 0.01
_PILOT = 8192
_LUCK = 0.6  # conditional standard deviations


@dataclass(frozen=True)
class _Sketch:
    pd: Floats  # (depths, obligors)
    size: Floats
    loss: float  # about VaR
    scale: float  # about the rise in VaR that makes the tail e times as thin

    @classmethod
    def of(cls, risk: DefaultRisk, level: float) -> "_Sketch":
        hazards, amounts = risk.hazards, risk.severity.given_default
        pools = hazards.pooled(amounts)
        depths = np.append(_DEPTHS * ndtri(level), -ndtri((1 - level) / math.e))
        by_pool = pools.hazards.conditional_pd(hazards.factors.drivers(np.outer(depths, pools.downturn())))
        pd = np.array(
            [np.bincount(hazards.owner, row[pools.pool], len(amounts)) for row in by_pool.T[:-1]], np.float64
        )
        size, (loss, further) = size_of(risk.severity), (pools.amounts[:, None] * by_pool[:, -2:]).sum(axis=0)
        spread = float(np.sqrt((pd[-1] * np.maximum(1 - pd[-1], 0) * size**2)[~risk.joint].sum()))
        return cls(pd, size, float(loss), max(float(further - loss), spread / 4))


def conditional_plan(
    model: LossModel, scenarios: int, seed: int, levels: Sequence[float], executor: Executor | None = None
) -> tuple[ScenarioPlan, Sampler | Focused]:
    """A tuned plan of Sobol blocks, with the sampler that follows it."""
    plan = replace(plan_for(model.sampler, scenarios, seed, sobol=True), focus=_focus(model, max(levels)))
    sampler = focused(model, plan.focus)
    plan = plan.tuned(sampler, levels, executor)
    risk, focus = model.default_risk, plan.focus
    twisted = None if risk is None or model.ladders is not None else twistable(risk)
    if risk is None or (twisted is None and (focus is None or not len(focus.names))):
        return plan, sampler
    draws = replace(plan, seed=plan.seed + 2**32).draw(range(_PILOT))
    pilot = LossDistribution.from_samples(*outcomes(sampler, draws))
    tail = np.maximum(pilot.euler_weights("es", max(levels)), 0)
    certain = float(model.expected[: len(risk.obligors)][risk.obligors.in_default].sum())
    if twisted is not None and _is_bad_luck(twisted, draws.normals, pilot.losses - certain, tail):
        nobody = np.zeros(len(risk.obligors), dtype=bool)
        focus = Focus(nobody, np.flatnonzero(nobody), np.zeros(0), pilot.var(max(levels)) - certain)
    elif focus is not None and isinstance(sampler, FocusedSampler):
        boosts = _boosts(*sampler.name_defaults(draws.normals, draws), tail)
        kept = boosts >= _LEAST_BOOST
        focus = Focus(focus.granular, focus.names[kept], boosts[kept])
    return replace(plan, focus=focus), focused(model, focus)


def _focus(model: LossModel, level: float) -> Focus | None:
    risk = model.default_risk
    if risk is None or model.ladders is not None:
        return None
    sketch, free = _Sketch.of(risk, level), interpolable(risk)
    granular, names = _granular(risk, sketch, free), _names(risk, sketch, free, level)
    if not (granular.any() or len(names)):
        return None
    return Focus(granular, names, np.full(len(names), _TOP_BOOST / max(len(names), 2)))


def _granular(risk: DefaultRisk, sketch: _Sketch, free: Bools) -> Bools:
    """The smallest obligors, as many as make the run cheapest. Each one more makes more scenarios rough."""
    chosen = np.zeros(len(free), dtype=bool)
    order = np.flatnonzero(free & (sketch.size <= _SMALL * sketch.scale) & (sketch.size > 0))
    if len(order) < _LEAST_GRANULAR or has_own_factors(risk.hazards):
        return chosen
    order = order[np.argsort(sketch.size[order], kind="stable")]
    squares, saved = (sketch.size[order] / sketch.scale) ** 2, np.zeros(len(order))
    for share, pd in zip(_DEPTH_SHARES, sketch.pd[:, order], strict=True):
        variances = pd * np.maximum(1 - pd, 0) * squares
        smooth = np.cumsum(variances * squares) < 0.7 * ROUGHEST * np.cumsum(variances) ** 2
        saved += share * smooth * np.cumsum(pd)
    best = int(saved.argmax())
    if saved[best] > _NODE_COST * _NODES_PER_DRIVER * (risk.hazards.driver.max() + 1):
        chosen[order[: best + 1]] = True
    return chosen & ~_on_lattice(risk, chosen, _FINE * sketch.loss)


def _on_lattice(risk: DefaultRisk, chosen: Bools, fine: float) -> np.bool_:
    """Whether their loss keeps to multiples of a step above `fine`, which a smooth law would miss."""
    if not chosen.any() or risk.severity.is_continuous:
        return np.False_
    amounts, pd = risk.severity.given_default[chosen], risk.pd[chosen]
    distinct, kind = np.unique(amounts, return_inverse=True)
    defaults = np.bincount(kind, pd)
    steps = distinct[defaults.argmax()] / np.arange(1, 101)
    # The log of the characteristic function of the loss at each step's frequency.
    damping = [(defaults * (np.cos(2 * np.pi * distinct / step) - 1)).sum() for step in steps[steps > fine]]
    return np.bool_(max(damping, default=-np.inf) > -7)


def _names(risk: DefaultRisk, sketch: _Sketch, free: Bools, level: float) -> Ints:
    """The largest names whose default is rare, but not too rare to matter."""
    large = free & (sketch.size > _LARGE * sketch.scale) & (risk.pd > 1e-3 * (1 - level)) & (risk.pd < 0.2)
    names = np.flatnonzero(large & (risk.hazards.link != "poisson"))
    return names[np.argsort(-sketch.size[names], kind="stable")[:_MOST_NAMES]]


def _is_bad_luck(twisted: Twisted, normals: Floats, losses: Floats, tail: Floats) -> bool:
    """Whether the tail lies well above what its factors explain, and no one name can account for that."""
    mean, variance, _ = (twisted.moments(normals[tail > 0]) * tail[tail > 0]).sum(axis=1)
    excess = (losses * tail).sum() - mean
    return bool(excess > _LUCK * np.sqrt(max(variance, 0.0)) and excess > 1.5 * twisted.unit)


def _boosts(pd: Floats, failed: Bools, tail: Floats) -> Floats:
    """By cross-entropy: how much more often each name defaults in the tail than the factors explain."""
    often, explained = ((part * tail).sum(axis=1) for part in (failed, pd))
    boosts = np.clip(often - explained, 0.0, _TOP_BOOST) * (often > 1.5 * explained)
    return np.asarray(boosts * _ALL_BOOSTS / max(boosts.sum(), _ALL_BOOSTS))
