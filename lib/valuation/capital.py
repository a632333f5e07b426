"""Economic capital: simulate ratings to the horizon and revalue every loan (the rest of Algorithm 3.2).

A loan's loss is measured from its *reference value*: what it would be worth at the horizon if it kept its
rating and the economy followed its expected path. Default loss is that of the loans that default before the
horizon. Migration loss is that of the survivors, whose rating, outlook and collateral have changed.
"""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..credit.correlation import SectorCorrelation
from ..credit.distribution import LossDistribution
from ..credit.lgd import LgdLaw
from ..numerics.arrays import Floats
from ..numerics.chunks import map_chunks, seeded_rng, split
from .cashflows import Loans, cash_flows
from .collateral import lognormal_lgd
from .horizon import BLOCK, Horizon, Scenarios
from .loss_kernels import COVERS, Exposures, States, draw_losses
from .nested import PdCurves
from .pool import Pool
from .surrogate import Surrogate

_SCENARIOS_AT_ONCE = 1000
_LGD_DRAWS = 1000


@dataclass(frozen=True)
class CapitalLosses:
    default: LossDistribution
    migration: LossDistribution

    @property
    def total(self) -> LossDistribution:
        return LossDistribution(self.default.losses + self.migration.losses, self.default.weights, BLOCK)


@dataclass(frozen=True)
class Revaluation:
    """A book that is ready to be valued in any scenario."""

    book: Exposures
    pool: Pool
    surrogate: Surrogate

    @property
    def reference_loss(self) -> float:
        """What the whole book's reference value allows for losses after the horizon."""
        central = self.pool.horizon.central()
        return float(np.trace(self.pool.later(central, self.surrogate(central.factors)))[0])

    def expected_losses(self, scenarios: Scenarios, curves: PdCurves) -> Floats:
        """(1, scenarios): the total loss, averaged over the obligors' own luck."""
        gross = self.pool.up_to_horizon(scenarios) + self.pool.after_horizon(scenarios, curves)
        return np.asarray(gross.sum(axis=0, keepdims=True) - self.reference_loss)

    def draw(self, scenarios: Scenarios, rng: np.random.Generator) -> Floats:
        """(2, scenarios): the default loss and the migration loss."""
        horizon, curves = self.pool.horizon, self.surrogate(scenarios.factors)
        central = horizon.central()
        reference = _states(horizon, central, self.surrogate(central.factors))
        default, moves = draw_losses(self.book, _states(horizon, scenarios, curves), reference, rng)
        unmoved = np.trace(self.pool.later(scenarios, curves)) - self.reference_loss
        return np.stack([default, moves + unmoved])


@dataclass(frozen=True)
class Sectors:
    """The book's parts, each on its own copy of the cycle. Without a correlation file there is one."""

    horizon: Horizon
    parts: dict[int, Revaluation]  # by row of the matrix
    exposures: Floats  # by row of the matrix
    correlation: SectorCorrelation

    @property
    def reference_loss(self) -> float:
        return sum(part.reference_loss for part in self.parts.values())

    def expected_losses(self, scenarios: Scenarios, curves: PdCurves) -> Floats:
        """With all sectors in the same scenarios."""
        return np.asarray(sum(part.expected_losses(scenarios, curves) for part in self.parts.values()))

    def simulate(self, scenarios: int, seed: int, executor: Executor | None = None) -> CapitalLosses:
        parts = split(scenarios, _SCENARIOS_AT_ONCE)
        chunks = [(len(part), seeded_rng(seed, "valuation", i)) for i, part in enumerate(parts)]
        default, migration, ratios = np.hstack([*map_chunks(_simulate, self, chunks, executor, "revaluing")])
        return CapitalLosses(*(LossDistribution.from_samples(x, ratios, BLOCK) for x in (default, migration)))


def exposures_of(
    loans: Loans,
    accounts: Floats,
    horizon: Horizon,
    periods: int,
    zero_rates: ArrayLike,
    lgd_law: LgdLaw | None = None,
) -> Exposures:
    """`periods` counts from today. With `lgd_law`, an unsecured loan that defaults draws its LGD from it."""
    order = np.argsort(loans.obligor, kind="stable")
    loans = loans.take(order)
    starts = np.append(0, loans.periods.cumsum())
    certain, at_risk, log_cover = np.empty((3, starts[-1]))
    done = 0
    for batch in loans.batches():
        flows = cash_flows(batch, zero_rates, horizon.economy.periods_per_year)
        at, done = slice(done, done + len(flows.loan)), done + len(flows.loan)
        at_risk[at] = flows.length * flows.discount * flows.owed
        certain[at] = flows.length * flows.promised - at_risk[at] * (1 - np.nan_to_num(batch.lgd)[flows.loan])
        log_cover[at] = np.nan_to_num(flows.log_cover)
    return Exposures(
        grade=loans.grade,
        new_obligor=np.diff(loans.obligor, prepend=-1) != 0,
        secured=loans.secured,
        last_length=np.minimum(loans.life - loans.periods + 1, 1.0),
        starts=starts,
        certain=certain,
        at_risk=at_risk,
        log_cover=log_cover,
        lgd_tables=lognormal_lgd(COVERS, horizon.price_variances(periods)[:, None]),
        lgd_surprises=np.zeros(1) if lgd_law is None else _surprises(lgd_law),
        accounts=accounts[order].astype(np.int64),
    )


def _surprises(law: LgdLaw) -> Floats:
    """Evenly spaced quantiles of the LGD, less their mean."""
    reached = law.independent().probabilities[0].cumsum()
    draws = law.values[np.searchsorted(reached[:-1], (np.arange(_LGD_DRAWS) + 0.5) / _LGD_DRAWS)]
    return np.asarray(draws - draws.mean())


def _simulate(book: Sectors, chunk: tuple[int, np.random.Generator]) -> Floats:
    """Default loss, migration loss and likelihood ratio, by scenario."""
    count, rng = chunk
    copies = book.horizon.draw_sectors(rng, count, book.correlation, book.exposures)
    return np.vstack(
        [sum(part.draw(copies[row], rng) for row, part in book.parts.items()), copies[0].weights]
    )


def _states(horizon: Horizon, scenarios: Scenarios, curves: PdCurves) -> States:
    nothing = np.zeros((*scenarios.reached.shape[:2], 1))
    chances = np.concatenate([nothing, scenarios.defaulted, scenarios.reached[..., ::-1]], axis=-1)
    cuts = chances.cumsum(axis=-1)
    cuts[..., -1] = 2  # beyond any uniform draw, whatever the rounding
    prices = horizon.expected_log_prices(scenarios, curves)
    marginal_pd = np.moveaxis(curves.marginal_pd, -1, 0).copy()
    return States(cuts, scenarios.log_prices, marginal_pd, np.moveaxis(prices, -1, 0).copy())
