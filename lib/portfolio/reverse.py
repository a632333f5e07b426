"""Reverse stress: the most plausible values of a model's factors under which the book expects a given loss.

The factors are functions of independent standard normal draws, so the most plausible ones have the shortest
draws. That length is their Mahalanobis distance from the centre.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtr

from ..credit.distribution import LossDistribution
from ..errors import InputError
from ..formats import amount
from ..numerics.arrays import Floats
from ..numerics.chunks import split
from ..numerics.nearest import nearest_point
from .dense_kernels import GIVEN
from .hazards import Hazards
from .samplers import CountSampler
from .severity import Severity
from .specification import DefaultRisk, LossModel
from .ties.covers import Pairs

_FARTHEST = 10.0  # standard deviations, as far as a stress may fix a factor
_CELLS_AT_ONCE, _MOST_CELLS = 2_000_000, 100_000_000


@dataclass(frozen=True)
class ReverseStress:
    target: float
    loss: float  # expected under the factors. It passes the target where LGD moves in steps
    distance: float  # negative if the target is below the loss with every factor at zero
    factors: dict[str, float]  # in standard deviations, as a stress's `fix` takes them
    exceedance: float | None = None  # the chance of a larger loss from any cause, where it could be measured
    exceedance_se: float | None = None

    @property
    def level(self) -> float:
        """The confidence level of the target if only the factors were random, to first order."""
        return min(float(ndtr(self.distance)), 1 - 1e-12)

    def measured_on(self, law: LossDistribution) -> "ReverseStress":
        chance, error = float(law.exceedance(self.target)), law.exceedance_se(self.target)
        return replace(self, exceedance=chance, exceedance_se=error) if chance > 2 * error + 1e-12 else self


def reverse_stress(model: LossModel, target: float) -> ReverseStress:
    names, axes = model.factors.names, model.factors.axes
    if len(model.expected) * axes.shape[1] > _MOST_CELLS:
        raise InputError(
            f"Reverse stress takes at most {_MOST_CELLS:,} obligors times factors. Pool the small loans, or "
            "merge sectors."
        )
    if isinstance(model.sampler, CountSampler):
        loss, smooth = model.sampler.expected, None
    else:
        assert model.default_risk is not None
        book = _ExpectedLoss(model, model.default_risk)
        loss, smooth = book.given, partial(book.given, smooth=True)
    if (found := nearest_point(loss, target, axes, _FARTHEST, smooth, restart=True)) is None:
        raise InputError(
            f"No factors within {_FARTHEST:g} standard deviations give an expected loss of {amount(target)}. "
            f"With all at zero it is {amount(float(loss(0 * axes[:1])[0]))}. Give --reverse a loss nearer to "
            "that."
        )
    point, distance = found
    factors = {names[i]: float(axes[i] @ point) for i in _independent(axes)}
    return ReverseStress(target, float(loss(point[None])[0]), distance, factors)


def _independent(axes: Floats) -> list[int]:
    """Factors that settle all the others. The last are preferred, since averages of sectors come first."""
    kept, basis = [], np.empty((0, axes.shape[1]))
    for i in reversed(range(len(axes))):
        rest = axes[i] - basis @ axes[i] @ basis
        if (size := np.linalg.norm(rest)) > 1e-3:
            kept.append(i)
            basis = np.vstack([basis, rest / size])
    return kept[::-1]


@dataclass(frozen=True)
class _ExpectedLoss:
    """A book's, given the draws. A step is a default, or in migration mode a fall below one more grade."""

    model: LossModel
    risk: DefaultRisk

    def given(self, normals: Floats, smooth: bool = False) -> Floats:
        """`smooth` lets LGD pass gradually from one state to the next."""
        parts = split(len(normals), max(_CELLS_AT_ONCE // len(self._steps[0].owner), 1))
        return np.concatenate([self._given(normals[part.start : part.stop], smooth) for part in parts])

    @cached_property
    def _steps(self) -> tuple[Hazards, Floats, Floats]:
        """The steps, and by state of LGD what each adds to the loss and what is lost before any."""
        hazards, ladders, severity = self.risk.hazards, self.model.ladders, self.risk.severity
        means, performs = _means(severity), ~self.risk.obligors.in_default
        before = means @ ~performs
        if ladders is None:
            return hazards, (means * performs)[:, hazards.owner], before
        rises = np.repeat(np.diff(ladders.losses)[None], len(means), axis=0)
        rises[..., -1] += means - severity.given_default
        steps = hazards.only(ladders.owner.repeat(rises.shape[2]))
        threshold = ladders.threshold.astype(np.float64).ravel()
        return (
            replace(steps, threshold=threshold, driver=ladders.driver.ravel()),
            (rises * performs[:, None]).reshape(len(means), -1),
            before + ladders.losses[:, 0] @ performs,
        )

    def _given(self, normals: Floats, smooth: bool) -> Floats:
        (steps, rises, before), ladders, covers = self._steps, self.model.ladders, self.risk.ties.covers
        drivers = steps.factors.drivers(normals)
        if ladders is not None and ladders.link == GIVEN:
            chances = ladders.source.drivers(normals).values[steps.driver]
        else:
            chances = steps.conditional_pd(drivers)
        loss = _in_state(before[:, None] + rises @ chances, self.risk.severity, normals, smooth)
        if covers is None:
            return loss
        both = Pairs.of(covers.guarantees, self.risk.hazards).conditional_pd(drivers)
        return loss + _in_state(_means(covers.severity) @ both, covers.severity, normals, smooth)


def _means(severity: Severity) -> Floats:
    """(states, owners)."""
    return np.array([severity.moments(state)[0] for state in range(severity.state_count)])


def _in_state(losses: Floats, severity: Severity, normals: Floats, smooth: bool) -> Floats:
    """(states, scenarios) -> (scenarios,)."""
    place = severity.places(normals) if smooth else severity.states(normals)
    shares = np.maximum(1 - np.abs(np.arange(float(len(losses)))[:, None] - place), 0.0)
    return np.asarray((shares * losses).sum(axis=0))
