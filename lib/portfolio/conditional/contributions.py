"""Euler contributions to VaR and ES, with standard errors.

Each owner gets the best estimator that is valid for it:

    small, in default mode                  `Expanded`
    large, or in migration mode             `LeftOut`
    not independent given the factors       its simulated losses, counted

All read the very scenarios that gave VaR and ES. Sums are kept for a few dozen batches of whole blocks, whose
spread gives the errors of any name or group. The estimates add up to the totals only on average; the
difference is mostly noise in the tail's probability, so it is shared out as a move of VaR would share it.
"""

from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...credit.distribution import MEASURES, LossDistribution
from ...numerics.arrays import Bools, Floats, Ints, Singles
from ...numerics.chunks import map_chunks, seeded_rng
from ..engine import Events, Focused, Sampler, ScenarioPlan, replay
from ..hazards import Hazards
from ..ladders import Ladders, has_own_factors
from ..severity import FixedSeverity, size_of
from ..specification import LossModel
from ..tallies import add_by_owner
from .estimators import Expanded, LeftOut, Scenarios
from .nodes import Nodes
from .sampler import FocusedSampler, interpolable
from .shares import Contributions, reconciled
from .tail import Tail

_BATCHES = 32


@dataclass(frozen=True)
class _Job:
    sampler: Sampler | Focused
    plan: ScenarioPlan
    edges: Ints  # of the batches
    counted: Ints  # owners
    left_out: tuple[LeftOut, ...] = ()
    expanded: Expanded | None = None


class _Piece(NamedTuple):
    """The sums of the scenarios that a chunk and a batch share."""

    batch: int
    counted: Floats
    left_out: list[Floats]
    expanded: Floats | None


