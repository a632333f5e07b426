"""The `[valuation]` section: Algorithm 3.2 from a calibrated model to capital and expected credit loss."""

import math
from dataclasses import dataclass

import numpy as np

from ...schemas.settings.valuation import ValuationSettings
from ..analysis import Context
from ..credit.book import Book
from ..credit.book_file import read_portfolio
from ..credit.correlation import SectorCorrelation, read_correlation
from ..credit.lgd import FitsLgd, LgdLaw
from ..credit.models import period_of_model
from ..errors import InputError
from ..io.periods import PER_YEAR
from ..migration.forecast import MigrationForecast
from ..migration.models import LogitModel, ProbitModel
from ..migration.result import Calibration
from ..notes import Note, Notes
from ..numerics.arrays import Floats
from . import experiment
from .book import book_of, sectors_of
from .capital import Revaluation, Sectors, exposures_of
from .cashflows import Loans, promised_value
from .comparison import compare
from .diagnostics import diagnose, grid_error
from .ecl import EclModel
from .economy import Economy
from .grid import GridPlan
from .horizon import Horizon
from .pool import Pool
from .provisions import provisions_for
from .result import BookValuation, GridFacts, ValuationResult
from .store import stored_grid

_ONE_CYCLE = SectorCorrelation(("economy",), np.ones((1, 1)))
_BOOK_KEYS = ("scenarios", "discount_rate", "schedule", "lgd", "staging", "macro")


@dataclass(frozen=True)
class RatingModel:
    """A migration model, with the counts to which the low-factor models are fitted."""

    economy: Economy  # started from today
    counts: Floats
    name: str
    warnings: Notes = ()


def analyse(settings: ValuationSettings, context: Context) -> ValuationResult:
    """Value the book. Without one, compare the methods on a unit loan in each grade."""
    calibration = context.result("calibrate", Calibration)
    if calibration is not None:
        model = rating_model(calibration)
    elif context.inputs.portfolio is None:
        model = RatingModel(*experiment.paper_economy(context.seed), name="paper")
    else:
        raise InputError(
            "Valuing a book needs a migration model. Add a [calibrate] section, and under [inputs] "
            'ratings = "FILE" with rating actions or migration counts.'
        )
    if context.inputs.portfolio is None:
        return compare_on_unit_loans(model, settings, context)
    recovery, source = context.result("recovery", FitsLgd), context.inputs.correlation
    correlation = read_correlation(source) if source and settings.sectors else None
    book = read_portfolio(context.inputs.portfolio)
    return value_book(book, model, settings, context, recovery.lgd_law if recovery else None, correlation)


def rating_model(calibration: Calibration) -> RatingModel:
    forecast, fit, migrations = calibration.model, calibration.fit, calibration.migrations
    if fit is None or migrations is None or not isinstance(forecast, MigrationForecast):
        raise InputError(
            "Valuation needs a model of moves between grades, fitted to several periods. Under [calibrate] "
            'give model = "logit" or "two-factor", and under [inputs] rating actions or migration counts.'
        )
    assert isinstance(forecast.model, LogitModel | ProbitModel)
    unit, undated = period_of_model(forecast)
    economy = Economy(forecast.model, forecast.cycle, PER_YEAR[unit])
    return RatingModel(economy, migrations.counts, fit.name, undated)


def _plan(model: RatingModel, periods: int, settings: ValuationSettings, seed: int) -> GridPlan:
    long_run = settings.start == "through-the-cycle"
    economy = model.economy.through_the_cycle() if long_run else model.economy
    horizon = Horizon(economy, settings.horizon * economy.periods_per_year, settings.collateral)
    return GridPlan(horizon, periods, model.counts, settings.grid, long_run, seed)


def compare_on_unit_loans(
    model: RatingModel, settings: ValuationSettings, context: Context
) -> ValuationResult:
    if settings.collateral.correlation:
        raise InputError(
            "The unit loans' collateral is independent of the cycle, as in the paper. Remove correlation "
            'from [valuation.collateral], or add portfolio = "FILE" under [inputs].'
        )
    plan = _plan(model, experiment.PERIODS, settings, context.seed)
    grid = stored_grid(plan, context.workspace, context.executor)
    loans = experiment.unit_loans(plan.horizon)
    comparison = compare(plan, grid, loans.after_horizon, model.economy.grades, settings.levels)
    facts = GridFacts.of(model.name, plan, grid)
    warnings = [*model.warnings, *grid.warnings, *grid_error(comparison)]
    if unused := [key for key in _BOOK_KEYS if getattr(settings, key) != getattr(ValuationSettings(), key)]:
        warnings.append(
            Note(
                "idle-setting",
                f"With no portfolio under [inputs], these have no effect: {', '.join(unused)}.",
            )
        )
    return ValuationResult(settings, facts, comparison, None, tuple(warnings))


def value_book(
    portfolio: Book,
    model: RatingModel,
    settings: ValuationSettings,
    context: Context,
    lgd_law: LgdLaw | None = None,
    correlation: SectorCorrelation | None = None,
) -> ValuationResult:
    """Capital with migration and expected credit loss. `lgd_law` serves loans with no LGD of their own."""
    book, per_year = (
        book_of(portfolio, model.economy, settings, lgd_law, context.book),
        model.economy.periods_per_year,
    )
    # Whole years, so that one grid serves a book for as long as its longest loan ends in the same year.
    years = max(math.ceil(book.loans.periods.max() / per_year), settings.horizon + 1)
    plan = _plan(model, (years - settings.horizon) * per_year, settings, context.seed)
    forecast = EclModel(model.economy, settings.collateral, years * per_year, context.seed)
    provisions = provisions_for(book, forecast, settings, context.executor)

    grid = stored_grid(plan, context.workspace, context.executor)
    sector, about_sectors = sectors_of(book.portfolio, correlation if settings.sectors else None)
    if sector is None or correlation is None:
        sector, correlation = np.zeros(len(book.loans), dtype=np.int64), _ONE_CYCLE
    performing, sector = book.loans.take(~book.portfolio.in_default), sector[~book.portfolio.in_default]

    def revaluation(loans: Loans) -> Revaluation:
        exposures = exposures_of(loans, plan.horizon, forecast.periods, settings.discount_rate, book.lgd_law)
        return Revaluation(exposures, Pool.of(exposures, plan.horizon), grid.surrogates[plan.choice(grid)])

    parts = {row: revaluation(performing.take(sector == row)) for row in np.unique(sector).tolist() or [0]}
    sizes = np.asarray(np.bincount(sector, performing.ead, len(correlation.sectors)), dtype=np.float64)
    sectors = Sectors(plan.horizon, parts, sizes, correlation)
    losses = sectors.simulate(settings.scenarios, context.seed, context.executor)
    comparison = compare(plan, grid, sectors.expected_losses, ("book",), settings.levels)
    valued = BookValuation(
        provisions,
        losses,
        reference_value=promised_value(performing, settings.discount_rate, per_year) - sectors.reference_loss,
        secured_loans=int(book.loans.secured.sum()),
        lgd_from_recovery=book.lgd_law is not None,
        sectors=len(correlation.sectors),
        facts=book.portfolio.facts(),
    )
    warnings = (
        *model.warnings,
        *book.warnings,
        *about_sectors,
        *diagnose(book, provisions, settings, per_year),
    )
    warnings += (*grid.warnings, *grid_error(comparison))
    return ValuationResult(settings, GridFacts.of(model.name, plan, grid), comparison, valued, warnings)
