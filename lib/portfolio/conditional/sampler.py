"""A book's default losses in three parts: boosted names, simulated obligors and granular ones.

A name with the conditional PD p and the boost a defaults with probability p + a (1 - p). The scenario's
likelihood ratio is multiplied by p / (p + a (1 - p)) if it does, and by 1 / (1 - a) if it does not.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...numerics.arrays import Bools, Floats
from ..engine import Draws, Events, Focus, Focused, Sampler, Shape, replay, scenario_losses
from ..hazards import Hazards
from ..models.copula import CopulaFactors
from ..samplers import StressedSampler
from ..severity import Severity
from ..specification import DefaultRisk, LossModel
from ..tallies import add_by_scenario
from .granular import Granular
from .twist import Twisted

_LARGEST_THRESHOLD = 1e4  # a PD of 0 or 1 lies beyond
_MOST_TWISTED = 1000  # obligors


@dataclass(frozen=True)
class FocusedSampler:
    shape: Shape
    simulated: Sampler
    granular: Granular | None
    names: Hazards  # a term for each
    boosts: Floats
    severity: Severity
    stress: StressedSampler | None

    def outcomes(self, draws: Draws) -> tuple[Floats, Floats]:
        normals, (for_names, for_granular) = self._normals(draws), draws.rng.spawn(2)
        losses, ratios = scenario_losses(self.simulated, normals, draws.rng), draws.ratios
        if len(self.boosts):
            events, own_ratios = self._name_events(normals, draws, for_names)
            add_by_scenario(losses, events.scenario, events.loss)
            ratios = ratios * own_ratios
        if self.granular is not None:
            losses += self.granular.losses(normals, draws.spare[:, 0], for_granular)
        return losses, ratios

    def replay(self, draws: Draws, wanted: Bools) -> Iterator[Events]:
        """Granular obligors have no events."""
        normals, (for_names, _) = self._normals(draws), draws.rng.spawn(2)
        yield from replay(self.simulated, draws._replace(normals=normals), wanted)
        if len(self.boosts):
            yield self._name_events(normals, draws, for_names)[0]

    def name_defaults(self, normals: Floats, draws: Draws) -> tuple[Floats, Bools]:
        """(names, scenarios): the conditional PDs without the boosts, and the defaults with them."""
        pd = self.names.conditional_pd(self.names.factors.drivers(normals))
        return pd, pd + self.boosts[:, None] * (1 - pd) > draws.spare[:, 1:].T

    def _name_events(self, normals: Floats, draws: Draws, rng: np.random.Generator) -> tuple[Events, Floats]:
        (pd, failed), boosts = self.name_defaults(normals, draws), self.boosts[:, None]
        ratios = np.where(failed, pd / (pd + boosts * (1 - pd)), 1 / (1 - boosts)).prod(axis=0)
        name, where = np.nonzero(failed)
        owner, scenario = self.names.owner[name].astype(np.uint32), where.astype(np.uint32)
        return Events(owner, scenario, self.severity.drawer(normals, rng)(owner, scenario)), ratios

    def _normals(self, draws: Draws) -> Floats:
        return draws.normals if self.stress is None else self.stress.moved(draws.normals)


@dataclass(frozen=True)
class TwistedSampler:
    shape: Shape
    simulated: Sampler  # of those that cannot be twisted
    twisted: Twisted
    target: float
    stress: StressedSampler | None

    def outcomes(self, draws: Draws) -> tuple[Floats, Floats]:
        normals, found, ratios = self._drawn(draws)
        losses = scenario_losses(self.simulated, normals, draws.rng)
        for events in found:
            add_by_scenario(losses, events.scenario, events.loss)
        return losses, draws.ratios * ratios

    def replay(self, draws: Draws, wanted: Bools) -> Iterator[Events]:
        normals, found, _ = self._drawn(draws)
        yield from found
        yield from replay(self.simulated, draws._replace(normals=normals), wanted)

    def _drawn(self, draws: Draws) -> tuple[Floats, list[Events], Floats]:
        normals = draws.normals if self.stress is None else self.stress.moved(draws.normals)
        return normals, *self.twisted.draw(normals, draws.spare[:, 0], self.target, draws.rng.spawn(1)[0])


def focused(model: LossModel, focus: Focus | None) -> Sampler | Focused:
    """The model's sampler under a focus, which may come from another model of the same book."""
    risk = model.default_risk
    if (
        focus is None
        or risk is None
        or model.ladders is not None
        or len(focus.granular) != len(risk.obligors)
    ):
        return model.sampler
    hazards, names = risk.hazards, focus.names
    stress = model.sampler if isinstance(model.sampler, StressedSampler) else None
    if focus.target is not None:
        if (twisted := twistable(risk)) is None:
            return model.sampler
        return TwistedSampler(
            model.sampler.shape, risk.sampler(~interpolable(risk)), twisted, focus.target, stress
        )
    if len(names) and (hazards.link == "poisson" or risk.joint[names].any()):
        return model.sampler
    small = focus.granular & interpolable(risk)
    apart = small.copy()
    apart[names] = True
    granular = None
    if small.any():
        terms = hazards.only(np.flatnonzero(small[hazards.owner]))
        granular = Granular.of(terms, risk.severity, risk.sampler(small))
    terms = hazards.only(np.searchsorted(hazards.owner, names))
    if isinstance(terms.factors, CopulaFactors):  # which may have a driver for every obligor
        factors = replace(terms.factors, mixes=terms.factors.mixes[terms.driver])
        terms = replace(terms, factors=factors, driver=np.arange(len(names)))
    return FocusedSampler(
        model.sampler.shape, risk.sampler(~apart), granular, terms, focus.boosts, risk.severity, stress
    )


def twistable(risk: DefaultRisk) -> Twisted | None:
    """The independent names, if there are few enough to visit each in every scenario."""
    free, hazards = interpolable(risk), risk.hazards
    if hazards.link == "poisson" or risk.joint.any() or not 0 < free.sum() <= _MOST_TWISTED:
        return None
    return Twisted.of(hazards.only(np.flatnonzero(free[hazards.owner])), risk.severity)


def interpolable(risk: DefaultRisk) -> Bools:
    """The obligors that are independent given the factors, and may or may not default."""
    hazards, count = risk.hazards, len(risk.obligors)
    sure = (np.abs(hazards.threshold) > _LARGEST_THRESHOLD) | (hazards.pd <= 0)
    doubtful = np.bincount(hazards.owner, sure, count) == 0
    return np.asarray(doubtful & ~risk.obligors.in_default & ~risk.joint)
