"""Runs a sampler in seeded chunks, for the loss of each scenario and then for who caused the tail.

A chunk's numbers depend on the seed and its index alone. So the result is the same on any executor,
runs with one seed share their factor draws, and contributions come from replaying the very scenarios
that gave VaR and ES, with nothing stored per obligor and scenario.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..credit.distribution import MEASURES, LossDistribution
from ..credit.sampling import Proposal, tune
from ..numerics.arrays import Floats
from ..numerics.chunks import map_chunks, seeded_rng, split
from .kernels import Indices
from .tallies import add_by_owner, add_by_scenario

_CHUNK = 8192  # scenarios
_CHUNK_CELLS = 1 << 21  # scenarios by drivers
_LARGE_BOOK = 100_000  # obligors; smaller chunks then keep many workers busy
_PILOT_CHUNKS = 4
_BLOCK = 256
_LEAST_BLOCKS = 200  # for standard errors that are themselves accurate


class Events(NamedTuple):
    """Defaults or rating moves: who, in which scenario, and at what loss."""

    owner: Indices
    scenario: Indices
    loss: Floats


class Shape(NamedTuple):
    owners: int
    draws: int  # standard normals per scenario
    drivers: int  # numbers held per scenario


class Sampler(Protocol):
    @property
    def shape(self) -> Shape: ...

    def events(self, normals: Floats, rng: np.random.Generator) -> Iterator[Events]:
        """Every loss in the scenarios whose factor draws are the rows of `normals`, in batches."""


@dataclass(frozen=True)
class ScenarioPlan:
    """Which scenarios to run. Samplers that are run on one plan see the same factor draws."""

    scenarios: int
    seed: int
    draws: int  # a sampler may use only the first few
    chunk: int
    block: int = 1
    proposal: Proposal | None = None  # None for plain Monte Carlo

    def chunks(self) -> list[range]:
        return split(self.scenarios, self.chunk)

    def draw(self, chunk: range) -> tuple[Floats, Floats, np.random.Generator]:
        """A chunk's normals, their likelihood ratios, and the generator of its idiosyncratic risk."""
        rng = seeded_rng(self.seed, "factors", chunk.start)
        if self.proposal is None:
            normals, ratios = rng.standard_normal((len(chunk), self.draws)), np.ones(len(chunk))
        else:
            normals, ratios = self.proposal.draw(rng, len(chunk), self.block)
        return normals, ratios, seeded_rng(self.seed, "obligors", chunk.start)

    def tuned(
        self, sampler: Sampler, levels: Sequence[float], executor: Executor | None = None
    ) -> "ScenarioPlan":
        """The same plan with importance sampling aimed at `levels` of the sampler's loss."""
        rng = seeded_rng(self.seed, "pilot")

        def losses(normals: Floats) -> Floats:
            # Every nth row, since a stratified sample has its costly scenarios together.
            count = max(_PILOT_CHUNKS, -(-len(normals) // self.chunk))
            parts = [(normals[i::count].copy(), int(rng.integers(2**63))) for i in range(count)]
            found = np.empty(len(normals))
            for i, part in enumerate(map_chunks(_pilot_losses, sampler, parts, executor)):
                found[i::count] = part
            return found

        pilot = int(np.clip(self.scenarios // 100, 1500, 8000))
        return replace(self, proposal=tune(losses, self.draws, levels, rng, pilot))


def usual_scenarios(sampler: Sampler) -> int:
    """A small book needs more, since shifting the factors does little for its noise, and they cost less."""
    return 1_000_000 if sampler.shape.owners <= 300 else 200_000


def plan_for(sampler: Sampler, scenarios: int, seed: int, plain: bool = False) -> ScenarioPlan:
    """A plan that is yet to be tuned, unless it is `plain`."""
    shape = sampler.shape
    chunk = min(
        _CHUNK // 4 if shape.owners > _LARGE_BOOK else _CHUNK,
        _CHUNK_CELLS // max(shape.drivers, 1),
    )
    chunk = max(chunk // _BLOCK, 1) * _BLOCK
    if plain:
        return ScenarioPlan(scenarios, seed, shape.draws, chunk)
    block = 1 << max(min(scenarios // _LEAST_BLOCKS, _BLOCK).bit_length() - 1, 0)
    return ScenarioPlan(scenarios, seed, shape.draws, chunk, block)


def scenario_losses(sampler: Sampler, normals: Floats, rng: np.random.Generator) -> Floats:
    totals = np.zeros(len(normals))
    for events in sampler.events(normals, rng):
        add_by_scenario(totals, events.scenario, events.loss)
    return totals


def run(
    sampler: Sampler,
    plan: ScenarioPlan,
    executor: Executor | None = None,
    label: str = "Simulating",
    begun: LossDistribution | None = None,
) -> LossDistribution:
    """`begun` is a shorter run of the same plan, whose whole chunks are kept."""
    losses, ratios = np.empty(plan.scenarios), np.empty(plan.scenarios)
    kept = 0
    if begun is not None:
        kept = len(begun) // plan.chunk * plan.chunk
        losses[:kept], ratios[:kept] = begun.losses[:kept], begun.weights[:kept] * len(begun)
    chunks = plan.chunks()[kept // plan.chunk :]
    outcomes = map_chunks(_chunk_losses, (sampler, plan), chunks, executor, label)
    for chunk, outcome in zip(chunks, outcomes, strict=True):
        losses[chunk.start : chunk.stop], ratios[chunk.start : chunk.stop] = outcome
    return LossDistribution.from_samples(losses, ratios, plan.block)


def contributions(
    sampler: Sampler,
    plan: ScenarioPlan,
    distribution: LossDistribution,
    level: float,
    executor: Executor | None = None,
) -> Floats:
    """(owners, 2): Euler contributions to the VaR and the ES of `distribution`, which came from `plan`."""
    weights = np.column_stack([distribution.euler_weights(measure, level) for measure in MEASURES])
    chunks = [(chunk, weights[chunk.start : chunk.stop]) for chunk in plan.chunks()]
    totals = np.zeros((sampler.shape.owners, 2))
    for part in map_chunks(_chunk_contributions, (sampler, plan), chunks, executor, "Contributions"):
        totals += part
    return totals


def _pilot_losses(sampler: Sampler, part: tuple[Floats, int]) -> Floats:
    normals, seed = part
    return scenario_losses(sampler, normals, np.random.default_rng(seed))


def _chunk_losses(job: tuple[Sampler, ScenarioPlan], chunk: range) -> tuple[Floats, Floats]:
    sampler, plan = job
    normals, ratios, rng = plan.draw(chunk)
    return scenario_losses(sampler, normals, rng), ratios


def _chunk_contributions(job: tuple[Sampler, ScenarioPlan], weighted: tuple[range, Floats]) -> Floats:
    (sampler, plan), (chunk, weights) = job, weighted
    normals, _, rng = plan.draw(chunk)
    totals = np.zeros((sampler.shape.owners, 2))
    for events in sampler.events(normals, rng):
        add_by_owner(totals, *events, weights)
    return totals
