"""The `[sst]` analysis: cross-validate, forecast extremes, fill the gaps and build the regional index."""

from pathlib import Path

import numpy as np

from ...schemas.settings import base
from ...schemas.settings.sst import SstSettings
from ..analysis import Context
from ..errors import InputError
from ..formats import percent
from ..io.workspace import kept_entry, load_or_build
from ..notes import Note
from ..numerics.arrays import Ints
from .anomalies import Anomalies, fit_anomalies
from .cube import Cube, open_cube
from .fields import store_fields, take_snapshot
from .holdout import design_validation
from .index import SERIES, DailySums, RegionalIndex, daily_sums, regional_index
from .learning import kept_model, model_diagnostics, too_short
from .points import Points, cdf_thresholds, forecast_points, own_points
from .references import draw_weeks, load_references
from .result import Extent, SstResult
from .sampler import Sampler, Source, kriged_weeks, kriging_references
from .validation import LEARNED, Validation, cross_validate

_FEW_POINTS = 200
_UNTESTED = Note(
    "not-validated",
    "Nothing could be cross-validated, so the forecasts are untested. That needs at least two calendar "
    "years with neighbourhoods free of gaps. A smaller --radius or --window may give some.",
)


def analyse(settings: SstSettings, context: Context) -> SstResult:
    cube, points = _read_inputs(settings, context)
    if points:
        cdf_thresholds(settings, points)  # refuses too large a result before the work
    days_to_fill = _days_to_fill(cube, settings)
    weeks = draw_weeks(cube, settings, context.seed)
    discs, anomalies = cube.sea.discs(settings.radius), fit_anomalies(cube)
    notes = [*cube.warnings, *anomalies.warnings]
    if len(weeks) < settings.samples:
        notes.append(
            Note(
                "short-record",
                f"The record has only {len(weeks):,} well observed week(s), so that is the sample size.",
            )
        )

    asked = settings
    if settings.method in LEARNED and (fallback := too_short(anomalies)):
        settings = settings.model_copy(update={"method": "ensemble"})
        notes.append(fallback)

    # Validation comes first, so that its reference weeks are freed before those of the forecasts are read.
    validation = None
    if settings.validation_months:
        design = design_validation(cube, discs, settings, weeks, context.seed)
        validation = cross_validate(cube, discs, design, settings, context)
        notes += _score_diagnostics(validation, settings.method) if validation else [_UNTESTED]
    daily = daily_sums(anomalies, discs, settings, context.executor)
    index = regional_index(daily, cube.dates, settings.every)
    share = _kriged_share(settings.method, validation)
    if settings.method == "blend" and not validation:
        notes.append(
            Note("not-validated", "Without cross-validation to choose a blend, kriging alone was used.")
        )
    sampler = Sampler(cube.sea, discs, _sources(anomalies, weeks, share, settings, context))
    if model := sampler.sources[-1].model:
        notes += model_diagnostics(model)
    forecasts = forecast_points(sampler, anomalies, points, settings, context.executor) if points else None
    day = _day_to_show(cube, daily, points, settings.window)
    return SstResult(
        settings=asked,
        method=settings.method,
        kriged_share=share,
        extent=Extent.of(cube, len(weeks)),
        validation=validation,
        index=index,
        snapshot=take_snapshot(sampler, anomalies, day, settings, context.seed),
        forecasts=forecasts,
        fields=_fields(sampler, anomalies, days_to_fill, context) if settings.fill else None,
        warnings=(*notes, *_index_diagnostics(index), *(forecasts.warnings if forecasts else ())),
    )


def _read_inputs(settings: SstSettings, context: Context) -> tuple[Cube, Points | None]:
    if not context.inputs.grid:
        raise InputError('No grid file is given. Add grid = "FILE" under [inputs].')
    if any(source != base.Source(path=source.path) for source in context.inputs.grid):
        raise InputError("A grid takes no options for tables. Set variable and region under [sst] instead.")
    paths = [source.path for source in context.inputs.grid]
    if context.inputs.points is None:
        cube = open_cube(paths, settings, context.workspace, context.as_of)
        return cube, own_points(cube)
    # Here, because pandera is slow to import. Any analysis that runs in a thread beside this one has
    # imported it before the threads started.
    from .points_file import locate_points, points_from

    table = points_from(context.inputs.points)  # first, since a large grid takes minutes
    cube = open_cube(paths, settings, context.workspace, context.as_of)
    return cube, locate_points(table, cube, context.as_of)


