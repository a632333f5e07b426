"""Stage balances, provisions, the impairment charge and RWA at each date of a scenario.

Today's provisions expect the present PDs to return to their long-run level. From the first period on they
foresee the scenario, after whose end the PDs return likewise. Stages and ECL are valuation's, for the loans
as they then are:

    closing provisions = opening + charge - write-offs
    charge = losses on new defaults + revaluation of stage 3 + change in the provisions of stages 1 and 2
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from ..credit.basel import Irb
from ..credit.cashflows import CashFlows
from ..credit.covariates import Covariates
from ..credit.distribution import LossDistribution
from ..credit.irb import RWA_PER_CAPITAL
from ..credit.models import compounded
from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.chunks import split
from ..valuation.cashflows import Loans
from ..valuation.collateral import lognormal_lgd
from ..valuation.ecl import default_losses, impaired_loss, marginal_pds_of, price_at_sale
from ..valuation.staging import Staging
from .book import StressedBook
from .projection import Band

REVERSION_YEARS = 3
_ROWS_AT_ONCE = 500_000  # loan-periods
FLOWS = ("defaults", "loss", "charge", "write_offs")  # the other columns are balances


@dataclass(frozen=True)
class BookProjection:
    dates: pl.DataFrame  # today, and the end of each period: expected balances and flows
    losses: Band  # (periods,), of a book without single-name risk
    distribution: LossDistribution  # of the loss over the horizon


@dataclass(frozen=True)
class Accounts:
    """An outlook is one mean matrix per period or, where ratings do not move, one PD per period and state."""

    book: StressedBook
    today: Floats  # (paths, series)

    @property
    def per_year(self) -> int:
        return self.book.projector.link.history.per_year

    @property
    def longest(self) -> int:
        return max(int(self.book.loans.periods.max()), self.per_year)

    def project(self, economy: Covariates, shifts: Floats) -> BookProjection:
        book, loans, horizon = self.book, self.book.loans, self.book.horizon
        marginal, (exposures, losses) = book.marginal_pd(shifts), book.severities(economy)
        mean = marginal.mean(axis=0)
        defaults, loss = (np.append(0.0, (mean * book.by_state(v)).sum(axis=1)) for v in (exposures, losses))
        if book.migrates:
            held = [step[..., :-1].mean(axis=0) for _, step in book.projector.steps(shifts)]
        else:
            held = list(1 - mean.cumsum(axis=0)[..., None])
        ahead = np.array([self._mean(shifts[:, period]) for period in range(horizon)])
        outlook = np.concatenate([ahead, self._reverting(ahead[-self.per_year :].mean(axis=0))])
        prices = book.log_prices(economy, horizon + self.longest + 10 * self.per_year)
        later = [self._performing(k + 1, held[k], outlook[k + 1 :], prices) for k in range(horizon)]
        balance_1, balance_2, provision_1, provision_2, rwa = np.array([self._opening, *later]).T

        old, settings = book.terms.portfolio.in_default, book.settings
        sale = [
            price_at_sale(path[1:], settings.workout * self.per_year)
            for path in (book.log_prices(None, len(prices)), prices)
        ]
        impaired = impaired_loss(loans.take(old), np.array([0.0, sale[1] - sale[0]])[:, None]).sum(axis=1)
        share = float(compounded(np.array(settings.write_off), 1 / self.per_year))
        balance_3, provision_3, write_offs, revalued = np.zeros((4, horizon + 1))
        balance_3[0], provision_3[0] = loans.ead[old].sum(), impaired[0]
        revalued[1] = (1 - share) * (impaired[1] - impaired[0])
        for k in range(1, horizon + 1):
            write_offs[k] = share * provision_3[k - 1]
            balance_3[k] = (1 - share) * balance_3[k - 1] + defaults[k]
            provision_3[k] = provision_3[k - 1] - write_offs[k] + revalued[k] + loss[k]
        performing = provision_1 + provision_2
        in_default = self.opening_loans["rwa"].to_numpy()[old].sum()
        history, periods = book.projector.link.history, book.projector.periods
        dates = {
            "period": [history.label(period) for period in (periods[0] - 1, *periods)],
            "stage_1": balance_1,
            "stage_2": balance_2,
            "stage_3": balance_3,
            "defaults": defaults,
            "loss": loss,
            "provisions_1": provision_1,
            "provisions_2": provision_2,
            "provisions_3": provision_3,
            "provisions": performing + provision_3,
            "charge": loss + revalued + np.diff(performing, prepend=performing[0]),
            "write_offs": write_offs,
            "rwa": rwa + in_default * (1 - share) ** np.arange(horizon + 1),
        }
        by_path = (marginal * book.by_state(losses)).sum(axis=2)
        return BookProjection(pl.DataFrame(dates), Band.of(by_path), book.distribution(marginal, losses))

    def _mean(self, shifts: Floats) -> Floats:
        outlooks = self.book.projector.link.matrices(shifts) if self.book.migrates else self.book.pd(shifts)
        return np.asarray(outlooks.mean(axis=0))

    @cached_property
    def _long_run(self) -> Floats:
        return self._mean(self.book.projector.link.fitted)

    def _reverting(self, start: Floats) -> Floats:
        left = np.maximum(1 - np.arange(1, self.longest + 1) / (REVERSION_YEARS * self.per_year), 0)
        return np.asarray(self._long_run + np.multiply.outer(left, start - self._long_run))

    def _marginal(self, outlook: Floats) -> Floats:
        """(states, periods)."""
        outlook = outlook[: self.longest]
        if self.book.migrates:
            return marginal_pds_of(outlook)
        return np.asarray(np.diff(1 - (1 - outlook.T).cumprod(axis=1), axis=1, prepend=0.0))

    @cached_property
    def _staging(self) -> Staging:
        book, long_run = self.book, self._marginal(self._reverting(self._long_run))
        return Staging.of(
            book.terms.portfolio,
            book.loans.grade,
            book.grades,
            long_run,
            self.per_year,
            book.settings.staging,
        )

    @property
    def _opening(self) -> Floats:
        loans = self.opening_loans
        stage, rwa = loans["stage"].to_numpy(), loans["rwa"].to_numpy()
        sums = [loans[name].to_numpy()[stage == each].sum() for name in ("ead", "ecl") for each in (1, 2)]
        return np.array([*sums, rwa[stage < 3].sum()])

    @cached_property
    def opening_loans(self) -> pl.DataFrame:
        """Each loan today, with the columns of valuation's and capital's tables."""
        book, loans, portfolio = self.book, self.book.loans, self.book.terms.portfolio
        marginal, old = self._marginal(self._reverting(self._mean(self.today))), portfolio.in_default
        lost, prices = impaired_loss(loans), book.log_prices(None, self.longest)[1:]
        figures = np.array([np.full(len(loans), 3.0), np.ones(len(loans)), np.ones(len(loans)), lost, lost])
        for rows in self._batches(~old):
            some = loans.take(rows)
            flows, losses = self._losses(some, prices)
            pd, soon = marginal[some.grade[flows.loan], flows.period], flows.period < self.per_year
            figures[0, rows] = self._staging.take(rows, later=False).stages(some, marginal)
            terms = pd * flows.length, pd * losses
            figures[1:, rows] = [flows.by_loan(term * span) for term in terms for span in (soon, 1)]
        stage, pd_12m, pd_lifetime, ecl_12m, ecl_lifetime = figures
        year_pd = np.where(old, 1.0, marginal[:, : self.per_year].sum(axis=1)[loans.grade])
        irb = Irb.of(portfolio, year_pd, self._lgd(loans))
        columns = {
            "ead": loans.ead,
            "stage": stage.astype(np.int64),
            "ecl": np.where(stage == 1, ecl_12m, ecl_lifetime),
            "pd_12m": pd_12m,
            "pd_lifetime": pd_lifetime,
            "ecl_12m": ecl_12m,
            "ecl_lifetime": ecl_lifetime,
            "irb_pd": irb.pd,
            "irb_lgd": irb.lgd,
            "rwa": RWA_PER_CAPITAL * irb.capital(),
        }
        return portfolio.frame.select(pl.col("^facility$"), "obligor", **columns)

    def _lgd(self, loans: Loans) -> Floats:
        """For RWA. Basel's LGD is a downturn's, so the present price of collateral can only raise it."""
        own = np.nan_to_num(self.book.terms.portfolio.numbers("lgd", 0.0))
        return np.where(loans.secured, np.maximum(1 - np.exp(loans.log_cover), own), loans.lgd)

    def _performing(self, date: int, held: Floats, outlook: Floats, prices: Floats) -> Floats:
        """The balances and provisions of stages 1 and 2, and RWA.

        `held` is where each state's loans now are.
        """
        book, portfolio, marginal = self.book, self.book.terms.portfolio, self._marginal(outlook)
        balance = book.schedule[0][:, date] * ~portfolio.in_default
        aged = replace(
            book.loans,
            ead=book.loans.ead * balance,
            life=book.loans.life - date * (book.settings.balance_sheet == "run-off"),
            log_cover=book.loans.log_cover + prices[date] - np.log(np.maximum(balance, 1e-300)),
        )
        sums = np.zeros(4)
        for rows in self._batches(balance > 0):
            sums += self._staged(rows, aged.take(rows), held, marginal, prices[date + 1 :] - prices[date])

        year_pd, capital = marginal[:, : self.per_year].sum(axis=1), 0.0
        for state, share in self._spread(aged, held):
            irb = Irb.of(portfolio, year_pd[state], self._lgd(aged))
            maturity = np.where(portfolio.on_foundation, irb.maturity, aged.life / self.per_year)
            capital += float((replace(irb, maturity=maturity).capital() * balance) @ share)
        return np.append(sums, RWA_PER_CAPITAL * capital)

    def _spread(self, loans: Loans, held: Floats) -> list[tuple[Ints, Floats]]:
        """Each state that the loans may be in, with the chance of it."""
        if not self.book.migrates:
            return [(loans.grade, held[loans.grade, 0])]
        return [(np.full(len(loans), grade), held[loans.grade, grade]) for grade in range(len(held))]

    def _batches(self, chosen: Bools) -> Iterator[Ints]:
        rows = np.flatnonzero(chosen)
        for part in split(len(rows), max(_ROWS_AT_ONCE // self.longest, 1)) if len(rows) else ():
            yield rows[part.start : part.stop]

    def _losses(self, loans: Loans, prices: Floats) -> tuple[CashFlows, Floats]:
        """What each period of each loan adds to its ECL, per unit of marginal PD."""
        flows = CashFlows.of(loans.life, loans.rate, loans.schedule)
        lgd, secured = loans.lgd[flows.loan], loans.secured[flows.loan]
        cover = (loans.log_cover[flows.loan] - np.log(flows.balance) + prices[flows.period])[secured]
        lgd[secured] = lognormal_lgd(cover, self.book.price_variance(self.longest)[flows.period[secured]])
        return flows, default_losses(loans, flows, lgd, self.book.settings)

    def _staged(self, rows: Ints, loans: Loans, held: Floats, marginal: Floats, prices: Floats) -> Floats:
        (flows, losses), staging = self._losses(loans, prices), self._staging.take(rows, later=True)
        sums = np.zeros(4)
        for state, share in self._spread(loans, held):
            second = staging.stages(replace(loans, grade=state), marginal) == 2
            counted = second[flows.loan] | (flows.period < self.per_year)
            ecl = flows.by_loan(losses * counted * marginal[state[flows.loan], flows.period])
            sums += [
                (share * amount)[stage].sum() for amount in (loans.ead, ecl) for stage in (~second, second)
            ]
        return sums
