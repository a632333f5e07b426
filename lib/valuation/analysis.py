"""The `[valuation]` section: Algorithm 3.2 from a calibrated model to capital and expected credit loss."""

import math
from dataclasses import dataclass

import numpy as np

from ...schemas.settings.valuation import ValuationSettings
from ..analysis import Context
from ..credit.book import Book, read_portfolio
from ..credit.lgd import LgdLaw
from ..errors import InputError
from ..io.periods import PER_YEAR
from ..migration.forecast import MigrationForecast
from ..migration.models import LogitModel, ProbitModel
from ..migration.result import Calibration
from ..numerics.arrays import Floats
from . import experiment
from .book import book_of
from .capital import Revaluation, exposures_of
from .cashflows import promised_value
from .comparison import compare
from .diagnostics import diagnose
from .ecl import EclModel
from .economy import Economy, Normal
from .grid import GridPlan
from .horizon import Horizon
from .pool import Pool
from .provisions import provisions_for
from .result import BookValuation, GridFacts, ValuationResult
from .store import stored_grid

_BOOK_KEYS = ("scenarios", "discount_rate", "schedule", "lgd", "staging", "macro")


@dataclass(frozen=True)
class RatingModel:
    """A migration model, with the counts to which the low-factor models are fitted."""

    economy: Economy  # started from today
    counts: Floats
    name: str
    warnings: tuple[str, ...] = ()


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
    law = getattr(context.results.get("recovery"), "lgd_law", None)
    return value_book(read_portfolio(context.inputs.portfolio), model, settings, context, law)


def rating_model(calibration: Calibration) -> RatingModel:
    forecast, fit, migrations = calibration.model, calibration.fit, calibration.migrations
    if fit is None or migrations is None or not isinstance(forecast, MigrationForecast):
        raise InputError(
            "Valuation needs a model of moves between grades, fitted to several periods. Under [calibrate] "
            'give model = "logit" or "two-factor", and under [inputs] rating actions or migration counts.'
        )
    assert isinstance(forecast.model, LogitModel | ProbitModel)
    latent, dynamics = fit.cycle.shape[1], forecast.dynamics
    # The forecast has next period's mean of the macro series, and paths start a period earlier.
    next_macro, persistence = forecast.mean[latent:], np.diag(dynamics.transition)[latent:]
    macro = np.divide(next_macro, persistence, out=np.zeros_like(next_macro), where=persistence != 0)
    today = Normal(np.append(fit.cycle[-1], macro), np.pad(fit.cycle_covariance[-1], (0, len(macro))))
    upcoming = next_macro if len(macro) and calibration.settings.lag else None
    economy = Economy(forecast.model, dynamics, today, PER_YEAR.get(forecast.unit, 1), upcoming)
    undated = "The rating history's periods are not dated, so each counts as a year."
    return RatingModel(economy, migrations.counts, fit.name, () if forecast.unit in PER_YEAR else (undated,))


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
    warnings = [*model.warnings, *grid.warnings]
    if unused := [key for key in _BOOK_KEYS if getattr(settings, key) != getattr(ValuationSettings(), key)]:
        warnings.append(f"With no portfolio under [inputs], these have no effect: {', '.join(unused)}.")
    return ValuationResult(settings, facts, comparison, None, tuple(warnings))


def value_book(
    portfolio: Book,
    model: RatingModel,
    settings: ValuationSettings,
    context: Context,
    lgd_law: LgdLaw | None = None,
) -> ValuationResult:
    """Capital with migration and expected credit loss. `lgd_law` serves loans with no LGD of their own."""
    book, per_year = book_of(portfolio, model.economy, settings, lgd_law), model.economy.periods_per_year
    # Whole years, so that one grid serves a book for as long as its longest loan ends in the same year.
    years = max(math.ceil(book.loans.periods.max() / per_year), settings.horizon + 1)
    plan = _plan(model, (years - settings.horizon) * per_year, settings, context.seed)
    forecast = EclModel(model.economy, settings.collateral, years * per_year, context.seed)
    provisions = provisions_for(book, forecast, settings, context.executor)

    grid = stored_grid(plan, context.workspace, context.executor)
    performing = book.loans.take(provisions.loans["stage"].to_numpy() < 3)
    exposures = exposures_of(performing, plan.horizon, forecast.periods, settings.discount_rate, book.lgd_law)
    revaluation = Revaluation(exposures, Pool.of(exposures, plan.horizon), grid.surrogates[plan.choice(grid)])
    losses = revaluation.simulate(settings.scenarios, context.seed, context.executor)
    comparison = compare(plan, grid, revaluation.expected_losses, ("book",), settings.levels)
    promised = promised_value(performing, settings.discount_rate, per_year)
    secured, from_recovery = int(book.loans.secured.sum()), book.lgd_law is not None
    valued = BookValuation(provisions, losses, promised - revaluation.reference_loss, secured, from_recovery)
    doubts = diagnose(book, provisions, settings, per_year)
    warnings = (*model.warnings, *book.warnings, *doubts, *grid.warnings)
    return ValuationResult(settings, GridFacts.of(model.name, plan, grid), comparison, valued, warnings)
