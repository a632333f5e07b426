"""The parameters of the probit models.

A cut-off is c sqrt(1 + variance of the systematic part), so that Phi(c) is a long-run average (equation
4.1 of He, Khedher and Spreij). Matching fixes c at the observed average. Estimating frees each row's
highest c and the logs of the gaps below it, which keeps the cut-offs in order.
"""

import numpy as np
from scipy.special import ndtri

from ...schemas.settings.calibrate import CalibrateSettings
from ..numerics.arrays import Floats, Ints
from ..numerics.statespace import Autoregression
from .likelihood import LaplaceLikelihood
from .models import ProbitModel
from .parameters import Coefficients, Parameters
from .signals import probit_rows


class ProbitParameters(Parameters):
    """Of `counts` (periods, grades, states). Each of `parts`, "default" and "migration", has a factor."""

    def __init__(
        self, counts: Floats, macro: Floats, parts: tuple[str, ...], settings: CalibrateSettings
    ) -> None:
        self.parts, self.grades = parts, counts.shape[1]
        rows = probit_rows(counts, "migration" in parts)[:, -len(parts) * self.grades :]
        super().__init__(rows, macro, len(parts), settings, np.tile(counts.sum(axis=2), len(parts)))
        self.drivers = np.arange(rows.shape[1]) // self.grades
        self.members = np.eye(len(parts))[self.drivers[self.row_of]]
        place = np.arange(len(self.row_of)) - self.starts[self.row_of]
        self.has_cutoff, self.is_gap = place > 0, place[place > 0] > 1
        row = self.row_of[self.has_cutoff]
        self.running_sum = np.tril(row[:, None] == row).astype(np.float64)
        self.averages: Floats = ndtri(self.running_sum.T @ self.rates[self.has_cutoff])
        self._lay_out(np.eye(len(parts), dtype=bool), len(parts) == 2, len(row))

    def start(self) -> Floats:
        """A few moment updates from the smoothed factors of a guess."""
        levels = self.averages.copy()
        levels[self.is_gap] = np.log(-np.diff(self.averages)[self.is_gap[1:]])
        slopes, persistence = 0.3 * np.eye(*self.free_slopes.shape), np.zeros(self.factors)
        likelihood = LaplaceLikelihood(self)
        for _ in range(2):
            found = likelihood.at(self.vector(persistence, slopes, levels))
            path = found.mode[0]
            variance = (path**2).mean(axis=0) + np.diag(found.covariance[0].mean(axis=0))
            persistence = ((path[1:] * path[:-1]).mean(axis=0) / variance).clip(-0.8, 0.9)
            slopes = slopes * np.sqrt(variance)[:, None]
        return self.vector(persistence, slopes, levels)

    def model(self, grades: tuple[str, ...], at: Coefficients, dynamics: Autoregression) -> ProbitModel:
        uppers = np.full(self.possible.shape, -np.inf)
        uppers[self.possible] = np.where(self.has_cutoff, at.intercepts, np.inf)
        uppers = np.maximum.accumulate(uppers[:, ::-1], axis=1)[:, ::-1]  # an impossible cell has no width
        cutoffs = uppers[self.grades :, : self.grades].copy() if self.factors == 2 else None
        macro = at.slopes[:, self.factors :] if self.macro.size else None
        return ProbitModel(
            grades, uppers[: self.grades, 1].copy(), np.diag(at.slopes).copy(), dynamics, cutoffs, macro
        )

    def entries_of(self, factor: int) -> Ints:
        """Where the vector of one part, fitted alone, lies in this one."""
        owners = np.full(self.size, -1)
        owners[self.slopes] = np.nonzero(self.free_slopes)[0]
        if self.persistent:
            owners[self.autocorrelations] = np.arange(self.factors)
        if not self.matched:
            owners[self.levels] = self.drivers[self.row_of[self.has_cutoff]]
        return np.flatnonzero(owners == factor)

    def _resting_state(self, row: int) -> int:
        return 0 if self.parts[row // self.grades] == "default" else row % self.grades

    def _scales(self, slopes: Floats) -> Floats:
        scales: Floats = np.sqrt(1 + (slopes @ self.covariance * slopes).sum(axis=1))
        return scales

    def _intercepts(self, levels: Floats, slopes: Floats) -> Floats:
        averages = np.zeros(len(self.has_cutoff))
        averages[self.has_cutoff] = (
            self.averages
            if self.matched
            else self.running_sum @ np.where(self.is_gap, -np.exp(levels), levels)
        )
        return averages * (self.members @ self._scales(slopes))

    def _pull_back(self, levels: Floats, at: Coefficients, gradient: Floats) -> tuple[Floats, Floats]:
        scales = self._scales(at.slopes)
        by_slopes = ((gradient * at.intercepts) @ self.members / scales**2)[:, None] * (
            at.slopes @ self.covariance
        )
        if self.matched:
            return levels, by_slopes
        by_steps = (gradient * (self.members @ scales))[self.has_cutoff] @ self.running_sum
        return by_steps * np.where(self.is_gap, -np.exp(levels), 1), by_slopes
