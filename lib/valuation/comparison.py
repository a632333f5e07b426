"""Each method's loss distribution against that of nested simulation, on the same held-out scenarios."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..credit.distribution import LossDistribution
from ..numerics.arrays import Floats
from ..numerics.chunks import split
from .grid import SCENARIOS_AT_ONCE, GridPlan, ValuationGrid
from .horizon import Scenarios
from .nested import PdCurves

Losses = Callable[[Scenarios, PdCurves], Floats]  # -> (series, scenarios)


@dataclass(frozen=True)
class GridAccuracy:
    """Figures are (series, measures): the expected loss, and then VaR at each level."""

    series: tuple[str, ...]  # the ratings of unit loans, or the one book
    levels: tuple[float, ...]
    nested: Floats
    estimates: dict[str, Floats]
    pd_errors: dict[str, Floats]  # (grades, periods)
    chosen: str

    def errors(self, method: str) -> Floats:
        """Relative to nested simulation, with sign. A figure near zero is measured against the largest."""
        scale = np.maximum(np.abs(self.nested), 1e-3 * np.abs(self.nested).max(axis=1, keepdims=True))
        return np.asarray((self.estimates[method] - self.nested) / np.where(scale > 0, scale, 1))

    def worst_errors(self, method: str) -> Floats:
        """(measures,): the largest error over the series, without sign."""
        return np.asarray(np.abs(self.errors(method)).max(axis=0))


def compare(
    plan: GridPlan, grid: ValuationGrid, losses: Losses, series: Sequence[str], levels: Sequence[float]
) -> GridAccuracy:
    scenarios = plan.held_out()
    parts = [(scenarios.take(rows), rows) for rows in split(len(scenarios), SCENARIOS_AT_ONCE)]

    def measures(by_part: Sequence[Floats]) -> Floats:
        laws = [LossDistribution.from_samples(row, scenarios.weights) for row in np.hstack(by_part)]
        return np.array([[law.mean, *map(law.var, levels)] for law in laws])

    nested = measures([losses(some, grid.truth.take(rows)) for some, rows in parts])
    estimates = {
        method: measures([losses(some, surrogate(some.factors)) for some, _ in parts])
        for method, surrogate in grid.surrogates.items()
    }
    return GridAccuracy(tuple(series), tuple(levels), nested, estimates, grid.pd_errors, plan.choice(grid))