def _kriged_share(method: str, validation: Validation | None) -> float:
    if method == "blend" and validation and validation.kriged_share is not None:
        return validation.kriged_share
    return float(method in LEARNED)


def _sources(
    anomalies: Anomalies, weeks: Ints, share: float, settings: SstSettings, context: Context
) -> tuple[Source, ...]:
    """A blend deals the weeks out between the ensemble and kriging, so it costs no more than either."""
    kriged, window, sources = kriged_weeks(len(weeks), share), settings.window, []
    if not kriged.all():
        method = "ensemble" if settings.method in LEARNED else settings.method
        sources.append(Source(load_references(anomalies, weeks[~kriged], window), (method,)))
    if kriged.any():
        model = kept_model(anomalies, window, context.seed, context.workspace, context.executor)
        references = kriging_references(anomalies, weeks[kriged], window, model, context.executor)
        sources.append(Source(references, ("kriging",), model, first_sample=int((~kriged).sum())))
    return tuple(sources)


def _days_to_fill(cube: Cube, settings: SstSettings) -> Ints:
    days = np.flatnonzero(cube.dates >= np.datetime64(settings.fill_from or cube.dates[0]))
    if not len(days):
        raise InputError(
            f"The record ends on {cube.dates[-1]}, before {settings.fill_from}. Fill from earlier."
        )
    return days


def _fields(sampler: Sampler, anomalies: Anomalies, days: Ints, context: Context) -> Path:
    sources = [(source.methods, source.references.centres) for source in sampler.sources]
    key = anomalies.cube.key, sources, sampler.window, context.seed, days[0]
    return load_or_build(
        kept_entry(context.workspace, "sst", "filled", key),
        lambda entry: entry / "store.zarr",
        lambda entry: store_fields(sampler, anomalies, days, entry / "store.zarr", context.executor),
    )


def _day_to_show(cube: Cube, daily: DailySums, points: Points | None, window: int) -> int:
    """The warmest day among those of the points, or else of the last year.

    Preferred in turn are days with a whole window, with a tenth of the sea observed, and with gaps.
    """
    numbers, days = np.arange(len(cube.dates)), np.flatnonzero(cube.observed)
    asked = days[np.isin(cube.dates[days], points.dates)] if points else days[:0]
    days = asked if len(asked) else days[-365:]
    for preferred in (
        (window <= numbers) & (numbers < len(numbers) - window),
        cube.observed >= 0.1 * len(cube.sea),
        cube.observed < len(cube.sea),
    ):
        days = days[preferred[days]] if preferred[days].any() else days
    return int(days[np.argmax(daily.sums[days, 0] / daily.areas[days, 0])])


def _index_diagnostics(index: RegionalIndex) -> list[Note]:
    if not len(index.periods):
        return [Note("no-index", f"The record covers no whole {index.unit}, so there is no regional index.")]
    return [
        Note(
            "no-index",
            f"The index has no {name} in {count:,} of {len(index.periods):,} periods, for want of "
            "observations.",
        )
        for name, count in zip(SERIES, np.isnan(index.values).sum(axis=0), strict=True)
        if count
    ]


def _score_diagnostics(scores: Validation, method: str) -> list[Note]:
    at, notes = scores.methods.index(method), []
    if scores.points.sum() < _FEW_POINTS:
        notes.append(
            Note(
                "few-validation-points",
                f"Only {scores.points.sum():,} hidden point(s) could be scored, so the scores say little. "
                "A smaller --radius or --window leaves more neighbourhoods free of gaps.",
            )
        )
    elif scores.coverage[at] < 0.8:
        notes.append(
            Note(
                "overconfident",
                f"The forecasts are too sure of themselves: their 90% intervals held "
                f"{percent(scores.coverage[at], 0)} of the hidden minima.",
            )
        )
    return notes
