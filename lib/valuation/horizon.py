"""Scenarios from today to the horizon: the factors, the transition matrices and the price of collateral.

The draws are stratified along the direction of high default rates, and most are shifted that way, so that
the far tail is well sampled. Their likelihood ratios undo the shift.
"""

from dataclasses import dataclass

import numpy as np

from ...schemas.settings.valuation import CollateralSettings
from ..credit.correlation import SectorCorrelation
from ..credit.sampling import Proposal
from ..numerics.arrays import Floats
from .collateral import log_price_mean, log_price_variance, simulate_returns
from .economy import Economy, unit_vector
from .nested import PdCurves

_SHIFTS, _SHARES = np.array([0.0, 1.8, 3.0]), np.array([0.4, 0.3, 0.3])
BLOCK = 50  # consecutive scenarios that cover the strata once


@dataclass(frozen=True)
class Scenarios:
    factors: Floats  # (scenarios, factors) at the horizon
    reached: Floats  # (scenarios, grades, grades): the probability of each performing grade at the horizon
    defaulted: Floats  # (scenarios, grades, horizon): the probability of default in each period up to it
    returns: Floats  # (scenarios, horizon): log-returns of collateral
    weights: Floats  # likelihood ratios

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def log_prices(self) -> Floats:
        return self.returns.cumsum(axis=1)

    def take(self, rows: range) -> "Scenarios":
        return Scenarios(*(values[rows.start : rows.stop] for values in vars(self).values()))


@dataclass(frozen=True)
class Horizon:
    economy: Economy
    periods: int
    collateral: CollateralSettings

    def draw(self, rng: np.random.Generator, count: int) -> Scenarios:
        normals, weights = Proposal(self._adverse_direction(), _SHIFTS, _SHARES).draw(rng, count, BLOCK)
        return self._scenarios(normals, rng.standard_normal((count, self.periods)), weights)

    def draw_sectors(
        self, rng: np.random.Generator, count: int, correlation: SectorCorrelation, exposures: Floats
    ) -> list[Scenarios]:
        """Each sector's copy of the cycle. The sampling aims at a downturn of those with `exposures`."""
        direction = np.outer(unit_vector(exposures @ correlation.root()), self._adverse_direction()).ravel()
        normals, weights = Proposal(direction, _SHIFTS, _SHARES).draw(rng, count, BLOCK)
        own_shocks = rng.standard_normal((count, self.periods))
        return [self._scenarios(copy, own_shocks, weights) for copy in correlation.copies(normals)]

    def central(self) -> Scenarios:
        """The one scenario in which everything follows its expected path."""
        normals = np.zeros((1, (self.periods + 1) * self.economy.factors))
        return self._scenarios(normals, np.zeros((1, self.periods)), np.ones(1))

    def expected_log_prices(self, scenarios: Scenarios, curves: PdCurves) -> Floats:
        """(grades, periods after the horizon, scenarios): the mean of log(c_k / c_0), given default in k."""
        collateral = self.collateral
        ahead = log_price_mean(collateral, curves.marginal_pd.shape[1], scenarios.returns[:, -1])
        means = np.broadcast_to(ahead.T + scenarios.log_prices[:, -1], curves.marginal_pd.shape).copy()
        if curves.tilts is not None:
            means -= collateral.correlation * collateral.volatility * curves.tilts
        return means

    def price_variances(self, periods: int) -> Floats:
        """Of log c_k for k = 1..periods, seen from the horizon."""
        return np.append(np.zeros(self.periods), log_price_variance(self.collateral, periods - self.periods))

    def _by_period(self, normals: Floats) -> Floats:
        return normals.reshape(len(normals), self.periods + 1, self.economy.factors)

    def _adverse_direction(self) -> Floats:
        economy = self.economy
        steps = self._by_period(0.5 * np.eye((self.periods + 1) * economy.factors))
        up, down = (economy.log_default_rate(economy.cycle.paths_from_today(s)) for s in (steps, -steps))
        return unit_vector((up - down).sum(axis=1))

    def _scenarios(self, normals: Floats, own_shocks: Floats, weights: Floats) -> Scenarios:
        economy, normals = self.economy, self._by_period(normals)
        paths = economy.cycle.paths_from_today(normals)
        step, defaulted = economy.matrices(paths[:, 0]), []
        for period in range(self.periods):
            if period:
                step = step[..., :-1] @ economy.matrices(paths[:, period])
            defaulted.append(step[..., -1].copy())
        returns = simulate_returns(self.collateral, normals[:, 1:] @ economy.adverse_shock(), own_shocks)
        return Scenarios(paths[:, -1], step[..., :-1], np.stack(defaulted, axis=-1), returns, weights)
