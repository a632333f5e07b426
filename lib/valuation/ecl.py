"""IFRS 9 expected credit loss, and each loan's value today (equation 2.2 with the horizon at zero).

    ECL = sum over periods k of P[default in k] * E[LGD_k | default in k] * balance_k / (1 + coupon)^k

over twelve months or over the loan's life. The full cash shortfall adds period k's coupon to LGD_k. ECL
always starts from today's state of the cycle. A macro scenario fixes the shock to the credit cycle in its
years, or else the path of the covariates, and all else stays random.
"""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from ...schemas.settings.valuation import CollateralSettings, EclSettings, MacroScenario
from ..credit.cashflows import CashFlows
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
    price_shift: Floats  # (periods,): what the scenario does to the log price, whoever defaults


class LoanFigures(NamedTuple):
    """Each is (macro scenarios, loans), and as if the loan were performing."""

    pd_12m: Floats
    pd_lifetime: Floats
    ecl_12m: Floats
    ecl_lifetime: Floats
    value: Floats


class Outlooks(Protocol):
    """What gives PDs and collateral prices under a macro scenario."""

    @property
    def grades(self) -> tuple[str, ...]: ...

    @property
    def periods_per_year(self) -> int: ...

    def term_structures(self, scenario: MacroScenario) -> TermStructures: ...

    def long_run(self) -> Floats:
        """Marginal PDs (grades, periods) with no knowledge of the cycle."""


@dataclass(frozen=True)
class EclModel:
    """Everything but the loans."""

    economy: Economy
    collateral: CollateralSettings
    periods: int
    seed: int = 1
    macro_paths: Mapping[str, Floats] = field(default_factory=dict)  # of the scenarios in natural units

    @property
    def grades(self) -> tuple[str, ...]:
        return self.economy.grades

    @property
    def periods_per_year(self) -> int:
        return self.economy.periods_per_year

    def long_run(self) -> Floats:
        average = EclModel(self.economy.through_the_cycle(), self.collateral, self.periods, self.seed)
        return average.term_structures(ALL_PATHS).marginal_pd

    def term_structures(self, scenario: MacroScenario) -> TermStructures:
        economy, collateral, per_year = self.economy, self.collateral, self.economy.periods_per_year
        normals = matched_normals(seeded_rng(self.seed, "outlook"), _PATHS, self.periods + 1, economy.factors)
        adverse = economy.adverse_shock()
        stress = np.repeat(scenario.stress, per_year)[: self.periods] / np.sqrt(per_year)
        fixed = normals[:, 1 : 1 + len(stress)]
        fixed += (stress - fixed @ adverse)[..., None] * adverse
        if scenario.name in self.macro_paths:
            normals = economy.cycle.along(normals, self.macro_paths[scenario.name])
        drivers = driver(normals[:, 1:] @ adverse, collateral.autocorrelation)

        # Each period's chance of default, and with it the driver's first two moments given that default.
        by_period = zip(
            marginal_pds(economy, economy.cycle.paths_from_today(normals)), drivers.T, strict=True
        )
        sums = np.stack([np.vander(d, 3, increasing=True).T @ pd for pd, d in by_period], axis=-1)
        tilt, square = sums[1:] / np.maximum(sums[0], 1e-300)
        link = collateral.correlation * collateral.volatility
        imposed = imposed_prices(scenario, per_year, self.periods)
        mean = log_price_mean(collateral, self.periods, collateral.last_return) + imposed - link * tilt
        own = (1 - collateral.correlation**2) * log_price_variance(collateral, self.periods)
        variance, shift = own + link**2 * (square - tilt**2), imposed - link * drivers.mean(axis=0)
        return TermStructures(sums[0] / len(normals), mean, variance, shift)


def imposed_prices(scenario: MacroScenario, per_year: int, periods: int) -> Floats:
    """The log price of collateral that the scenario's yearly changes come to at the end of each period."""
    changes = np.repeat(np.log1p(scenario.collateral) / per_year, per_year)
    return np.asarray(np.append(changes, np.zeros(periods))[:periods].cumsum())


def marginal_pds_of(matrices: Floats) -> Floats:
    """(periods, grades, grades + 1) -> the chance (grades, periods) of default in each period."""
    alive, defaults = np.eye(matrices.shape[1]), []
    for matrix in matrices:
        defaults.append(alive @ matrix[:, -1])
        alive = alive @ matrix[:, :-1]
    return np.stack(defaults, axis=-1)


def loan_figures(
    loans: Loans,
    structures: Sequence[TermStructures],
    settings: EclSettings,
    periods_per_year: int,
    executor: Executor | None = None,
) -> LoanFigures:
    shared = (structures, settings, periods_per_year)
    parts = map_chunks(_figures, shared, loans.batches(), executor, "expected credit loss")
    return LoanFigures(*np.concatenate([*parts], axis=-1))


def lifetime_pd(loans: Loans, grades: Ints, marginal_pd: Floats) -> Floats:
    """The PD that each loan would have over its remaining life in `grades`."""
    last = loans.periods - 1
    unused = (loans.periods - loans.life) * marginal_pd[grades, last]
    return np.asarray(marginal_pd.cumsum(axis=1)[grades, last] - unused)


def impaired_loss(loans: Loans, log_price: float | Floats = 0.0) -> Floats:
    """What each loan loses if it is in default today, and its collateral is sold at that price."""
    uncovered = np.maximum(1 - np.exp(loans.log_cover + log_price), 0)
    return loans.ead * np.where(loans.secured, uncovered, loans.lgd)


def price_at_sale(log_prices: Floats, periods: float) -> float:
    """The log price after that many periods, of a path that starts at 0 today."""
    return float(np.interp(periods, np.arange(len(log_prices) + 1), np.append(0.0, log_prices)))


def default_losses(loans: Loans, flows: CashFlows, lgd: Floats, settings: EclSettings) -> Floats:
    """What each period adds to its loan's ECL, per unit of marginal PD."""
    lost = flows.balance * lgd + (flows.interest if settings.shortfall == "full" else 0.0)
    discount = (1 + loans.rate[flows.loan]) ** -(flows.period + flows.length)
    return np.asarray(loans.ead[flows.loan] * lost * discount * flows.length)


def _figures(shared: tuple[Sequence[TermStructures], EclSettings, int], loans: Loans) -> Floats:
    structures, settings, per_year = shared
    flows = cash_flows(loans, settings.discount_rate, per_year)
    at = np.minimum(loans.grade, len(structures[0].marginal_pd) - 1)[flows.loan], flows.period
    secured, soon = loans.secured[flows.loan], flows.period < per_year
    lgd, figures = loans.lgd[flows.loan], []
    for structure in structures:
        pd = structure.marginal_pd[at] * flows.length
        cover = flows.log_cover + structure.price_mean[at]
        lgd[secured] = lognormal_lgd(cover[secured], structure.price_variance[at][secured])
        ecl = structure.marginal_pd[at] * default_losses(loans, flows, lgd, settings)
        lost = pd * (flows.promised - flows.discount * flows.owed * (1 - lgd))
        value = flows.promised * (flows.period == 0) - lost
        figures.append([flows.by_loan(terms) for terms in (pd * soon, pd, ecl * soon, ecl, value)])
    return np.array(figures).swapaxes(0, 1)
