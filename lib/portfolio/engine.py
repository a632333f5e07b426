"""Runs a sampler in seeded chunks, for the loss of each scenario.

A chunk's numbers depend on the seed and its index alone. So the result is the same on any executor,
runs with one seed share their factor draws, and contributions come from replaying the very scenarios
that gave VaR and ES, with nothing stored per obligor and scenario.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy.special import ndtri

from ..credit.distribution import LossDistribution
from ..credit.sampling import Proposal, tune
from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.chunks import map_chunks, seeded_rng, split
from ..numerics.sobol import sobol_blocks
from .kernels import Indices
from .tallies import add_by_scenario

_CHUNK = 8192  # scenarios
_CHUNK_CELLS = 1 << 21  # scenarios by drivers
_LARGE_BOOK = 100_000  # obligors; smaller chunks then keep many workers busy
_PILOT_CHUNKS = 4
_BLOCK, _SOBOL_BLOCK = 256, 2048  # the longest
_LEAST_BLOCKS, _LEAST_SOBOL_BLOCKS = 200, 64  # for standard errors that are themselves accurate
MANY_DRIVERS = 5000  # beyond which a scenario costs a product of matrices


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


@runtime_checkable
class Sums(Protocol):
    """A sampler that can add up a scenario's loss faster than it can list the events."""

    def totals(self, normals: Floats, rng: np.random.Generator) -> Floats:
        """The sums of the very events that `events` would give."""


@runtime_checkable
class Picks(Protocol):
    """A sampler that can replay a few owners faster than all."""

    def events_of(self, wanted: Bools, normals: Floats, rng: np.random.Generator) -> Iterator[Events]:
        """Those of `events` whose owners are wanted, and perhaps others."""


class Draws(NamedTuple):
    """The random numbers of some scenarios."""

    normals: Floats  # (scenarios, draws): of the factors
    ratios: Floats  # their likelihood ratios
    spare: Floats  # (scenarios, any): uniforms for the plan's `Focus`
    rng: np.random.Generator  # of idiosyncratic risk


@runtime_checkable
class Focused(Protocol):
    """A sampler that follows a plan's `Focus`, and so has likelihood ratios of its own."""

    @property
    def shape(self) -> Shape: ...

    def outcomes(self, draws: Draws) -> tuple[Floats, Floats]:
        """Each scenario's loss, and its whole likelihood ratio."""

    def replay(self, draws: Draws, wanted: Bools) -> Iterator[Events]:
        """The events behind `outcomes` of the wanted owners, and perhaps others."""


@dataclass(frozen=True)
class Focus:
    """Which obligors are simulated one by one, and which of those are made to default more often."""

    granular: Bools  # per obligor: its loss may come from the conditional law of all such together
    names: Ints
    boosts: Floats  # each name's chance of a default that it would not have had
    target: float | None = None  # in place of both: the loss towards which all defaults are twisted


