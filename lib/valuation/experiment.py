"""The set-up of section 4 of He, Khedher and Spreij, "A dimension reduction approach for loss valuation in
credit risk modelling": four factors, three ratings, and a unit bullet loan in each.

The factors' dynamics and the base probabilities of P1 and P3 are the paper's. The loadings, the row of P2,
the cohort sizes and the loan-to-value are our own, and were fixed before any method was run.
"""

import numpy as np

from ..credit.cycle import Cycle, Normal
from ..migration.models import LogitModel
from ..numerics.arrays import Floats
from ..numerics.chunks import seeded_rng
from ..numerics.statespace import Autoregression
from .collateral import expected_lgd
from .economy import Economy
from .horizon import Horizon
from .pool import Pool

PERIODS = 30  # from the horizon to maturity
LTV = 1.0  # at the horizon
_HISTORY, _COHORTS = 120, (100_000, 10_000, 5_000)
_AUTOCORRELATION = np.array([0.6, 0.95, 0.9, 0.5])
_INNOVATION = np.array([0.6, 0.1, 0.1, 0.7])
_BASE = [[0.95, 0.03, 0.0198, 0.0002], [0.05, 0.90, 0.04, 0.01], [0.05, 0.12, 0.78, 0.05]]
# By move, on: a wave of downgrades, the slow credit cycle, the weak ratings' own cycle, a wave of defaults.
_LOADINGS = [
    [[0, 0, 0, 0], [0.30, 0.20, 0, 0.05], [0.35, 0.25, 0.10, 0.10], [0.20, 0.30, 0.05, 0.35]],
    [[-0.20, -0.20, -0.05, 0], [0, 0, 0, 0], [0.20, 0.20, 0.20, 0.05], [0.10, 0.30, 0.20, 0.30]],
    [[-0.15, -0.20, -0.20, 0], [-0.10, -0.15, -0.25, -0.05], [0, 0, 0, 0], [0.05, 0.25, 0.30, 0.25]],
]


def paper_economy(seed: int) -> tuple[Economy, Floats]:
    """The four-factor model at the end of a generated history, and that history's migration counts."""
    stationary = _INNOVATION / (1 - _AUTOCORRELATION**2)
    dynamics = Autoregression(np.diag(_AUTOCORRELATION), np.diag(_INNOVATION), np.diag(stationary))
    model = LogitModel(("P1", "P2", "P3"), np.log(_BASE), np.array(_LOADINGS), dynamics)
    counts, factors = model.simulate(_COHORTS, _HISTORY, seeded_rng(seed, "migration history"))
    return Economy(model, Cycle(dynamics, Normal(factors[-1], np.zeros((4, 4))))), counts


def unit_loans(horizon: Horizon) -> Pool:
    """Equation 4.6, for a loan in each grade with a coupon of 1 / `PERIODS` and no discounting."""
    coupons_lost = np.arange(PERIODS, 0, -1) / PERIODS
    losses = np.append(
        np.zeros(horizon.periods), coupons_lost + expected_lgd(horizon.collateral, LTV, PERIODS)
    )
    return Pool(horizon, np.tile(losses, (len(horizon.economy.grades), 1)))
