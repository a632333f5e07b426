"""LGD from collateral whose log-return is AR(1).

    LGD_k = (1 - c_k / EAD_k)+,    r_k = log(c_k / c_{k-1}) = drift + phi r_{k-1} + sigma z_k.

With a_k = 1 + phi + ... + phi^(k-1), log(c_t / c_0) is normal with mean drift (a_1 + ... + a_t) +
phi a_t r_0 and variance sigma^2 (a_1^2 + ... + a_t^2), so expected LGD is the price of a put
(He, Khedher and Spreij, "A dimension reduction approach for loss valuation in credit risk modelling",
equation A.6).

The paper keeps z independent of the credit factors. Here z_k = -rho e_k + sqrt(1 - rho^2) u_k, where e_k
is the adverse shock to the credit cycle. The sum of a_{t-k+1} e_k over k <= t is the *driver*: the part
of log(c_t / c_0) that comes from the cycle, in units of -rho sigma.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ...schemas.settings.valuation import CollateralSettings
from ..numerics.arrays import Floats


def lognormal_lgd(log_cover: ArrayLike, variance: ArrayLike) -> Floats:
    """E[(1 - C)+], where log C, collateral over exposure, is normal with this mean and variance."""
    mean, spread = np.asarray(log_cover), np.sqrt(np.maximum(variance, 1e-30))
    mean_cover = np.exp(np.minimum(mean + spread**2 / 2, 700))
    lgd: Floats = ndtr(-mean / spread) - mean_cover * ndtr(-mean / spread - spread)
    return np.maximum(lgd, 0.0)


def autoregress(shocks: Floats, autocorrelation: float) -> Floats:
    """r_k = phi r_{k-1} + shock_k along the last axis, from r_0 = 0."""
    returns = np.array(shocks, dtype=np.float64)
    for period in range(1, returns.shape[-1]):
        returns[..., period] += autocorrelation * returns[..., period - 1]
    return returns


def driver(adverse_shocks: Floats, autocorrelation: float) -> Floats:
    """(..., periods) -> (..., periods)."""
    return autoregress(adverse_shocks, autocorrelation).cumsum(axis=-1)


def simulate_returns(collateral: CollateralSettings, adverse_shocks: Floats, own_shocks: Floats) -> Floats:
    """Log-returns (scenarios, periods) from standard normal shocks of that shape."""
    rho = collateral.correlation
    shocks = collateral.volatility * (np.sqrt(1 - rho**2) * own_shocks - rho * adverse_shocks)
    shocks[:, 0] += collateral.autocorrelation * collateral.last_return
    return autoregress(collateral.drift + shocks, collateral.autocorrelation)


def log_price_mean(collateral: CollateralSettings, periods: int, last_return: ArrayLike) -> Floats:
    """The mean of log(c_t / c_0) for t = 1..periods, along a new last axis."""
    weights = autoregress(np.ones(periods), collateral.autocorrelation)
    carried: Floats = np.multiply.outer(last_return, collateral.autocorrelation * weights)
    return np.asarray(collateral.drift * weights.cumsum() + carried)


def log_price_variance(collateral: CollateralSettings, periods: int) -> Floats:
    weights = autoregress(np.ones(periods), collateral.autocorrelation)
    return collateral.volatility**2 * np.cumsum(weights**2)


def expected_lgd(collateral: CollateralSettings, ltv: float, periods: int) -> Floats:
    """The term structure of expected LGD for a bullet loan, with no link to the cycle."""
    mean = log_price_mean(collateral, periods, collateral.last_return)
    return lognormal_lgd(
        np.log((1 - collateral.haircut) / ltv) + mean, log_price_variance(collateral, periods)
    )
