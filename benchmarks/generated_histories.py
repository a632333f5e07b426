"""Generated default histories, drawn from the latent Poisson factor model itself."""

import numpy as np
from numpy.typing import ArrayLike

from obligor.lib.credit.history import DefaultHistory
from obligor.lib.numerics.arrays import Floats
from obligor.lib.numerics.chunks import seeded_rng
from obligor.lib.numerics.statespace import Autoregression


def generate_history(
    intercepts: ArrayLike,
    loadings: ArrayLike,
    periods: int,
    autocorrelation: ArrayLike = 0.0,
    obligors: ArrayLike | None = None,
    seed: int = 1,
) -> tuple[DefaultHistory, Floats]:
    """Quarterly counts from 1970 on, and the factors (periods, factors) behind them."""
    rng, base = seeded_rng(seed, "generated history"), np.asarray(intercepts, dtype=np.float64)
    slopes = np.reshape(loadings, (len(base), -1))
    dynamics = Autoregression.stationary(np.broadcast_to(autocorrelation, slopes.shape[1]))
    factors = dynamics.simulate(rng.standard_normal((periods, slopes.shape[1])))
    rates = np.exp(base + factors @ slopes.T)
    cohorts = None if obligors is None else np.ones_like(rates) * np.asarray(obligors)
    defaults = rng.poisson(rates) if cohorts is None else np.minimum(rng.poisson(rates * cohorts), cohorts)
    segments = tuple(f"sector {index + 1}" for index in range(len(base)))
    return DefaultHistory(
        4 * 1970 + np.arange(periods), "quarter", segments, 1.0 * defaults, cohorts
    ), factors
