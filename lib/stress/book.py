"""A loan book under the link: which PDs each loan follows, and what it loses in each period."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri

from ...schemas.settings.stress import StressSettings
from ..analysis import Context
from ..credit.book import Book
from ..credit.cashflows import CashFlows
from ..credit.covariates import Covariates
from ..credit.distribution import LossDistribution
from ..credit.lgd import LgdLaw
from ..credit.models import compounded
from ..credit.resolution import PdScale
from ..credit.scales import notch
from ..credit.segments import best_column
from ..errors import InputError
from ..io.faults import listing, quoted
from ..notes import Note, Notes
from ..numerics.arrays import Floats, Ints
from ..numerics.chunks import seeded_rng, split
from ..valuation.book import IFRS9, BookTerms, book_of
from ..valuation.cashflows import Loans
from ..valuation.collateral import log_price_mean, log_price_variance, lognormal_lgd
from .projection import Projector

_MOST_STATES = 150  # beyond which loans with nearly the same PD share a state
_CELLS_AT_ONCE = 4_000_000
_MOST_CELLS = 100_000_000


@dataclass(frozen=True)
class States:
    """Classes of loans whose PD over a period is `multiple` times Phi(the segment's probit + `offset`)."""

    segment: Ints
    offset: Floats
    multiple: Floats


@dataclass(frozen=True)
class StressedBook:
    terms: BookTerms
    loans: Loans  # whose `grade` is a position in `states`
    states: States
    grades: tuple[str, ...]  # the states' names where they are ratings, and otherwise empty
    projector: Projector
    settings: StressSettings
    pds: str  # where they come from, in words
    warnings: Notes

    @property
    def horizon(self) -> int:
        return len(self.projector.periods)

    @property
    def migrates(self) -> bool:
        return self.projector.link.cutoffs is not None

    def pd(self, shifts: Floats) -> Floats:
        """(..., series) -> (..., states), where ratings do not move."""
        probits = (self.projector.link.thresholds + shifts)[..., self.states.segment] + self.states.offset
        return np.asarray(np.minimum(self.states.multiple * ndtr(probits), 1.0))

    def marginal_pd(self, shifts: Floats) -> Floats:
        """(paths, periods, states): the chance of default in each period, from each state today."""
        if self.migrates:
            return np.stack([step[..., -1] for _, step in self.projector.steps(shifts)], axis=1)
        marginal, alive = np.empty((*shifts.shape[:2], len(self.states.segment))), np.ones(1)
        for period in range(shifts.shape[1]):
            marginal[:, period] = alive * self.pd(shifts[:, period])
            alive = alive - marginal[:, period]
        return marginal

    @cached_property
    def schedule(self) -> tuple[Floats, Floats]:
        """(loans, dates): the share of today's balance still due, and of the next period that it runs."""
        loans, shape = self.loans, (len(self.loans), self.horizon + 1)
        if self.settings.balance_sheet == "static":
            return np.ones(shape), np.ones(shape)
        balance, length, done = np.zeros(shape), np.zeros(shape), 0
        for batch in loans.batches():
            flows = CashFlows.of(batch.life, batch.rate, batch.schedule)
            soon = flows.period <= self.horizon
            at = done + flows.loan[soon], flows.period[soon]
            balance[at], length[at], done = flows.balance[soon], flows.length[soon], done + len(batch)
        return balance, length

    def log_prices(self, economy: Covariates | None, periods: int) -> Floats:
        """Of collateral at each date from today. An index stays where the scenario leaves it."""
        collateral, index, ahead = (
            self.settings.collateral,
            self.settings.collateral_index,
            self.projector.periods,
        )
        if index is None or economy is None:
            return np.append(0.0, log_price_mean(collateral, periods, collateral.last_return))
        column = replace(economy, names=(index,), values=economy.values[:, [economy.names.index(index)]])
        levels = column.aligned(np.append(ahead[0] - 1, ahead), self.projector.link.history.unit, 0)[:, 0]
        if levels.min() <= 0:
            raise InputError(
                f"{quoted(index)} is not always above zero. Give --collateral-index a price level."
            )
        return np.pad(np.log(levels / levels[0]), (0, max(periods - len(ahead), 0)), "edge")

    def price_variance(self, periods: int) -> Floats:
        """Of the log price in each period to come. A scenario's index is certain."""
        return log_price_variance(self.settings.collateral, periods) * (
            self.settings.collateral_index is None
        )

    def severities(self, economy: Covariates) -> tuple[Floats, Floats]:
        """(loans, periods): the exposure and the loss of a default, each per unit of marginal PD."""
        loans, (balance, length) = self.loans, (values[:, :-1] for values in self.schedule)
        lgd, secured = np.repeat(loans.lgd[:, None], self.horizon, axis=1), loans.secured
        if secured.any():
            cover = loans.log_cover[secured, None] - np.log(np.maximum(balance[secured], 1e-300))
            prices = self.log_prices(economy, self.horizon)[1:]
            lgd[secured] = lognormal_lgd(cover + prices, self.price_variance(self.horizon))
        exposure = (loans.ead * ~self.terms.portfolio.in_default)[:, None] * balance * length
        return exposure, exposure * lgd

    def by_state(self, values: Floats) -> Floats:
        """(loans, periods) -> (periods, states)."""
        return np.array(
            [np.bincount(self.loans.grade, column, len(self.states.segment)) for column in values.T]
        )

    def distribution(self, marginal_pd: Floats, losses: Floats) -> LossDistribution:
        """Of the loss over the whole horizon.

        An obligor's loans share one draw, and a pool's default apart.
        """
        cumulative, length = marginal_pd.cumsum(axis=1), self.schedule[1][:, :-1]
        accounts, total = self.terms.portfolio.accounts.astype(np.int64), np.zeros(len(marginal_pd))
        rng, obligor = seeded_rng(self.projector.seed, "defaults"), self.loans.obligor
        pools, singles = np.flatnonzero(accounts > 1), np.flatnonzero(accounts == 1)
        for part in split(len(total), max(_CELLS_AT_ONCE // len(self.loans), 1)):
            ours = cumulative[part.start : part.stop]
            uniform = rng.random((len(part), obligor.max() + 1))[:, obligor[singles]]
            path, column = np.nonzero(uniform < ours[:, -1][:, self.loans.grade[singles]])
            loan, drawn = singles[column], uniform[path, column]
            state, period = self.loans.grade[loan], np.zeros(len(loan), dtype=np.int64)
            for k in range(self.horizon - 1):
                period += ours[path, k, state] <= drawn
            # The draw also says when in its period the default falls, which may be after the loan's end.
            share = 1 - (ours[path, period, state] - drawn) / marginal_pd[part.start + path, period, state]
            runs = length[loan, period]
            lost = np.where(share < runs, losses[loan, period] / np.maximum(runs, 1e-300), 0.0)
            total[part.start : part.stop] = np.bincount(path, lost, len(part))
        rng = seeded_rng(self.projector.seed, "pools")
        for pool in pools:
            chance = cumulative[:, -1, self.loans.grade[pool]].clip(1e-300, 1)
            expected = marginal_pd[:, :, self.loans.grade[pool]] @ losses[pool]
            total += rng.binomial(accounts[pool], chance) / accounts[pool] * expected / chance
        return LossDistribution.from_samples(total, block=1)


def stressed_book(
    given: Book,
    projector: Projector,
    today: Floats,
    settings: StressSettings,
    context: Context,
    law: LgdLaw | None,
) -> StressedBook:
    """`today` is (paths, series): the shifts in the period before the projection."""
    link, history, book = projector.link, projector.link.history, context.restated(given)
    has_pds = history.kind in ("defaults", "migrations") or settings.rates is not None
    own = settings.book_pds or not has_pds
    if own and history.kind == "migrations":
        raise InputError("Loans that migrate have the PDs of their grades. Leave --book-pds out.")
    if own and not book.has("pd"):
        what = (
            "Say what the history's rates are with --rates default or --rates loss, or add"
            if not has_pds and history.kind == "rates"
            else "Add"
        )
        raise InputError(f"{book.path} has no pd column for the projection to start from. {what} one.")
    book, column = _with_segments(book, history.segments)
    yearly = compounded(link.rates(today).mean(axis=0), history.per_year)
    scale = PdScale(history.segments, yearly, "the history", "the history's rates", column)
    policy = replace(IFRS9, own_pds=own, maturity=2.5, ignores=("groups", "guarantees"))
    terms = book_of(book, scale, history.per_year, settings, law, context.book, policy)

    segment, count = np.minimum(terms.loans.grade, len(history.segments) - 1), len(history.segments)
    state, states, pds = (
        segment,
        States(np.arange(count), np.zeros(count), np.ones(count)),
        "the history's rates",
    )
    if own:
        pd = np.where(terms.portfolio.in_default, 0.5, terms.portfolio.pd)
        state, of_state, pd = _classes(segment, pd, terms.loans.ead)
        probit = ndtri(compounded(pd, 1 / history.per_year)) * np.sqrt(1 + today.var(axis=0))[of_state]
        states = States(of_state, probit - (link.thresholds + today.mean(axis=0))[of_state], np.ones(len(pd)))
        pds = "the book's pd column, moved from today as the probit of each segment's rate moves"
    elif settings.rates == "loss":
        problem = "loss rates give a PD only with an lgd above zero. Fill it in, or give --book-pds."
        bad = ~(terms.loans.lgd > 0) & ~terms.portfolio.in_default
        terms.portfolio.refuse("lgd" if book.has("lgd") else "obligor", bad, problem)
        state, of_state, lgd = _classes(
            segment, np.where(terms.loans.lgd > 0, terms.loans.lgd, 1.0), terms.loans.ead
        )
        states, pds = (
            States(of_state, np.zeros(len(lgd)), 1 / lgd),
            "the history's loss rates over each loan's LGD",
        )
    if len(projector.periods) * max(len(today) * len(states.segment), len(book)) > _MOST_CELLS:
        raise InputError(
            f"Periods times loans, or times paths and classes of PD, exceed {_MOST_CELLS:,}. Give fewer "
            "--periods or --paths, or pool the loans."
        )
    is_rated = history.kind == "migrations" or (
        column == "rating" and all(notch(s) is not None for s in history.segments)
    )
    grades = history.segments if is_rated and not own and settings.rates != "loss" else ()
    notes = (*terms.warnings, *_diagnostics(terms, settings, bool(grades)))
    return StressedBook(
        terms, replace(terms.loans, grade=state), states, grades, projector, settings, pds, notes
    )


def _with_segments(book: Book, segments: tuple[str, ...]) -> tuple[Book, str]:
    """The column that names most loans' segments. A history's only segment serves all."""
    column, _ = best_column(book, segments)
    if column is not None:
        return book, column
    if len(segments) > 1:
        raise InputError(
            f"{book.path} has no rating, segment or sector column with the history's segments, "
            f"{listing(segments, 25)}. Add one."
        )
    return replace(book, frame=book.frame.with_columns(sector=pl.lit(segments[0]))), "sector"


def _classes(segment: Ints, values: Floats, ead: Floats) -> tuple[Ints, Ints, Floats]:
    """Each loan's class, and each class's segment and mean value."""
    for width in (1e-9, 0.02, 0.05, 0.1, 0.2):
        keys = np.column_stack([segment, np.round(np.log(np.maximum(values, 1e-12)) / width)])
        found, state = np.unique(keys, axis=0, return_inverse=True)
        if len(found) <= _MOST_STATES:
            break
    weights = ead + 1e-12
    return (
        state,
        found[:, 0].astype(np.int64),
        np.bincount(state, weights * values) / np.bincount(state, weights),
    )


def _diagnostics(terms: BookTerms, settings: StressSettings, is_rated: bool) -> list[Note]:
    book, secured, notes = terms.portfolio, int(terms.loans.secured.sum()), []
    if not book.has("maturity"):
        notes.append(
            Note("maturity-assumed", "The book has no maturity column, so each loan runs 2.5 years.")
        )
    if book.has("origination_rating") and not is_rated:
        text = "origination_rating is not used, since the PDs do not go by rating. Give origination_pd."
        notes.append(Note("unused-column", text))
    if secured and settings.collateral_index is None:
        text = f"The collateral of {secured:,} loan(s) ignores the scenarios. Give --collateral-index NAME."
        notes.append(Note("collateral-unstressed", text))
    if secured and not settings.collateral.haircut:
        text = f"{secured:,} loan(s) have an ltv but no haircut. Give one under [stress.collateral]."
        notes.append(Note("no-haircut", text))
    notes += book.note(
        "rwa-from-collateral",
        terms.loans.secured & ~book.in_default & np.isnan(book.numbers("lgd", np.nan)),
        "have an ltv and no lgd, so their RWA counts only what the collateral fails to cover, and may be far "
        "too low",
        "Give their downturn LGD in an lgd column.",
    )
    if settings.collateral.correlation or (settings.collateral_index and not secured):
        text = "In a stress test only --collateral-index ties collateral to the economy, and only for an ltv."
        notes.append(Note("idle-setting", text))
    return notes
