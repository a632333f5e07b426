"""A sampler of independent names, with the pools, groups and guarantees of the book added."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...numerics.arrays import Floats
from ..engine import Events, Sampler, Shape
from ..hazards import Factors
from ..severity import Severity
from ..tallies import look_up
from .accounts import account_losses
from .covers import Covers, DoubleDefaults
from .defaults import Source


@dataclass(frozen=True)
class TiedSampler:
    """Its owners are the obligors, and then the covers."""

    base: Sampler
    factors: Factors
    sources: tuple[Source, ...]
    severity: Severity
    accounts: Floats
    covers: Covers | None
    # In migration mode `base` moves every name, and this is 0 for those that the sources move instead.
    kept: Floats | None = None

    @property
    def shape(self) -> Shape:
        shape = self.base.shape
        return shape._replace(owners=shape.owners + (len(self.covers.expected) if self.covers else 0))

    def events(self, normals: Floats, rng: np.random.Generator) -> Iterator[Events]:
        # Generators of their own, so that a guarantee or an LGD law leaves the defaults as they are.
        of_base, of_sources, of_lgd = rng.spawn(3)
        both = DoubleDefaults(self.covers, len(normals)) if self.covers else None
        for events in self.base.events(normals, of_base):
            if both and self.kept is None:
                both.note(events.owner, events.scenario)
            yield (
                events
                if self.kept is None
                else events._replace(loss=events.loss * look_up(self.kept, events.owner))
            )
        if self.sources:
            drivers, loss = (
                self.factors.drivers(normals),
                account_losses(self.severity, self.accounts, normals, of_lgd),
            )
            for source in self.sources:
                for owner, scenario, count, revaluation in source.outcomes(normals, drivers, of_sources):
                    if revaluation is not None and count is not None:
                        yield Events(owner, scenario, revaluation)
                        failed = np.flatnonzero(count)
                        owner, scenario, count = owner[failed], scenario[failed], count[failed]
                    if both:
                        both.note(owner, scenario, count)
                    yield Events(owner, scenario, loss(owner, scenario, count))
        if both:
            yield both.events(normals, of_lgd)
