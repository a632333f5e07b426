"""What a model must offer to join the rolling backtest."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import numpy as np

from ..numerics.arrays import Floats
from .distribution import LossDistribution
from .history import DefaultHistory, HoldsHistory


@dataclass(frozen=True)
class Forecast:
    """The law of next period's total defaults."""

    probabilities: Floats  # of 0, 1, 2, ... defaults
    parameters: Mapping[str, float] = field(default_factory=dict)  # charted over the windows
    step: float = 1.0  # where counts are too large to list, the probabilities are of 0, step, 2 step, ...

    @classmethod
    def of(cls, lattice: LossDistribution, parameters: Mapping[str, float] | None = None) -> "Forecast":
        return cls(lattice.weights, parameters or {}, float(lattice.losses[1]) if len(lattice) > 1 else 1.0)

    def law(self) -> LossDistribution:
        return LossDistribution.from_lattice(self.probabilities, self.step)


class Forecaster(Protocol):
    """Must be picklable, as a frozen dataclass is. Raises `FitError` where it cannot forecast."""

    def forecast(self, window: DefaultHistory, exposure: Floats, rng: np.random.Generator) -> Forecast:
        """Fit `window` and forecast the period after it.

        `exposure` holds each segment's cohort size at the start of that period: 1 in a history without
        cohort sizes, and 0 for a segment that is left out of the total.
        """


@runtime_checkable
class Backtestable(HoldsHistory, Protocol):
    """A result whose models join the rolling backtest."""

    @property
    def chosen_forecaster(self) -> str:
        """The one that the study itself uses."""

    def forecasters(self) -> Mapping[str, Forecaster]:
        """By the name under which each appears in `backtest.<model>`."""
