"""Obligors as ladders of nested steps, the last of which is default, and a sampler that draws each one.

In default mode a ladder has one step. In migration mode step g is to end below grade g. A draw for every
obligor beats jumping over those who stay where many move, or where each has a factor of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints, Singles
from ..numerics.chunks import split
from .dense_kernels import LINKS, Rows, States, cells_apart, draw_states
from .engine import Events, Shape
from .hazards import Hazards
from .kernels import Drivers, Indices
from .models.copula import CopulaFactors
from .severity import FixedSeverity, Severity
from .tallies import add_by_scenario, look_up, look_up_cells

_TILE_CELLS = 1 << 18  # rows by scenarios
_FEW_DRIVERS = 200  # up to which all are computed at once


class Drives(Protocol):
    def drivers(self, normals: Floats) -> Drivers: ...


@dataclass(frozen=True)
class Ladders:
    """As `Rows`, before the scenarios are known."""

    source: Drives
    link: int
    owner: Ints
    threshold: Singles  # (rows, steps)
    slope: Singles
    driver: Ints  # (rows, steps)
    losses: Floats  # (rows, steps + 1), by the number of steps passed, with the mean LGD in default

    @classmethod
    def of(cls, hazards: Hazards, amounts: Floats) -> "Ladders":
        """A row for each term. `amounts` is what each obligor loses in default."""
        return cls(
            hazards.factors,
            LINKS[hazards.link],
            hazards.owner,
            hazards.threshold[:, None].astype(np.float32),
            hazards.slope.astype(np.float32),
            hazards.driver[:, None].astype(np.int64),
            np.column_stack([np.zeros(len(hazards.owner)), amounts[hazards.owner]]),
        )

    def __len__(self) -> int:
        return len(self.owner)

    def only(self, rows: Ints) -> "Ladders":
        per_row = ("owner", "threshold", "slope", "driver", "losses")
        return replace(self, **{name: getattr(self, name)[rows] for name in per_row})

    def tiles(self, normals: Floats) -> Iterator[tuple[slice, Rows]]:
        """The rows in these scenarios, a stretch at a time."""
        source, mixes = self.source, None
        if isinstance(source, CopulaFactors) and len(source.mixes) > _FEW_DRIVERS:
            source, mixes = replace(source, mixes=np.eye(len(source.root))), source.mixes
        values, scale = (np.ascontiguousarray(part, dtype=np.float32) for part in source.drivers(normals))
        for stretch in split(len(self), max(_TILE_CELLS // max(len(normals), 1), 32)):
            part = slice(stretch.start, stretch.stop)
            driver, own = self.driver[part], values
            if mixes is not None:
                own = mixes[driver[:, 0]].astype(np.float32) @ values
                driver = np.arange(len(driver)).repeat(driver.shape[1]).reshape(driver.shape)
            yield part, Rows(self.link, self.threshold[part], self.slope[part], driver, own, scale)


def has_own_factors(hazards: Hazards) -> bool:
    """Whether so few obligors share a factor that bands of them would not pay."""
    if not isinstance(hazards.factors, CopulaFactors):
        return False
    return len(hazards.factors.mixes) > max(_FEW_DRIVERS, min(len(hazards.owner) // 8, 5000))


@dataclass(frozen=True)
class LadderSampler:
    """Probit ladders, largest first, so that a replay of the large names can stop early."""

    shape: Shape
    ladders: Ladders
    usual: States  # each row's state without a move, in which it loses nothing
    severity: Severity

    @classmethod
    def of(cls, hazards: Hazards, ladders: Ladders, usual: Ints, severity: Severity) -> "LadderSampler":
        shape = Shape(len(severity.given_default), hazards.draws, int(hazards.driver.max()) + 1)
        order = np.argsort(-np.ptp(ladders.losses, axis=1), kind="stable")
        return cls(shape, ladders.only(order), usual[order].astype(np.uint8), severity)

    def totals(self, normals: Floats, rng: np.random.Generator) -> Floats:
        totals = np.zeros(len(normals))
        for _, _, (_, scenario, extra) in self._drawn(normals, rng, totals, False):
            add_by_scenario(totals, scenario, extra)
        return totals

    def events(self, normals: Floats, rng: np.random.Generator) -> Iterator[Events]:
        return self.events_of(np.ones(self.shape.owners, dtype=bool), normals, rng)

    def events_of(self, wanted: Bools, normals: Floats, rng: np.random.Generator) -> Iterator[Events]:
        last = np.flatnonzero(wanted[self.ladders.owner]).max(initial=-1)
        for part, states, extras in self._drawn(normals, rng, np.zeros(len(normals)), True):
            row, scenario = cells_apart(states, self.usual[part], 0)
            state = states[row, scenario].astype(np.uint32)
            yield Events(
                self._owners(part, row), scenario, look_up_cells(self.ladders.losses[part], row, state)
            )
            yield extras
            if part.stop > last:
                break

    def _drawn(
        self, normals: Floats, rng: np.random.Generator, totals: Floats, listed: bool
    ) -> Iterator[tuple[slice, States, Events]]:
        """Each tile's states if `listed`, and what random LGDs add to the losses put in `totals`."""
        draw_loss, key = self.severity.drawer(normals, rng.spawn(1)[0]), rng.integers(2**64, dtype=np.uint64)
        extras = Events(np.empty(0, np.uint32), np.empty(0, np.uint32), np.empty(0))
        is_random = not isinstance(self.severity, FixedSeverity)
        for part, rows in self.ladders.tiles(normals):
            states = np.empty((len(rows.slope) * (listed or is_random), len(normals)), np.uint8)
            draw_states(rows, self.ladders.losses[part], key, part.start, states, totals)
            if is_random:
                row, scenario = cells_apart(states, self.usual[part], rows.threshold.shape[1])
                owner = self._owners(part, row)
                mean = look_up(self.severity.given_default, owner)
                extras = Events(owner, scenario, draw_loss(owner, scenario) - mean)
            yield part, states, extras

    def _owners(self, part: slice, row: Indices) -> Indices:
        return self.ladders.owner[part].astype(np.uint32)[row]