def contributions(
    model: LossModel,
    sampler: Sampler | Focused,
    plan: ScenarioPlan,
    law: LossDistribution,
    level: float,
    executor: Executor | None = None,
    conditional: bool = True,
) -> Contributions:
    """`law` came from `sampler` on `plan`. Unless `conditional`, every owner's losses are counted."""
    owners, risk = sampler.shape.owners, model.default_risk
    blocks = -(-len(law) // plan.block)
    edges = np.linspace(0, blocks, min(_BATCHES, blocks) + 1).round().astype(np.int64) * plan.block
    edges[-1] = len(law)
    job, terms, nodes = _Job(sampler, plan, edges, np.arange(owners)), None, None
    gaps = law.losses - law.var(level)
    if conditional and risk is not None:
        tail = Tail.of(law, level, _sizes(model))
        job, terms, nodes = _conditional_job(model, job, tail, gaps)
        weights = law.weights[:, None] * tail.counts(gaps)
    else:
        near, beyond = (law.euler_weights(measure, level) for measure in MEASURES)
        weights = np.column_stack([near, beyond * (1 - level)])

    sums = np.zeros((len(edges) - 1, owners, 2), np.float32)
    by_node: dict[int, Floats] = {}
    parts = [slice(chunk.start, chunk.stop) for chunk in plan.chunks()]
    chunks = [(range(p.start, p.stop), gaps[p], law.weights[p], weights[p]) for p in parts]
    for pieces in map_chunks(_pieces, job, chunks, executor, "Contributions"):
        for batch, counted, left_out, expanded in pieces:
            sums[batch, job.counted] += counted
            for estimator, found in zip(job.left_out, left_out, strict=True):
                _add(sums[batch], estimator.ladders.owner, found)
            if expanded is not None:
                by_node[batch] = by_node.get(batch, 0.0) + expanded
    if job.expanded is not None and terms is not None and nodes is not None:
        for batch, found in job.expanded.by_term(terms, nodes, np.array([*by_node.values()])):
            _add(sums[batch], terms.owner, found)

    masses, (floor, ceiling) = np.add.reduceat(weights, edges[:-1]), _bounds(model)
    certain = job.counted[floor[job.counted] != 0]
    sums[:, certain] -= floor[certain, None] * masses[:, None]
    sums[:, ceiling == floor] = 0.0
    return reconciled(sums, masses, edges, law, level, floor, ceiling)


def _bounds(model: LossModel) -> tuple[Floats, Floats]:
    """The mean loss of each owner that is in default already, and the most that each can lose."""
    risk, unknown = model.default_risk, np.full(len(model.expected), np.inf)
    if risk is None:
        return np.zeros(len(unknown)), unknown
    in_default, severity, floor = risk.obligors.in_default, risk.severity, np.zeros(len(unknown))
    is_single = model.ladders is None and risk.hazards.link != "poisson"
    bounded = (in_default | is_single) & ~risk.joint
    floor[np.flatnonzero(in_default)] = model.expected[np.flatnonzero(in_default)]
    unknown[np.flatnonzero(bounded)] = severity.most[np.flatnonzero(bounded)]
    return floor, unknown


def _sizes(model: LossModel) -> Floats:
    """How far each obligor is apt to move the loss at once."""
    risk = model.default_risk
    assert risk is not None
    sizes = size_of(risk.severity)[: len(risk.obligors)]
    if model.ladders is not None:
        sizes = np.maximum(sizes, np.ptp(model.ladders.losses, axis=1))
    return sizes * ~risk.obligors.in_default / np.maximum(risk.obligors.accounts, 1)


def _conditional_job(
    model: LossModel, job: _Job, tail: Tail, gaps: Floats
) -> tuple[_Job, Hazards | None, Nodes | None]:
    risk, sampler, focus = model.default_risk, job.sampler, job.plan.focus
    assert risk is not None
    hazards, severity, in_default = risk.hazards, risk.severity, risk.obligors.in_default
    counted = risk.joint | (in_default & (not isinstance(severity, FixedSeverity)))
    free = ~counted & ~in_default & (risk.pd > 0 if model.ladders is None else True)
    ladders = Ladders.of(hazards, severity.given_default) if model.ladders is None else model.ladders
    small = free & (_sizes(model) < tail.small)
    if isinstance(sampler, FocusedSampler) and sampler.granular is not None and focus is not None:
        small |= free & focus.granular  # which have no events to replay

    on_nodes, terms, nodes, expanded = np.zeros_like(small), None, None, None
    if model.ladders is None and tail.window.width and not has_own_factors(hazards):
        on_nodes = small & interpolable(risk)
    if on_nodes.any():
        terms = hazards.only(np.flatnonzero(on_nodes[hazards.owner]))
        nodes = Nodes.of(terms)
        expanded = Expanded(nodes.ladders, severity, tail)
    is_single = hazards.link != "poisson"
    left_out = tuple(
        LeftOut.of(ladders.only(np.flatnonzero(chosen[ladders.owner])), severity, tail, replayed, gaps)
        for chosen, replayed in ((free & ~small, is_single), (small & ~on_nodes, False))
        if chosen.any()
    )
    owners = np.append(np.flatnonzero(counted), job.counted[len(counted) :])  # any after the obligors too
    return _Job(sampler, job.plan, job.edges, owners, left_out, expanded), terms, nodes


def _add(sums: Singles, owner: Ints, found: Floats) -> None:
    for measure in range(2):
        sums[:, measure] += np.bincount(owner, found[:, measure], len(sums))


def _pieces(job: _Job, weighted: tuple[range, Floats, Floats, Floats]) -> list[_Piece]:
    chunk, gaps, probabilities, weights = weighted
    draws, rng = job.plan.draw(chunk), seeded_rng(job.plan.seed, "contributions", chunk.start)
    batch = np.searchsorted(job.edges, np.arange(chunk.start, chunk.stop), side="right") - 1
    first, batch = int(batch[0]), batch - batch[0]

    count_row, own_row = np.full((2, job.sampler.shape.owners), -1)
    count_row[job.counted] = np.arange(len(job.counted))
    for estimator in job.left_out:
        if estimator.replayed:
            own_row[estimator.ladders.owner] = np.arange(len(estimator.ladders))
    counted, kept = np.zeros((batch[-1] + 1, len(job.counted), 2)), [_NO_EVENTS]
    wanted, is_replayed = (count_row >= 0) | (own_row >= 0), (own_row >= 0).any()
    for events in replay(job.sampler, draws, wanted) if wanted.any() else ():
        if len(job.counted):
            add_by_owner(counted, count_row, batch, *events, weights)
        if is_replayed:
            row = own_row[events.owner]
            kept.append(_some(events._replace(owner=row.astype(np.uint32)), row >= 0))
    own = Events(*map(np.concatenate, zip(*kept, strict=True)))
    # Small whole numbers get a radix sort.
    own = _some(own, np.argsort(own.owner.astype(np.min_scalar_type(own_row.max() + 1)), kind="stable"))

    pieces, scenarios = [], Scenarios(draws.normals, gaps, probabilities)
    for at, (start, stop) in enumerate(pairwise(np.searchsorted(batch, np.arange(batch[-1] + 2)))):
        some, ours = scenarios.only(slice(start, stop)), _some(own, batch[own.scenario] == at)
        ours = ours._replace(scenario=ours.scenario - np.uint32(start))
        left_out = [each.sums(some, ours if each.replayed else None, rng) for each in job.left_out]
        expanded = None if job.expanded is None else job.expanded.sums(some)
        pieces.append(_Piece(first + at, counted[at], left_out, expanded))
    return pieces


_NO_EVENTS = Events(np.empty(0, np.uint32), np.empty(0, np.uint32), np.empty(0))


def _some(events: Events, chosen: Bools | Ints) -> Events:
    return Events(events.owner[chosen], events.scenario[chosen], events.loss[chosen])
