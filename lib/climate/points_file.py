"""The table of points at which to forecast: reading it, and finding its points in the record."""

from datetime import date

import numpy as np
import polars as pl

from ...schemas.settings.base import Source
from ...schemas.tables.points import PointsSchema
from ..io.cells import Cells
from ..io.table import Table, read_table
from ..notes import Note
from .cube import Cube
from .points import Points


def points_from(source: Source | Cells) -> Table:
    """Read a table of `time`, `lat` and `lon`."""
    return read_table(source, PointsSchema)


def locate_points(table: Table, cube: Cube, as_of: date | None) -> Points:
    """Refuses points that the record does not cover, except those after the as-of date."""
    dates, lat, lon = (table.frame[name].to_numpy() for name in ("time", "lat", "lon"))
    due = np.ones(len(dates), bool) if as_of is None else dates <= np.datetime64(as_of)
    table.refuse(
        "time",
        pl.Series(due & ~np.isin(dates, cube.dates)),
        f"not a day of the grid, which runs from {cube.dates[0]} to {cube.dates[-1]}. Correct it.",
    )
    sea = cube.sea
    cells, distances = sea.nearest(lat, lon)
    table.refuse(
        "lat",
        pl.Series(due & (distances > 1)),
        f"on land or off the grid (lat {sea.lat[0]:g} to {sea.lat[-1]:g}, lon {sea.lon[0]:g} to "
        f"{sea.lon[-1]:g}). Check its lat and lon.",
    )
    notes = table.warnings
    if moved := int((due & (distances > 0.51)).sum()):
        notes.append(
            Note(
                "point-moved",
                f"{moved:,} point(s) lie just outside the sea and stand for the nearest sea cell.",
            )
        )
    return Points(dates, lat, lon, cells, tuple(notes))
