"""The points at which to forecast, and their predictive distributions."""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from ...schemas.settings.sst import SstSettings
from ..errors import InputError
from ..notes import Note, Notes
from ..numerics.arrays import Floats, Ints
from .anomalies import Anomalies
from .axes import Days
from .cube import Cube
from .forecast import Query, sample_minima
from .minima import THRESHOLDS
from .sampler import Sampler
from .simd import Singles
from .tails import exceedances

MOST_CDF_VALUES = 500_000_000


@dataclass(frozen=True)
class Points:
    """In the order of their file."""

    dates: Days
    lat: Floats
    lon: Floats
    cells: Ints  # the sea cell that stands for each
    warnings: Notes = ()


@dataclass(frozen=True)
class PointForecasts:
    points: Points
    thresholds: Floats
    cdf: Singles  # (point, threshold)
    exceedance: Singles  # the probability of a lasting warm extreme
    warnings: Notes


def own_points(cube: Cube) -> Points | None:
    """The points that the grid's own file names, as the competition's does."""
    if cube.points is None or not len(cube.points[0]):
        return None
    dates, places = cube.points
    rows, columns = np.divmod(places, len(cube.sea.lon))
    lat, lon = cube.sea.lat[rows], cube.sea.lon[columns]
    cells, distances = cube.sea.nearest(lat, lon)
    moved = int((distances > 0.01).sum())
    note = f"{moved:,} point(s) lie in cells that were never observed and stand for the nearest sea cell."
    return Points(dates, lat, lon, cells, (Note("point-moved", note),) if moved else ())


def cdf_thresholds(settings: SstSettings, points: Points) -> Floats:
    thresholds = np.array(settings.thresholds or THRESHOLDS)
    if len(points.cells) * len(thresholds) > MOST_CDF_VALUES:
        raise InputError(
            f"{len(points.cells):,} points at {len(thresholds):,} thresholds are over the limit of "
            f"{MOST_CDF_VALUES:,} values. Give fewer --thresholds, or split the points."
        )
    return thresholds


def forecast_points(
    sampler: Sampler, anomalies: Anomalies, points: Points, settings: SstSettings, executor: Executor | None
) -> PointForecasts:
    thresholds, calendar = cdf_thresholds(settings, points), anomalies.cube.dates
    cdf = np.full((len(points.cells), len(thresholds)), np.nan, np.float32)
    exceedance = np.full(len(points.cells), np.nan, np.float32)
    days = np.searchsorted(calendar, points.dates)
    order = np.argsort(days, kind="stable")
    distinct, starts = np.unique(days[order], return_index=True)
    rows = dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=True))
    queries = [Query(day, np.unique(points.cells[own])) for day, own in rows.items() if day < len(calendar)]
    unguided, fitted, extreme = 0, settings.tail == "gev", np.array([settings.extreme])
    for query, minima in sample_minima(sampler, anomalies, queries, executor, "Forecasts"):
        own, samples = rows[query.day], minima.samples[0]
        at = np.searchsorted(query.cells, points.cells[own])
        cdf[own] = 1 - exceedances(samples, minima.ceilings, thresholds, fitted)[at]
        exceedance[own] = exceedances(samples, minima.ceilings, extreme, fitted)[at, 0]
        unguided += int(np.isin(at, minima.unguided).sum())
    later = days == len(calendar)
    cut = ~later & ((days < settings.window) | (days >= len(calendar) - settings.window))
    blind = (
        "There the forecast rests on other basins and on the days around."
        if sampler.sources[0].model
        else "There the reference days stand in unchanged, so the forecast knows nothing of that day's "
        "warmth."
    )
    doubts = {
        "lie after the as-of date and have no forecast.": later.sum(),
        "are so near an end of the record that their minimum is over fewer days.": cut.sum(),
        "are near a basin with no observation on one of their days. " + blind: unguided,
        "have no forecast, as neither their days nor a reference week has a value near them.": (
            ~later & np.isnan(exceedance)
        ).sum(),
    }
    notes = tuple(
        Note("doubtful-points", f"{count:,} point(s) {text}") for text, count in doubts.items() if count
    )
    return PointForecasts(points, thresholds, cdf, exceedance, points.warnings + notes)
