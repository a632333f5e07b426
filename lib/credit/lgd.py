"""Laws of loss given default."""

from dataclasses import dataclass
from numbers import Real
from typing import Protocol, runtime_checkable

from ..errors import InputError, require
from ..notes import Notes
from ..numerics.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class BetaLgd:
    """LGD has a beta law with the book's `lgd` as its mean m, and variance `dispersion` * m * (1 - m)."""

    dispersion: float = 0.25

    def __post_init__(self) -> None:
        require(self.dispersion, Real, "dispersion", "a number between 0 and 1")
        if not 0 < self.dispersion < 1:
            raise InputError(f"The LGD's dispersion lies between 0 and 1, not at {self.dispersion:g}.")


@dataclass(frozen=True)
class LgdLaw:
    """A discrete law of LGD that may depend on how bad the scenario is.

    Scenarios are ranked from mildest to worst and cut into states with the given probabilities. A
    default in state j draws its LGD from row j. With one state, LGD is independent of defaults.
    """

    values: Floats  # (levels,)
    probabilities: Floats  # (states, levels), each row summing to 1
    state_probabilities: Floats  # (states,), mildest first
    # Over the defaults to which it was fitted. They crowd into bad states, so that exceeds `mean`.
    observed_mean: float | None = None
    warnings: Notes = ()  # to be shown beside any figure that rests on the link

    @property
    def mean(self) -> float:
        return float(self.state_probabilities @ self.probabilities @ self.values)

    @property
    def is_linked(self) -> bool:
        """Whether LGD depends on the scenario."""
        return len(self.state_probabilities) > 1

    def independent(self) -> "LgdLaw":
        """The same marginal law, without the link to the scenario."""
        marginal = self.state_probabilities @ self.probabilities
        return LgdLaw(self.values, marginal[None, :], self.state_probabilities.sum(keepdims=True))


@runtime_checkable
class FitsLgd(Protocol):
    """A result with a law of LGD for others to use."""

    @property
    def lgd_law(self) -> LgdLaw: ...
