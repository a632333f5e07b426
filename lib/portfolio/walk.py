"""A walk from one figure to another through a row of stages, for the bridge and for explaining a change."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..credit.distribution import LossDistribution, Measure

Stage = TypeVar("Stage")


@dataclass(frozen=True)
class Figure:
    """A measure after a step. `change` is None where the measure first appears."""

    value: float
    error: float = 0.0
    change: float | None = None
    change_error: float = 0.0

    @classmethod
    def of(
        cls, after: LossDistribution, before: LossDistribution, measure: Measure, level: float
    ) -> "Figure":
        value, error = getattr(after, measure)(level), getattr(after, f"{measure}_se")(level)
        if after.exact or before.exact or (len(after), after.block) == (len(before), before.block):
            change, change_error = after.change_from(before, measure, level)
        else:  # whose scenarios cannot be paired
            change = value - getattr(before, measure)(level)
            change_error = float(np.hypot(error, getattr(before, f"{measure}_se")(level)))
        return cls(value, error, change if abs(change) > 1e-9 * abs(value) else 0.0, change_error)


def walk(
    start: LossDistribution,
    stages: Iterable[tuple[str, Stage]],
    solve: Callable[[str, Stage], LossDistribution],
    level: float,
) -> Iterator[tuple[str, Figure, Figure]]:
    """Each stage's key, with its VaR and ES and their changes from the stage before."""
    for key, stage in stages:
        law = solve(key, stage)
        yield key, Figure.of(law, start, "var", level), Figure.of(law, start, "es", level)
        start = law
