"""`[calibrate]`: from a rating or default history to a transition model that the engine can simulate."""

from datetime import date

from ...schemas.settings.base import Source
from ...schemas.settings.calibrate import CalibrateSettings
from ..analysis import Context
from ..credit.covariates import Covariates, read_covariates
from ..credit.cycle import unobserved_periods
from ..credit.default_counts import history_from, open_history
from ..credit.history import DefaultHistory
from ..credit.uncertainty_gap import UncertaintyGap
from ..errors import InputError
from ..io.cells import Cells
from ..io.held import read_once
from ..io.periods import PER_YEAR
from ..notes import Note
from ..numerics.chunks import seeded_rng
from .diagnostics import diagnose
from .fitting import FEWEST_PERIODS, fit_counts
from .forecast import forecast_of
from .history import MigrationHistory, between, survivors_and_defaults
from .macro import macro_for
from .pooled import cohort_estimate, design_effects, duration_estimate
from .reading import layout, migrations_from, open_ratings
from .result import Calibration, Projection
from .signals import probit_rows
from .uncertainty import asset_correlations, with_posterior

_GAP_LEVELS = (0.99, 0.999)


def analyse(settings: CalibrateSettings, context: Context) -> Calibration:
    source = context.inputs.covariates
    covariates = None if source is None else read_covariates(source).until(context.as_of)
    return calibrate_history(read_history(settings, context), covariates, settings, context)


def calibrate_history(
    given: MigrationHistory | DefaultHistory,
    covariates: Covariates | None,
    settings: CalibrateSettings,
    context: Context,
) -> Calibration:
    if isinstance(given, MigrationHistory):
        history, migrations, counts = given.defaults(), given, given.counts
    else:
        history, migrations = given.only(given.observed.sum(axis=0) > 0), None
        counts = survivors_and_defaults(history)
    grades, unit = history.segments, history.unit
    cohort, duration = cohort_estimate(counts), None
    if migrations is not None and migrations.durations is not None:
        rng = seeded_rng(context.seed, "durations")
        duration = duration_estimate(migrations.durations, 1 / PER_YEAR[unit], rng, design_effects(counts))
    warnings = list(history.warnings)
    if settings.model is None and history.observed_periods < FEWEST_PERIODS:
        warnings.append(
            Note(
                "no-model",
                f"No model was fitted: a cycle needs at least {FEWEST_PERIODS} periods, and the history has "
                f"{history.observed_periods}. Only the pooled matrix is given.",
            )
        )
        return Calibration(settings, history, migrations, cohort, duration, None, None, None, tuple(warnings))

    warnings += covariates.warnings if covariates else ()
    unobserved, stale = unobserved_periods(history.periods[-1], unit, context.as_of)
    warnings += stale
    warnings += covariates.unused_after(int(history.periods[-1]) + unobserved, unit) if covariates else ()
    macro = macro_for(covariates, history.periods, unit, settings.lag, unobserved)
    fit = fit_counts(counts, grades, settings, macro, context.seed, context.executor)
    modelled = counts if fit.model.has_migrations else probit_rows(counts, migrations=False)
    warnings += diagnose(fit, modelled, macro, settings)

    forecast = forecast_of(fit, unit, macro, settings.pd_floor, unobserved)
    average, horizon = forecast.through_the_cycle(), settings.horizon * PER_YEAR.get(unit, 1)
    carried = with_posterior(forecast, fit, counts, macro, settings)
    assert carried.predictive is not None
    latest = counts[counts.any(axis=(1, 2))][-1].sum(axis=1)
    plain, wide = (carried.with_uncertainty(flag).total_defaults(latest) for flag in (False, True))
    gap = UncertaintyGap.of(settings.uncertainty, plain, wide, _GAP_LEVELS)
    warnings += gap.warnings("next period's defaults")
    projection = Projection(
        carried,
        forecast.expected_matrix(),
        average.expected_matrix(),
        forecast.cumulative_pd(horizon, seeded_rng(context.seed, "term structure")),
        average.cumulative_pd(horizon, seeded_rng(context.seed, "term structure")),
        fit.model.matrices(fit.cycle, macro.values if macro else None),
        asset_correlations(fit, carried.predictive, macro),
        gap,
    )
    return Calibration(
        settings, history, migrations, cohort, duration, fit, projection, covariates, tuple(warnings)
    )


def read_history(settings: CalibrateSettings, context: Context) -> MigrationHistory | DefaultHistory:
    """From `ratings`, or else from the default counts in `history`."""
    if context.inputs.ratings is None and context.inputs.history is not None:
        return _read(context.inputs.history, settings, context.as_of, True)
    return history_in(context.source("ratings"), settings, context)


def history_in(
    source: Source, settings: CalibrateSettings, context: Context
) -> MigrationHistory | DefaultHistory:
    return _read(source, settings, context.as_of, False)


@read_once
def _read(
    source: Source, settings: CalibrateSettings, as_of: date | None, holds_counts: bool
) -> MigrationHistory | DefaultHistory:
    cells = open_history(source) if holds_counts else open_ratings(source)
    if holds_counts or layout(cells) == "defaults":
        return _default_counts(cells, settings, as_of)
    return migrations_from(cells, settings, as_of)


def _default_counts(cells: Cells, settings: CalibrateSettings, as_of: date | None) -> DefaultHistory:
    path = cells.source.path
    if settings.grades or settings.default_ratings or settings.withdrawn_ratings:
        raise InputError(
            f"{path} holds default counts, whose segments are used as they are. Leave the scale out."
        )
    history = history_from(cells, settings.every).until(as_of)
    kept = between(history.periods, history.unit, settings.start, None)
    history = history.rows(int((~kept).sum()), len(history))
    if not history.observed.any():
        raise InputError(f"{path} has no period from {settings.start} on. Give an earlier --start.")
    return history
