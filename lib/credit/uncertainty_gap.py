"""What the uncertainty of fitted parameters adds to a VaR, which is shown whether or not it is carried."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..formats import amount, level_key, level_label, percent
from ..notes import Note, Notes
from .distribution import LossDistribution

WIDE_GAP = 0.25  # of the smaller figure


@dataclass(frozen=True)
class UncertaintyGap:
    carried: bool
    levels: tuple[float, ...]
    at_estimates: tuple[float, ...]  # VaR by level
    with_uncertainty: tuple[float, ...]

    @classmethod
    def of(
        cls, carried: bool, plain: LossDistribution, predictive: LossDistribution, levels: Sequence[float]
    ) -> "UncertaintyGap":
        return cls(carried, tuple(levels), tuple(map(plain.var, levels)), tuple(map(predictive.var, levels)))

    def figures(self) -> dict[str, Any]:
        keys = [level_key(level) for level in self.levels]
        return {
            "carried": self.carried,
            "var_at_estimates": dict(zip(keys, self.at_estimates, strict=True)),
            "var_with_uncertainty": dict(zip(keys, self.with_uncertainty, strict=True)),
        }

    def warnings(self, subject: str, remedy: str = "Give --uncertainty.") -> Notes:
        plain, wide = self.at_estimates[-1], self.with_uncertainty[-1]
        if self.carried or not wide > (1 + WIDE_GAP) * plain > 0:
            return ()
        text = (
            f"The {level_label(self.levels[-1])} VaR of {subject}, {amount(plain)}, takes the fitted "
            f"parameters as known. With their uncertainty it is {amount(wide)}, "
            f"{percent(wide / plain - 1, 0)} more. {remedy}"
        )
        return (Note("parameter-uncertainty", text, "uncertainty"),)
