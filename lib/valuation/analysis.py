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
from ..credit.matrices import read_transition_matrix
from ..credit.models import period_of_model
from ..credit.resolution import PdScale
from ..credit.scenarios import read_scenario
from ..errors import InputError
from ..io.periods import PER_YEAR
from ..migration.forecast import MigrationForecast
from ..migration.models import LogitModel, ProbitModel
from ..migration.result import Calibration
from ..migration.scenarios import MacroFactors
from ..notes import Note, Notes
from ..numerics.arrays import Bools, Floats
from . import experiment
from .book import WITH_CAPITAL, book_of, sectors_of
from .capital import Revaluation, Sectors, exposures_of
from .cashflows import promised_value
from .comparison import compare
from .diagnostics import diagnose, grid_error
from .ecl import EclModel
from .economy import Economy
from .given import GivenEclModel, GivenPds, read_pd_curves
from .grid import GridPlan
from .horizon import Horizon
from .pool import Pool
from .provisions import provisions_for
from .result import BookValuation, EclResult, GridFacts, ValuationResult
from .store import stored_grid

_ONE_CYCLE = SectorCorrelation(("economy",), np.ones((1, 1)))
_BOOK_KEYS = ("scenarios", "discount_rate", "schedule", "lgd", "staging", "macro", "shortfall", "workout")
_CAPITAL_KEYS = ("scenarios", "levels", "horizon", "start", "sectors", "grid")


@dataclass(frozen=True)
class RatingModel:
    """A migration model, with the counts to which the low-factor models are fitted."""

    economy: Economy  # started from today
    counts: Floats
    name: str
    warnings: Notes = ()
    macro: MacroFactors | None = None


def analyse(settings: ValuationSettings, context: Context) -> ValuationResult | EclResult:
    """Value the book. Without one, compare the methods on a unit loan in each grade."""
    calibration, recovery = context.result("calibrate", Calibration), context.result("recovery", FitsLgd)
    law, matrix = recovery.lgd_law if recovery else None, context.inputs.matrix
    if settings.pd_curves is not None or (calibration is None and matrix and context.inputs.portfolio):
        pds = (
            read_pd_curves(settings.pd_curves)
            if settings.pd_curves
            else GivenPds.of(read_transition_matrix(context.source("matrix")))
        )
        return provide_for(read_portfolio(context.source("portfolio")), pds, settings, context, law)
    if calibration is not None:
        model = rating_model(calibration)
    elif context.inputs.portfolio is None:
        model = RatingModel(*experiment.paper_economy(context.seed), name="paper")
    else:
        raise InputError(
            "Valuing a book needs a migration model. Add a [calibrate] section, and under [inputs] "
            'ratings = "FILE" with rating actions or migration counts. For ECL alone, matrix = "FILE" is '
            "enough."
        )
    if context.inputs.portfolio is None:
        return compare_on_unit_loans(model, settings, context)
    source = context.inputs.correlation
    correlation = read_correlation(source) if source and settings.sectors else None
    book = read_portfolio(context.inputs.portfolio)
    return value_book(book, model, settings, context, law, correlation)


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
    return RatingModel(economy, migrations.counts, fit.name, undated, calibration.macro_factors)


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
    warnings += _idle(settings, _BOOK_KEYS, "With no portfolio under [inputs]")
    return ValuationResult(settings, facts, comparison, None, tuple(warnings))


def _idle(settings: ValuationSettings, keys: tuple[str, ...], why: str) -> list[Note]:
    unused = [key for key in keys if getattr(settings, key) != getattr(ValuationSettings(), key)]
    return [Note("idle-setting", f"{why}, these have no effect: {', '.join(unused)}.")] * bool(unused)


