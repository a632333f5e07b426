"""Samplers of default losses, for a book or for bare counts, and the stress of any sampler's factors."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..credit.models import CountModel
from ..errors import InputError
from ..io.cells import name_key
from ..io.faults import listing, quoted
from ..numerics.arrays import Bools, Floats
from .engine import Events, Sampler, Shape, scenario_losses
from .hazards import Factors, Hazards, LinkName, defaults
from .kernels import Bands
from .severity import FixedSeverity, Severity
from .tallies import add_by_scenario
from .ties.accounts import account_losses


@dataclass(frozen=True)
class DefaultSampler:
    shape: Shape
    factors: Factors
    link: LinkName
    bands: Bands
    severity: Severity

    @classmethod
    def of(cls, hazards: Hazards, severity: Severity, in_default: Bools) -> "DefaultSampler":
        shape = Shape(len(severity.given_default), hazards.draws, int(hazards.driver.max()) + 1)
        return cls(
            shape,
            hazards.factors,
            hazards.link,
            hazards.only(np.flatnonzero(~in_default[hazards.owner])).banded(),
            severity,
        )

    def events(self, normals: Floats, rng: np.random.Generator) -> Iterator[Events]:
        # LGD has a generator of its own, so that changing its law leaves the defaults as they are.
        loss = self.severity.drawer(normals, rng.spawn(1)[0])
        for owner, scenario in defaults(self.bands, self.link, self.factors.drivers(normals), rng):
            yield Events(owner, scenario, loss(owner, scenario))


@dataclass(frozen=True)
class WithDefaulted:
    """Obligors that are in default today lose their LGD in every scenario, whatever the model."""

    base: Sampler  # which leaves them out
    in_default: Bools
    severity: Severity
    accounts: Floats

    @property
    def shape(self) -> Shape:
        return self.base.shape

    def events(self, normals: Floats, rng: np.random.Generator) -> Iterator[Events]:
        yield from self.base.events(normals, rng)
        yield from self._own_events(normals, rng)

    def totals(self, normals: Floats, rng: np.random.Generator) -> Floats:
        totals = scenario_losses(self.base, normals, rng)
        if isinstance(self.severity, FixedSeverity):
            return totals + float(self.severity.given_default[self.in_default].sum())
        for events in self._own_events(normals, rng):
            add_by_scenario(totals, events.scenario, events.loss)
        return totals

    def _own_events(self, normals: Floats, rng: np.random.Generator) -> Iterator[Events]:
        loss, defaulted = (
            account_losses(self.severity, self.accounts, normals, rng),
            np.flatnonzero(self.in_default),
        )
        has_pools = (self.accounts[defaulted] > 1).any()
        for some in np.array_split(defaulted.astype(np.uint32), len(defaulted) // 64 + 1):
            owner, scenario = (
                some.repeat(len(normals)),
                np.tile(np.arange(len(normals), dtype=np.uint32), len(some)),
            )
            yield Events(owner, scenario, loss(owner, scenario, self.accounts[owner] if has_pools else None))


@dataclass(frozen=True)
class CountSampler:
    """Each default counts as one, and the owners are the model's segments."""

    model: CountModel
    scale: float = 1.0

    @property
    def shape(self) -> Shape:
        return Shape(len(self.model.segments), len(self.model.factor_names), len(self.model.segments))

    def expected(self, normals: Floats) -> Floats:
        """The number of defaults in each scenario."""
        most = self.model.cohorts if self.model.has_cohorts else np.inf
        return np.asarray(np.minimum(self.scale * self.model.conditional_counts(normals), most).sum(axis=1))

    def events(self, normals: Floats, rng: np.random.Generator) -> Iterator[Events]:
        model = self.model
        if model.has_cohorts:
            pd = np.minimum(self.scale * model.conditional_pd(normals), 1.0)
            counts = rng.binomial(model.cohorts.astype(np.int64), pd)
        else:
            counts = rng.poisson(np.minimum(self.scale * model.conditional_counts(normals), 1e15))
        scenario, segment = np.indices(counts.shape, dtype=np.uint32)
        yield Events(segment.ravel(), scenario.ravel(), counts.ravel().astype(np.float64))


@dataclass(frozen=True)
class StressedSampler:
    """Some factors are fixed, then some shifted, and the others follow them as their correlations say."""

    base: Sampler
    pull: Floats  # (draws, draws): projects onto the fixed factors
    offset: Floats

    @classmethod
    def of(
        cls, base: Sampler, factors: Factors, fix: Mapping[str, float], shift: Mapping[str, float]
    ) -> "StressedSampler":
        names = [*fix, *shift]
        axes = factors.axes[[_position(name, factors.names) for name in names]]
        if np.linalg.matrix_rank(axes, tol=1e-6) < len(names):
            raise InputError(
                f"The factors {listing(names)} cannot move apart. Stress fewer of them, each once."
            )
        fixing, shifting = np.linalg.pinv(axes[: len(fix)]), np.linalg.pinv(axes)[:, len(fix) :]
        offset = fixing @ np.array([*fix.values()]) + shifting @ np.array([*shift.values()])
        return cls(base, fixing @ axes[: len(fix)], offset)

    @property
    def shape(self) -> Shape:
        return self.base.shape

    def events(self, normals: Floats, rng: np.random.Generator) -> Iterator[Events]:
        return self.base.events(self.moved(normals), rng)

    def totals(self, normals: Floats, rng: np.random.Generator) -> Floats:
        return scenario_losses(self.base, self.moved(normals), rng)

    def moved(self, normals: Floats) -> Floats:
        return normals - normals @ self.pull.T + self.offset


def _position(name: str, known: tuple[str, ...]) -> int:
    for key in (str, name_key):
        if key(name) in map(key, known):
            return [key(factor) for factor in known].index(key(name))
    raise InputError(f"A stress names the factor {quoted(name)}, but the model's are {listing(known, 25)}.")
