"""Reverse stress: the most plausible path of the economy with a given expected loss.

Each variable, or its change where a driver takes changes, follows an autoregression fitted to the covariates.
A path is then a function of standard normal shocks e, and the most plausible one has the least |e| among
those that reach the loss. As in first-order reliability analysis, Phi(-|e|) is the chance of one as bad.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from ...schemas.settings.stress import Driver
from ..credit.covariates import Covariates
from ..credit.cycle import Cycle, Normal
from ..credit.scenarios import Scenario
from ..errors import InputError
from ..io.faults import listing
from ..notes import Note
from ..numerics.arrays import Bools, Floats
from ..numerics.statespace import Autoregression

NAME = "reverse"
FARTHEST = 40.0  # standard deviations
_FEWEST_PERIODS = 8
NORMAL_SHOCKS = Note(
    "normal-shocks",
    "The probability of the reverse stress assumes normal shocks to the economy. Real ones have heavier "
    "tails, so a small probability is too small.",
)


@dataclass(frozen=True)
class Reverse:
    target: float
    distance: float  # |e|, and negative if the expected path loses more than the target

    @property
    def probability(self) -> float:
        return float(ndtr(-self.distance))


@dataclass(frozen=True)
class EconomyLaw:
    past: Covariates  # of the variables, up to the start
    logged: Bools
    differenced: Bools
    mean: Floats
    cycle: Cycle  # of the deviations from that mean

    @classmethod
    def of(
        cls, covariates: Covariates, drivers: Sequence[Driver], index: str | None, start: int
    ) -> "EconomyLaw":
        """`index` is a price to carry along, and `start` the first of the covariates' periods to come."""
        used = [(d.variable, d.transform) for d in drivers] + [(index, "growth")] * (index is not None)
        names = tuple(dict.fromkeys(str(name) for name, _ in used))
        logged = np.array([(name, "growth") in used for name in names])
        differenced = logged | np.array([(name, "change") in used for name in names])
        values = covariates.values[:, [covariates.names.index(name) for name in names]]
        # The last unbroken run of periods in which all are known.
        keep = (covariates.periods < start) & np.isfinite(values).all(axis=1)
        periods, values = covariates.periods[keep], values[keep]
        run = periods - np.arange(len(periods)) == start - len(periods)
        if run.sum() < _FEWEST_PERIODS + len(names):
            raise InputError(
                f"Reverse stress needs {listing(names)} for the {_FEWEST_PERIODS + len(names)} periods "
                "before it starts, at least. Add them to the covariates."
            )
        past = Covariates(periods[run], covariates.unit, names, values[run])
        levels = np.where(logged, np.log(np.maximum(past.values, 1e-300)), past.values)
        states = np.where(differenced, np.diff(levels, axis=0), levels[1:])
        gaps = states - states.mean(axis=0)
        persistence = ((gaps[1:] * gaps[:-1]).sum(axis=0) / ((gaps[:-1] ** 2).sum(axis=0) + 1e-300)).clip(
            -0.99, 0.99
        )
        innovation = np.atleast_2d(np.cov((gaps[1:] - persistence * gaps[:-1]).T))
        innovation += np.diag(1e-9 * np.diag(innovation) + 1e-30)
        dynamics = Autoregression(
            np.diag(persistence), innovation, innovation / (1 - np.outer(persistence, persistence))
        )
        return cls(
            past, logged, differenced, states.mean(axis=0), Cycle(dynamics, Normal(gaps[-1], 0 * innovation))
        )

    def scenario(self, shocks: Floats) -> Scenario:
        """The path that standard normal shocks, period after period, give."""
        states = self.mean + self.cycle.paths(self.cycle.today.mean, shocks.reshape(-1, len(self.mean)))
        last, sums = self.past.values[-1], states.cumsum(axis=0)
        values = np.where(self.differenced, last + sums, states)
        values[:, self.logged] = last[self.logged] * np.exp(sums[:, self.logged].clip(-200, 200))
        periods = self.past.periods[-1] + 1 + np.arange(len(values))
        return Scenario(NAME, replace(self.past, periods=periods, values=values))