def _macro_paths(settings: ValuationSettings, macro: MacroFactors | None) -> tuple[dict[str, Floats], Notes]:
    """The macro factors' path under each scenario that is given in natural units."""
    paths, notes = {}, list[Note]()
    for case in settings.macro:
        if case.scenario is not None:
            if macro is None:
                raise InputError(
                    f"The scenario {case.name!r} is in natural units, which needs a migration model fitted "
                    "with covariates. Fit one, or give the scenario a stress in standard deviations."
                )
            paths[case.name], found = macro.path(read_scenario(case.scenario, case.name))
            notes += found
    return paths, tuple(notes)


def provide_for(
    portfolio: Book,
    pds: GivenPds,
    settings: ValuationSettings,
    context: Context,
    lgd_law: LgdLaw | None = None,
) -> EclResult:
    """Expected credit loss alone, from PDs that are given."""
    _macro_paths(settings, None)
    if settings.collateral.correlation:
        raise InputError(
            f"A given {pds.name} has no cycle for collateral to follow. Remove correlation under "
            "[valuation.collateral], and give each macro scenario its own collateral."
        )
    book = book_of(context.restated(portfolio), pds.scale, 1, settings, lgd_law, context.book)
    years = int(book.loans.periods.max())
    forecast = GivenEclModel(pds, settings.collateral, max(years, math.ceil(settings.workout)))
    provisions = provisions_for(book, forecast, settings, context.executor)
    warnings = (
        *pds.notes(years),
        *book.warnings,
        *diagnose(book, provisions, settings, 1),
        *_idle(settings, _CAPITAL_KEYS, f"A given {pds.name} yields no capital. Therefore"),
    )
    return EclResult(settings, pds.name, pds.grades, provisions, book.portfolio.facts(), warnings)


def value_book(
    portfolio: Book,
    model: RatingModel,
    settings: ValuationSettings,
    context: Context,
    lgd_law: LgdLaw | None = None,
    correlation: SectorCorrelation | None = None,
) -> ValuationResult:
    """Capital with migration and expected credit loss. `lgd_law` serves loans with no LGD of their own."""
    economy, per_year = model.economy, model.economy.periods_per_year
    scale = PdScale(economy.grades, economy.yearly_pd(), "the migration model", "fitted PDs")
    book = book_of(
        context.restated(portfolio), scale, per_year, settings, lgd_law, context.book, WITH_CAPITAL
    )
    paths, about_paths = _macro_paths(settings, model.macro)
    # Whole years, so that one grid serves a book for as long as its longest loan ends in the same year.
    years = max(math.ceil(book.loans.periods.max() / per_year), settings.horizon + 1)
    plan = _plan(model, (years - settings.horizon) * per_year, settings, context.seed)
    forecast = EclModel(
        economy, settings.collateral, max(years, math.ceil(settings.workout)) * per_year, context.seed, paths
    )
    provisions = provisions_for(book, forecast, settings, context.executor)

    grid = stored_grid(plan, context.workspace, context.executor)
    sector, about_sectors = sectors_of(book.portfolio, correlation if settings.sectors else None)
    if sector is None or correlation is None:
        sector, correlation = np.zeros(len(book.loans), dtype=np.int64), _ONE_CYCLE
    performing, sector = book.loans.take(~book.portfolio.in_default), sector[~book.portfolio.in_default]

    def revaluation(rows: Bools) -> Revaluation:
        loans, accounts = performing.take(rows), book.portfolio.accounts[~book.portfolio.in_default][rows]
        exposures = exposures_of(
            loans, accounts, plan.horizon, years * per_year, settings.discount_rate, book.lgd_law
        )
        return Revaluation(exposures, Pool.of(exposures, plan.horizon), grid.surrogates[plan.choice(grid)])

    parts = {row: revaluation(sector == row) for row in np.unique(sector).tolist() or [0]}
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
        *about_paths,
        *diagnose(book, provisions, settings, per_year),
    )
    warnings += (*grid.warnings, *grid_error(comparison))
    return ValuationResult(settings, GridFacts.of(model.name, plan, grid), comparison, valued, warnings)
