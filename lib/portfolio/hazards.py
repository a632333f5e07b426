"""The form into which every credit model puts a book, and in which the engine simulates it.

Each obligor has one term, or in CreditRisk+ one per sector. Given the factors, terms are independent with

    hazard = link(threshold * scale + slope * driver),    P[default] = 1 - exp(-hazard).

The probit link -log Phi(-score) gives the copulas, and the link exp(score) the intensity models.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal, Protocol

import numpy as np
from scipy.special import log_ndtr, ndtr

from ..numerics.arrays import Floats, Ints
from .kernels import (
    LINK_STEPS,
    MOST_SCENARIOS,
    MOST_TERMS,
    Bands,
    Drivers,
    Found,
    Indices,
    Link,
    draw_defaults,
)

LinkName = Literal["probit", "exponential", "poisson"]  # the last allows repeated defaults

CERTAIN = 1e30  # the threshold of a PD of 1: finite, so that no product with it is undefined
_BATCH = 1 << 17  # defaults per call of the kernel
_POOL_WIDTH = 0.1  # of log PD


class Factors(Protocol):
    """A model's systematic side, as a function of independent standard normal draws."""

    @property
    def names(self) -> tuple[str, ...]:
        """The factors that a stress may name."""

    @property
    def axes(self) -> Floats:
        """(names, draws): each named factor as a combination of the draws with variance 1."""

    def drivers(self, normals: Floats) -> Drivers:
        """`normals` is (scenarios, draws)."""


@dataclass(frozen=True)
class Hazards:
    factors: Factors
    link: LinkName
    owner: Ints  # per term, as are the rest
    driver: Ints
    threshold: Floats
    slope: Floats
    pd: Floats  # unconditional
    assumptions: tuple[str, ...] = ()
    steady: bool = True  # the factors' scale is always 1
    accounts: Floats | None = None  # per term: a pool's equal loans, which are independent given the factors
    group: Ints | None = None  # per term, or -1; the members' own risks have `group_correlation`
    group_correlation: float = 0.0

    @property
    def draws(self) -> int:
        return int(self.factors.axes.shape[1])

    def only(self, terms: Ints) -> "Hazards":
        per_term = ("owner", "driver", "threshold", "slope", "pd", "accounts", "group")
        given = {name: getattr(self, name) for name in per_term}
        return replace(self, **{name: values[terms] for name, values in given.items() if values is not None})

    def conditional_pd(self, drivers: Drivers) -> Floats:
        """(terms, scenarios), so for a few pools rather than for a book."""
        score = self.threshold[:, None] * drivers.scale + self.slope[:, None] * drivers.values[self.driver]
        if self.link == "probit":
            return np.asarray(ndtr(score))
        hazard = np.exp(np.minimum(score, 50.0))
        return hazard if self.link == "poisson" else -np.expm1(-hazard)

    def pooled(self, amounts: Floats) -> "Pools":
        """Merge nearly equal terms. `amounts` is what each obligor loses in default."""
        _, pool = np.unique(self._cells(_POOL_WIDTH), return_inverse=True)
        expected = amounts[self.owner] * self.pd
        weights = expected + np.finfo(np.float64).tiny

        def mean(values: Floats) -> Floats:
            return np.asarray(np.bincount(pool, weights * values) / np.bincount(pool, weights))

        # A real term stands for each pool, the one nearest its mean PD, so that its own PD is known exactly.
        order = np.lexsort((np.abs(self.pd - mean(self.pd)[pool]), pool))
        typical = self.only(order[np.flatnonzero(np.diff(pool[order], prepend=-1))])
        return Pools(typical, np.bincount(pool, expected) / np.maximum(typical.pd, 1e-300), pool)

    def banded(self) -> Bands:
        live = self.only(np.flatnonzero(self.pd > 0))
        # Narrow bands reject fewer arrivals, but each band has a cost per scenario, here counted in arrivals.
        band_cost = 0.03 if self.steady else 0.4
        width = np.sqrt(band_cost * len(np.unique(live._cells(1.0))) / max(live.pd.sum(), 1e-9))
        cells = live._cells(float(np.clip(width, 0.05, 2.0)))
        order = np.argsort(cells, kind="stable")
        live, is_first = live.only(order), np.diff(cells[order], prepend=-1) != 0
        is_first[::MOST_TERMS] = True
        starts = np.flatnonzero(is_first)
        return Bands(
            live.threshold,
            live.slope,
            live.owner.astype(np.uint32),
            np.append(starts, len(order)),
            live.driver[starts],
            np.maximum.reduceat(live.threshold, starts),
            np.minimum.reduceat(live.slope, starts),
            np.maximum.reduceat(live.slope, starts),
            self.steady,
        )

    def _cells(self, width: float) -> Ints:
        """A label shared by the terms of one driver whose hazards agree to about a factor exp(width)."""
        level = np.ceil(-np.log(np.clip(self.pd, 1e-30, 1.0)) / width).astype(np.int64)
        slope = (np.minimum(self.slope, 1e3) * 5 / width).astype(np.int64)
        return np.asarray((self.driver << 40) + (slope << 16) + level)


@dataclass(frozen=True)
class Pools:
    """A book cut down to a few hundred terms with the same expected loss."""

    hazards: Hazards
    amounts: Floats  # lost if a whole pool defaults
    pool: Ints  # of each of the book's terms

    def conditional_loss(self, normals: Floats) -> Floats:
        """E[loss | factors], which is the loss of an infinitely granular book."""
        return self.loss_given(self.hazards.factors.drivers(normals))

    def loss_given(self, drivers: Drivers) -> Floats:
        step = max(1, 500_000 // len(self.amounts))
        parts = (
            Drivers(drivers.values[:, at : at + step], drivers.scale[at : at + step])
            for at in range(0, len(drivers.scale), step)
        )
        return np.concatenate([self.amounts @ self.hazards.conditional_pd(part) for part in parts])

    def downturn(self) -> Floats:
        """The unit direction of the draws in which the expected loss rises fastest."""
        axes = np.eye(self.hazards.draws)
        rise = self.conditional_loss(axes) - self.conditional_loss(-axes)
        return np.asarray(rise / np.linalg.norm(rise) if np.linalg.norm(rise) > 0 else -axes[0])


@cache
def tabulated(name: LinkName) -> Link:
    """The hazard runs from below 1e-17 to far past certain default."""
    lowest, highest = (-9.0, 9.0) if name == "probit" else (-40.0, 8.0)
    scores = np.linspace(lowest, highest, LINK_STEPS + 1)
    hazards = -log_ndtr(-scores) if name == "probit" else np.exp(scores)
    return Link(hazards, lowest, LINK_STEPS / (highest - lowest), name == "probit", name == "poisson")


def defaults(
    bands: Bands, link: LinkName, drivers: Drivers, rng: np.random.Generator
) -> Iterator[tuple[Indices, Indices]]:
    """Batches of (obligor, scenario), each valid until the next is asked for."""
    drivers = Drivers(np.ascontiguousarray(drivers.values), np.ascontiguousarray(drivers.scale))
    if len(drivers.scale) > MOST_SCENARIOS:
        raise ValueError(f"the kernel takes at most {MOST_SCENARIOS} scenarios at a time")
    cursor, found = np.zeros(3, dtype=np.int64), Found.of_size(_BATCH)
    while cursor[0] < len(bands.driver):
        count = draw_defaults(bands, tabulated(link), drivers, rng, cursor, found)
        yield found.owner[:count], found.scenario[:count]
