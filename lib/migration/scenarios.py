"""A scenario in natural units as a path of a calibrated model's macro factors."""

from dataclasses import dataclass

import numpy as np

from ..credit.covariates import Covariates
from ..credit.cycle import Cycle
from ..credit.scenarios import Scenario, beyond_history
from ..errors import InputError
from ..io.faults import quoted
from ..io.periods import PeriodUnit, period_label
from ..notes import Notes
from ..numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class MacroFactors:
    """How a fit made factors of its covariates."""

    covariates: Covariates | None
    periods: Ints  # of the history
    unit: PeriodUnit
    lag: int
    cycle: Cycle

    def path(self, scenario: Scenario) -> tuple[Floats, Notes]:
        """(periods from the next one on, series), lagged and standardised as in the fit."""
        if (covariates := self.covariates) is None:
            raise InputError(
                f"The scenario {quoted(scenario.name)} is in natural units, but the migration model was "
                "fitted without the economy. Give it the history of these variables with --covariates FILE."
            )
        scenario = scenario.dated(covariates)
        joined, first = (
            scenario.after(covariates, covariates.names),
            self.periods[-1] + self.cycle.unobserved + 1,
        )
        parts = covariates.parts_of(self.unit)
        periods = np.arange(first, (joined.periods[-1] + 1) // parts + self.lag)
        if len(periods) <= self.lag:
            raise InputError(
                f"The scenario {quoted(scenario.name)} does not cover {period_label(int(first), self.unit)}, "
                "the first period to come. Extend it."
            )
        past, ahead = (
            covariates.aligned(self.periods, self.unit, self.lag),
            joined.aligned(periods, self.unit, self.lag),
        )
        notes = (*scenario.path.warnings, *beyond_history(scenario.name, covariates.names, past, ahead))
        return (ahead - past.mean(axis=0)) / past.std(axis=0), notes

    def next_draws(self, scenario: Scenario) -> tuple[dict[str, float], Notes]:
        """The standard normal draws of the series that put next period on the scenario."""
        path, notes = self.path(scenario)
        assert self.covariates is not None
        if self.lag:
            raise InputError(
                f"The covariates lead by {self.lag} period(s), so the scenario {quoted(scenario.name)} "
                "cannot act within capital's one period. Give lag = 0 under [calibrate], or project it "
                "with [stress]."
            )
        law, series = self.cycle.law_after(1), path.shape[1]
        draws = np.linalg.solve(law.root()[-series:, -series:], path[0] - law.mean[-series:])
        return dict(zip(self.covariates.names, draws.tolist(), strict=True)), notes
