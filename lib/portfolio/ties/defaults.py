"""The defaults of pools and of groups, given the factors."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from ...numerics.arrays import Bools, Floats, Ints
from ...numerics.chunks import split
from ..hazards import Hazards, LinkName, defaults, tabulated
from ..kernels import Bands, Drivers, Found, Indices, fill_uniform
from .kernels import QUANTILES, Cuts, Members, Picks, complete_groups, pick_members, to_normals

BATCH_CELLS = 1 << 19  # names by scenarios
# A pool costs less account by account while it is this small, or expects this few defaults.
_FEW_DEFAULTS, _FEW_ACCOUNTS, _MOST_LISTED = 4.0, 2048, 1_000_000


class Outcomes(NamedTuple):
    """Defaults, and in migration mode what the names that survive lose."""

    owner: Indices
    scenario: Indices
    failed: Floats | None = None  # how many accounts default; None for one each
    revaluation: Floats | None = None


class Source(Protocol):
    def outcomes(self, normals: Floats, drivers: Drivers, rng: np.random.Generator) -> Iterator[Outcomes]:
        """In batches, each valid until the next is asked for."""


@dataclass(frozen=True)
class SmallPools:
    """Each account is a term of the usual kernel."""

    bands: Bands
    link: LinkName

    def outcomes(self, normals: Floats, drivers: Drivers, rng: np.random.Generator) -> Iterator[Outcomes]:
        return (Outcomes(*found) for found in defaults(self.bands, self.link, drivers, rng))


@dataclass(frozen=True)
class LargePools:
    """One binomial draw for each pool and scenario, or a Poisson one in CreditRisk+."""

    hazards: Hazards

    def outcomes(self, normals: Floats, drivers: Drivers, rng: np.random.Generator) -> Iterator[Outcomes]:
        for part in split(len(self.hazards.owner), max(BATCH_CELLS // 8 // len(normals), 1)):
            pools = self.hazards.only(np.array(part))
            assert pools.accounts is not None
            accounts, pd = pools.accounts.astype(np.int64)[:, None], pools.conditional_pd(drivers)
            if pools.link == "poisson":
                counts = rng.poisson(np.minimum(accounts * pd, 1e15))
            else:
                counts = rng.binomial(accounts, pd)
            pool, scenario = np.nonzero(counts)
            yield Outcomes(
                pools.owner.astype(np.uint32)[pool],
                scenario.astype(np.uint32),
                counts[pool, scenario].astype(np.float64),
            )


@dataclass(frozen=True)
class Groups:
    members: Members
    bands: Bands
    link: LinkName
    correlation: float

    @classmethod
    def of(cls, hazards: Hazards) -> "Groups":
        """`hazards` has the members alone, each with one term."""
        assert hazards.group is not None
        bands = hazards.banded()
        band = np.repeat(np.arange(len(bands.driver), dtype=np.uint32), np.diff(bands.edges))
        group = hazards.group[np.searchsorted(hazards.owner, bands.owner)]
        # The likeliest to default first, since a pick is dropped whenever an earlier member defaults.
        order = np.lexsort((-bands.threshold, group))
        members = Members(
            edges_of(group[order]),
            bands.owner[order],
            band[order],
            bands.driver[band[order]].astype(np.uint32),
            bands.threshold[order],
            bands.slope[order],
        )
        return cls(members, bands, hazards.link, hazards.group_correlation)

    def outcomes(self, normals: Floats, drivers: Drivers, rng: np.random.Generator) -> Iterator[Outcomes]:
        drivers = Drivers(np.ascontiguousarray(drivers.values), np.ascontiguousarray(drivers.scale))
        groups, size, cuts = len(self.members.edges) - 1, len(self.members.owner), _cuts(self.link)
        step = min(max(2 * BATCH_CELLS // size // 32, 1) * 32, len(normals))
        room, found = groups * step + 1, Found.of_size(size * step + 1)
        picks = Picks(
            np.empty(room, np.uint32), np.empty(room, np.uint32), np.empty(room, np.int64), np.empty(room)
        )
        buffer = np.empty(size * step)
        for part in split(len(normals), step):
            uniforms = buffer[: groups * len(part)].reshape(groups, -1)
            fill_uniform(rng, uniforms.ravel())
            count, needed = pick_members(self.members, self.bands, cuts, drivers, part.start, uniforms, picks)
            terms, noise = picks.rank[:count], buffer[:needed]
            fill_uniform(rng, noise)
            to_normals(QUANTILES, terms)
            to_normals(QUANTILES, noise)
            count = complete_groups(self.members, cuts, self.correlation, drivers, picks, terms, noise, found)
            yield Outcomes(found.owner[:count], found.scenario[:count])


def default_sources(hazards: Hazards, in_default: Bools) -> tuple[Source, ...]:
    live, sources = (hazards.pd > 0) & ~in_default[hazards.owner], list[Source]()
    if hazards.accounts is not None:
        accounts, is_pool = hazards.accounts, live & (hazards.accounts > 1)
        small = np.flatnonzero(
            is_pool & (accounts * hazards.pd <= _FEW_DEFAULTS) & (accounts <= _FEW_ACCOUNTS)
        )
        small = small[np.argsort(accounts[small], kind="stable")]
        small = small[np.cumsum(accounts[small]) <= _MOST_LISTED]
        if len(small):
            listed = hazards.only(np.repeat(small, accounts[small].astype(np.int64)))
            sources.append(SmallPools(listed.banded(), hazards.link))
        if len(large := np.setdiff1d(np.flatnonzero(is_pool), small)):
            sources.append(LargePools(hazards.only(large)))
    if hazards.group is not None and len(members := np.flatnonzero(live & (hazards.group >= 0))):
        sources.append(Groups.of(hazards.only(members)))
    return tuple(sources)


def edges_of(labels: Ints) -> Ints:
    """Where each run of equal labels starts, and where the last ends."""
    return np.concatenate([[0], np.flatnonzero(np.diff(labels)) + 1, [len(labels)]])


@cache
def _cuts(name: LinkName) -> Cuts:
    link = tabulated(name)
    chance = -np.expm1(-link.hazards)
    cut = np.where(chance < 0.5, ndtri(chance), -ndtri(np.exp(-link.hazards))).clip(-9.0, 9.0)
    return Cuts(
        np.nextafter(chance.astype(np.float32), np.float32(2)),
        cut,
        link.lowest,
        link.steps_per_unit,
        link.probit,
    )
