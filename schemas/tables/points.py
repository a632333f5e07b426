"""The times and places at which to forecast temperature extremes."""

from datetime import date

from .base import TableSchema, column


class PointsSchema(TableSchema):
    """One row per forecast. Longitudes may run from -180 to 180 or from 0 to 360."""

    time: date = column("date", "date", "day")
    lat: float = column("number", "latitude", ge=-90, le=90)
    lon: float = column("number", "longitude", "long", "lng", ge=-180, le=360)
