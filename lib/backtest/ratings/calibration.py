"""Whether PDs are high enough. With d defaults among n obligors, and I the incomplete beta function,

    binomial = P[defaults >= d] = I(pd; d, n - d + 1)
    Jeffreys = I(pd; d + 1/2, n - d + 1/2), the posterior probability that the true PD is below pd.

Under default correlation both are averaged over the conditional PD of a one-factor Gaussian model, with an
independent factor for each period. Arrays are (periods, grades).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import betainc, betaincinv, chdtrc, ndtr, ndtri

from ...numerics.arrays import Floats
from ..monte_carlo import ranked_p_values

_SIMULATIONS = 9_999


@dataclass(frozen=True)
class PdTests:
    """One-sided p-values, which are small where the PD is too low."""

    jeffreys: float
    binomial: float
    jeffreys_correlated: float
    binomial_correlated: float

    @classmethod
    def of(cls, obligors: Floats, defaults: Floats, pd: Floats, correlation: float) -> "PdTests":
        """Of the total over all cells."""
        total, seen = obligors.sum(), defaults.sum()

        def p_values(rates: Floats, weights: Floats) -> tuple[float, float]:
            rates = rates.clip(0, 1)
            jeffreys = weights @ betainc(seen + 0.5, total - seen + 0.5, rates)
            binomial = weights @ betainc(seen, total - seen + 1, rates) if seen else 1.0
            # A PD of 0 is not refuted until an obligor defaults.
            return min(float(jeffreys), 1.0) if seen or rates.any() else 1.0, min(float(binomial), 1.0)

        independent = p_values(np.array([(obligors * pd).sum() / total]), np.ones(1))
        return cls(*independent, *p_values(*_default_rates(obligors, pd, correlation)))


@dataclass(frozen=True)
class HosmerLemeshow:
    statistic: float
    df: int  # one per grade, since the PDs were not fitted to these defaults
    p_value: float
    p_value_exact: float  # simulated, for grades in which few defaults are due

    @classmethod
    def of(cls, obligors: Floats, defaults: Floats, pd: Floats, rng: np.random.Generator) -> "HosmerLemeshow":
        """From one value per grade."""
        counts = np.vstack([defaults, rng.binomial(obligors.astype(np.int64), pd, (_SIMULATIONS, len(pd)))])
        variances = obligors * pd * (1 - pd)
        statistics = ((counts - obligors * pd) ** 2 / np.maximum(variances, 1e-100)).sum(axis=1)
        df, exact = max(int((variances > 0).sum()), 1), ranked_p_values(statistics[None, 1:], statistics[:1])
        return cls(float(statistics[0]), df, float(chdtrc(df, statistics[0])), exact.item())


def upper_bound(obligors: Floats, defaults: float, confidence: float, correlation: float) -> float:
    """The highest PD at which so few defaults, among each period's `obligors`, have a chance 1 - confidence.

    On a grade pooled with all worse ones, it is Pluto and Tasche's (2005) most prudent estimate.
    """
    total = obligors.sum()
    if defaults >= total:
        return 1.0
    if not correlation:
        return float(betaincinv(defaults + 1, total - defaults, confidence))

    def surplus(threshold: float) -> float:
        rates, weights = _default_rates(obligors[:, None], np.array([[ndtr(threshold)]]), correlation)
        return float(weights @ betainc(defaults + 1, total - defaults, rates.clip(0, 1))) - confidence

    return 1.0 if surplus(8.0) < 0 else float(ndtr(brentq(surplus, -12.0, 8.0, xtol=1e-7)))


def _default_rates(obligors: Floats, pd: Floats, correlation: float) -> tuple[Floats, Floats]:
    """The conditional default rate of all cells together at nodes of the factors, and the nodes' weights."""
    used = obligors.any(axis=1)
    nodes, weights = _nodes(int(used.sum()))
    thresholds, rates = ndtri(np.broadcast_to(pd, obligors.shape)[used]), np.zeros(len(nodes))
    for factor, counts, row in zip(nodes.T, obligors[used], thresholds, strict=True):
        rates += ndtr((row + np.sqrt(correlation) * factor[:, None]) / np.sqrt(1 - correlation)) @ counts
    return rates / obligors.sum(), weights


@cache
def _nodes(periods: int) -> tuple[Floats, Floats]:
    if periods == 1:  # dense, since a large grade's test is nearly a step in the factor
        axis = np.linspace(-8, 8, 4001)
        return axis[:, None], np.exp(-(axis**2) / 2) / np.exp(-(axis**2) / 2).sum()
    from scipy.stats.qmc import Sobol

    nodes = ndtri(Sobol(periods, rng=0).random_base2(13).clip(1e-12, 1 - 1e-12))
    return nodes, np.full(len(nodes), 1 / len(nodes))