@dataclass(frozen=True)
class ScenarioPlan:
    """Which scenarios to run. Samplers that are run on one plan see the same factor draws."""

    scenarios: int
    seed: int
    draws: int  # a sampler may use only the first few
    chunk: int
    block: int = 1
    proposal: Proposal | None = None  # None for plain Monte Carlo
    sobol: bool = False  # each block is a scrambled Sobol net, or else stratified along one direction
    focus: Focus | None = None

    def chunks(self) -> list[range]:
        return split(self.scenarios, self.chunk)

    @property
    def spare(self) -> int:
        """Uniforms per scenario: one for the granular or twisted obligors, and one for each name."""
        return 0 if self.focus is None else 1 + len(self.focus.names)

    def draw(self, chunk: range) -> Draws:
        rng, count = seeded_rng(self.seed, "factors", chunk.start), len(chunk)
        own = seeded_rng(self.seed, "obligors", chunk.start)
        if self.proposal is None:
            normals, ratios = rng.standard_normal((count, self.draws)), np.ones(count)
        elif self.sobol:
            points = sobol_blocks(self.seed, rng, count, self.block, 1 + self.draws + self.spare)
            normals, ratios = self.proposal.shifted(points[:, 0], ndtri(points[:, 1 : 1 + self.draws]))
            return Draws(normals, ratios, points[:, 1 + self.draws :], own)
        else:
            normals, ratios = self.proposal.draw(rng, count, self.block)
        return Draws(normals, ratios, _uniforms(rng, count, self.spare), own)

    def tuned(
        self, sampler: Sampler | Focused, levels: Sequence[float], executor: Executor | None = None
    ) -> "ScenarioPlan":
        """The same plan with importance sampling aimed at `levels` of the sampler's loss."""
        rng = seeded_rng(self.seed, "pilot")

        def losses(normals: Floats) -> tuple[Floats, Floats]:
            # Every nth row, since a stratified sample has its costly scenarios together.
            count = max(_PILOT_CHUNKS, -(-len(normals) // self.chunk))
            parts = [(normals[i::count].copy(), int(rng.integers(2**63))) for i in range(count)]
            found = np.empty((2, len(normals)))
            for i, part in enumerate(map_chunks(_pilot_losses, (sampler, self.spare), parts, executor)):
                found[:, i::count] = part
            return found[0], found[1]

        pilot = int(np.clip(self.scenarios // 100, 1500, 8000))
        return replace(self, proposal=tune(losses, self.draws, levels, rng, pilot, self.sobol))


def usual_scenarios(sampler: Sampler) -> int:
    """A small book needs more, since shifting the factors does little for its noise, and they cost less."""
    if sampler.shape.drivers > MANY_DRIVERS:
        return 32_768
    return 1_000_000 if sampler.shape.owners <= 300 else 200_000


def plan_for(
    sampler: Sampler, scenarios: int, seed: int, plain: bool = False, sobol: bool = False
) -> ScenarioPlan:
    """A plan that is yet to be tuned, unless it is `plain`."""
    shape = sampler.shape
    chunk = min(
        _CHUNK // 4 if shape.owners > _LARGE_BOOK else _CHUNK,
        _CHUNK_CELLS // max(shape.drivers, 1),
    )
    # A sampler that adds up for itself holds only a few of its drivers at a time.
    chunk = max(chunk // _BLOCK, 4 if isinstance(sampler, Sums) else 1) * _BLOCK
    if plain:
        return ScenarioPlan(scenarios, seed, shape.draws, chunk)
    longest = min(scenarios // _LEAST_BLOCKS, _BLOCK)
    if sobol:
        longest = min(scenarios // _LEAST_SOBOL_BLOCKS, _SOBOL_BLOCK, chunk)
    block = 1 << max(longest.bit_length() - 1, 0)
    return ScenarioPlan(scenarios, seed, shape.draws, chunk // block * block, block, sobol=sobol)


def scenario_losses(sampler: Sampler, normals: Floats, rng: np.random.Generator) -> Floats:
    if isinstance(sampler, Sums):
        return sampler.totals(normals, rng)
    totals = np.zeros(len(normals))
    for events in sampler.events(normals, rng):
        add_by_scenario(totals, events.scenario, events.loss)
    return totals


def outcomes(sampler: Sampler | Focused, draws: Draws) -> tuple[Floats, Floats]:
    """Each scenario's loss and likelihood ratio."""
    if isinstance(sampler, Focused):
        return sampler.outcomes(draws)
    return scenario_losses(sampler, draws.normals, draws.rng), draws.ratios


def replay(sampler: Sampler | Focused, draws: Draws, wanted: Bools) -> Iterator[Events]:
    """The events behind `outcomes` of the wanted owners, and perhaps others."""
    if isinstance(sampler, Focused):
        return sampler.replay(draws, wanted)
    if isinstance(sampler, Picks):
        return sampler.events_of(wanted, draws.normals, draws.rng)
    return sampler.events(draws.normals, draws.rng)


def run(
    sampler: Sampler | Focused,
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
    found = map_chunks(_chunk_losses, (sampler, plan), chunks, executor, label)
    for chunk, outcome in zip(chunks, found, strict=True):
        losses[chunk.start : chunk.stop], ratios[chunk.start : chunk.stop] = outcome
    return LossDistribution.from_samples(losses, ratios, plan.block)


def _uniforms(rng: np.random.Generator, rows: int, columns: int) -> Floats:
    return np.maximum(rng.random((rows, columns)), 1e-17)


def _pilot_losses(job: tuple[Sampler | Focused, int], part: tuple[Floats, int]) -> tuple[Floats, Floats]:
    (sampler, spare), (normals, seed) = job, part
    rng = np.random.default_rng(seed)
    return outcomes(sampler, Draws(normals, np.ones(len(normals)), _uniforms(rng, len(normals), spare), rng))


def _chunk_losses(job: tuple[Sampler | Focused, ScenarioPlan], chunk: range) -> tuple[Floats, Floats]:
    sampler, plan = job
    return outcomes(sampler, plan.draw(chunk))
