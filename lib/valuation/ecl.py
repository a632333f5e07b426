"""IFRS 9 expected credit loss, and each loan's value today (equation 2.2 with the horizon at zero).

    ECL = sum over periods k of P[default in k] * E[LGD_k | default in k] * balance_k / (1 + coupon)^k

over twelve months or over the loan's life. It always starts from today's state of the cycle. A macro
scenario fixes the shock to the credit cycle in its years, and all else stays random.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...schemas.settings.valuation import CollateralSettings, MacroScenario
from ..numerics.arrays import Floats, Ints
from ..numerics.chunks import map_chunks, seeded_rng
from .cashflows import Loans, cash_flows
from .collateral import driver, log_price_mean, log_price_variance, lognormal_lgd
from .economy import Economy, matched_normals
from .nested import marginal_pds

_PATHS = 8000
ALL_PATHS = MacroScenario(name="all paths", weight=1)


@dataclass(frozen=True)
class TermStructures:
    """Term structures (grades, periods) from today. Collateral's log price is that given default."""

    marginal_pd: Floats
    price_mean: Floats
    price_variance: Floats


class LoanFigures(NamedTuple):
    """Each is (macro scenarios, loans), and as if the loan were performing."""

    pd_12m: Floats
    pd_lifetime: Floats
    ecl_12m: Floats
    ecl_lifetime: Floats
    value: Floats


@dataclass(frozen=True)
class EclModel:
    """Everything but the loans."""

    economy: Economy
    collateral: CollateralSettings
    periods: int
    seed: int = 1

    def term_structures(self, scenario: MacroScenario) -> TermStructures:
        economy, collateral, per_year = self.economy, self.collateral, self.economy.periods_per_year
        normals = matched_normals(seeded_rng(self.seed, "outlook"), _PATHS, self.periods + 1, economy.factors)
        adverse = economy.adverse_shock()
        stress = np.repeat(scenario.stress, per_year)[: self.periods] / np.sqrt(per_year)
        fixed = normals[:, 1 : 1 + len(stress)]
        fixed += (stress - fixed @ adverse)[..., None] * adverse
        drivers = driver(normals[:, 1:] @ adverse, collateral.autocorrelation)

        # Each period's chance of default, and with it the driver's first two moments given that default.
        by_period = zip(
            marginal_pds(economy, economy.cycle.paths_from_today(normals)), drivers.T, strict=True
        )
        sums = np.stack([np.vander(d, 3, increasing=True).T @ pd for pd, d in by_period], axis=-1)
        tilt, square = sums[1:] / np.maximum(sums[0], 1e-300)
        link = collateral.correlation * collateral.volatility
        changes = np.repeat(np.log1p(scenario.collateral) / per_year, per_year)
        imposed = np.append(changes, np.zeros(self.periods))[: self.periods].cumsum()
        mean = log_price_mean(collateral, self.periods, collateral.last_return) + imposed - link * tilt
        own = (1 - collateral.correlation**2) * log_price_variance(collateral, self.periods)
        return TermStructures(sums[0] / len(normals), mean, own + link**2 * (square - tilt**2))


def loan_figures(
    loans: Loans,
    structures: Sequence[TermStructures],
    zero_rates: ArrayLike,
    periods_per_year: int,
    executor: Executor | None = None,
) -> LoanFigures:
    shared = (structures, zero_rates, periods_per_year)
    parts = map_chunks(_figures, shared, loans.batches(), executor, "expected credit loss")
    return LoanFigures(*np.concatenate([*parts], axis=-1))


def lifetime_pd(loans: Loans, grades: Ints, marginal_pd: Floats) -> Floats:
    """The PD that each loan would have over its remaining life in `grades`."""
    last = loans.periods - 1
    unused = (loans.periods - loans.life) * marginal_pd[grades, last]
    return np.asarray(marginal_pd.cumsum(axis=1)[grades, last] - unused)


def impaired_loss(loans: Loans) -> Floats:
    """What each loan loses if it is in default today."""
    return loans.ead * np.where(loans.secured, np.maximum(1 - np.exp(loans.log_cover), 0), loans.lgd)


def _figures(shared: tuple[Sequence[TermStructures], ArrayLike, int], loans: Loans) -> Floats:
    structures, zero_rates, per_year = shared
    flows = cash_flows(loans, zero_rates, per_year)
    at = np.minimum(loans.grade, len(structures[0].marginal_pd) - 1)[flows.loan], flows.period
    secured, soon = loans.secured[flows.loan], flows.period < per_year
    at_coupon = flows.owed * (1 + loans.rate[flows.loan]) ** -(flows.period + flows.length)
    lgd, figures = loans.lgd[flows.loan], []
    for structure in structures:
        pd = structure.marginal_pd[at] * flows.length
        cover = flows.log_cover + structure.price_mean[at]
        lgd[secured] = lognormal_lgd(cover[secured], structure.price_variance[at][secured])
        ecl = pd * lgd * at_coupon
        lost = pd * (flows.promised - flows.discount * flows.owed * (1 - lgd))
        value = flows.promised * (flows.period == 0) - lost
        figures.append([flows.by_loan(terms) for terms in (pd * soon, pd, ecl * soon, ecl, value)])
    return np.array(figures).swapaxes(0, 1)
