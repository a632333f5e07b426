"""A model's free parameters as one unconstrained vector, and the chain rule back to that vector.

The vector holds, in order: autocorrelations, the correlation of the innovations, loadings, macro
loadings and levels (thresholds or intercepts). A bounded parameter is `BOUND * sin` of its entry, so that
a maximum on the bound is an ordinary stationary point. A move that never occurs has probability zero,
which is its maximum-likelihood value, and takes no parameter.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...schemas.settings.calibrate import CalibrateSettings
from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.statespace import Autoregression
from .kernels import Signals
from .models import log_coefficients
from .signals import row_starts

BOUND = 0.995


class Coefficients(NamedTuple):
    """Of the signals, or the derivatives by them. Cells of a group share their slopes."""

    intercepts: Floats  # (cells,)
    slopes: Floats  # (groups, factors + macro series)


class Parameters(ABC):
    """`rows` is (periods, rows, states), and `macro` (periods, series) is standardised.

    Average rates weight each period by `cohorts` (periods, rows), by default the rows' own sizes. Rows of
    survivors need the opening sizes, or bad periods would count too little.
    """

    drivers: Ints  # see `Signals`
    members: Floats  # (cells, groups), 1 where the cell belongs to the group

    def __init__(
        self,
        rows: Floats,
        macro: Floats,
        factors: int,
        settings: CalibrateSettings,
        cohorts: Floats | None = None,
    ) -> None:
        self.macro, self.factors = macro, factors
        self.persistent, self.matched = settings.dynamics == "ar1", settings.thresholds == "matched"
        self.possible: Bools = rows.sum(axis=0) > 0
        for row in np.flatnonzero(~self.possible.any(axis=1)):
            self.possible[row, self._resting_state(int(row))] = True
        self.row_of, self.state_of = np.nonzero(self.possible)
        self.starts = row_starts(self.possible)
        self.counts = np.ascontiguousarray(rows[None][..., self.possible], dtype=np.float64)
        self.constant = float(log_coefficients(rows))
        self.sizes: Floats = rows.sum(axis=2)[:, self.row_of]
        weights = self.sizes if cohorts is None else cohorts[:, self.row_of] * (self.sizes > 0)
        shares, seen = self.counts[0] / self.sizes.clip(1e-9), weights.sum(axis=0)
        self.rates: Floats = np.where(seen > 0, (weights * shares).sum(axis=0) / seen.clip(1e-9), 1)
        self.covariance = np.eye(factors + macro.shape[1])  # of the latent and the macro factors
        self.covariance[factors:, factors:] = macro.T @ macro / len(macro)

    def _lay_out(self, free_loadings: Bools, correlated: bool, levels: int) -> None:
        macro = np.ones((len(free_loadings), self.macro.shape[1]), dtype=bool)
        self.free_slopes: Bools = np.hstack([free_loadings, macro])
        sizes = [
            self.factors * self.persistent,
            correlated,
            self.free_slopes.sum(),
            levels * (not self.matched),
        ]
        ends = np.cumsum(sizes).tolist()
        self.autocorrelations, self.correlation, self.slopes, self.levels = map(slice, [0, *ends], ends)
        self.size: int = ends[-1]
        self.learnt = self.size + levels * self.matched  # matched levels also come from the data

    @abstractmethod
    def start(self) -> Floats: ...

    @abstractmethod
    def _resting_state(self, row: int) -> int:
        """Where the members of a row without counts are taken to end."""

    @abstractmethod
    def _intercepts(self, levels: Floats, slopes: Floats) -> Floats: ...

    @abstractmethod
    def _pull_back(self, levels: Floats, at: Coefficients, gradient: Floats) -> tuple[Floats, Floats]:
        """From the gradient by the intercepts, those by the levels and, through them, by the slopes."""

    def dynamics(self, vector: Floats) -> Autoregression:
        bounded = BOUND * np.sin(vector[: self.correlation.stop])
        correlation = np.eye(self.factors)
        if self.correlation.stop > self.correlation.start:
            correlation[0, 1] = correlation[1, 0] = bounded[-1]
        persistence = bounded[self.autocorrelations] if self.persistent else np.zeros(self.factors)
        return Autoregression.stationary(persistence, correlation)

    def coefficients(self, vector: Floats) -> Coefficients:
        slopes = np.zeros(self.free_slopes.shape)
        slopes[self.free_slopes] = vector[self.slopes]
        return Coefficients(self._intercepts(vector[self.levels], slopes), slopes)

    def signals(self, coefficients: Coefficients) -> Signals:
        slopes = self.members @ coefficients.slopes
        offsets = coefficients.intercepts + self.macro @ slopes[:, self.factors :].T
        return Signals(self.counts, offsets, slopes[:, : self.factors].copy(), self.starts, self.drivers)

    def chain(self, vector: Floats, at: Coefficients, gradient: Coefficients) -> Floats:
        """The gradient by the vector, but for its dynamics, from that by the coefficients."""
        by_levels, by_slopes = self._pull_back(vector[self.levels], at, gradient.intercepts)
        chained = np.zeros(self.size)
        chained[self.slopes] = (gradient.slopes + by_slopes)[self.free_slopes]
        if not self.matched:
            chained[self.levels] = by_levels
        return chained

    def signs(self, vector: Floats) -> Floats:
        """The vector times these has the same likelihood, and a high factor is a bad period."""
        loadings = self.members @ self.coefficients(vector).slopes[:, : self.factors]
        flips = np.ones(self.free_slopes.shape)
        flips[:, : self.factors] = np.where(self._harm() @ loadings < 0, -1, 1)
        signs = np.ones(self.size)
        signs[self.slopes], signs[self.correlation] = flips[self.free_slopes], flips[0].prod()
        return signs

    def _harm(self) -> Floats:
        """(cells,): how much worse a period is for a rise in each signal."""
        return np.ones(len(self.row_of))

    def vector(
        self, autocorrelation: Floats, slopes: Floats, levels: Floats, correlation: float = 0.0
    ) -> Floats:
        vector = np.zeros(self.size)
        vector[self.correlation] = np.arcsin(np.clip(correlation / BOUND, -1, 1))
        vector[self.slopes] = slopes[self.free_slopes]
        if self.persistent:
            vector[self.autocorrelations] = np.arcsin(np.clip(autocorrelation / BOUND, -1, 1))
        if not self.matched:
            vector[self.levels] = levels
        return vector
