"""Checks of a grid's axes, and their one usual form: ascending, evenly spaced and daily."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..numerics.arrays import Floats, Ints

Days = NDArray[np.datetime64]
Region = tuple[float, ...]  # south, north, west, east

MOST_DAYS = 100_000
_SAME = 1e-3  # degrees; axes are often stored in single precision


def order_latitudes(lat: Floats, region: Region | None, name: str) -> tuple[Ints, Floats]:
    """Which rows to take, from south to north, and their latitudes."""
    if not np.all(np.abs(lat) <= 90 + _SAME):
        raise InputError(f"{name}: some latitudes are missing or beyond ±90. Give them in degrees north.")
    rows = np.argsort(lat)
    if region:
        rows = rows[(lat[rows] >= region[0] - _SAME) & (lat[rows] <= region[1] + _SAME)]
    return rows, _checked(lat[rows], "latitudes", name)


def order_longitudes(lon: Floats, region: Region | None, name: str) -> tuple[Ints, Floats]:
    """Which columns to take, from west to east, and longitudes that ascend across 0 or 180 degrees."""
    if not np.all(np.abs(lon) <= 720):
        raise InputError(f"{name}: some longitudes are missing or beyond ±720. Give them in degrees east.")
    columns = np.argsort(lon)
    columns = columns[lon[columns] < lon.min() + 360 - _SAME]  # some global grids repeat their first column
    if region and region[3] - region[2] < 360:
        west, width = region[2] - _SAME, (region[3] - region[2]) % 360 + 2 * _SAME
        columns = columns[(lon[columns] - west) % 360 <= width]
    values = lon[columns]
    if len(values) > 1:
        steps = np.diff(values)
        if steps.max() > 1.5 * (values[0] + 360 - values[-1]):
            start = int(steps.argmax()) + 1
            columns, values = np.roll(columns, -start), np.r_[values[start:], values[:start] + 360]
            values -= 360 * (values[0] >= 180)
    return columns, _checked(values, "longitudes", name)


def same_axis(one: Floats, other: Floats) -> bool:
    return len(one) == len(other) and np.allclose(one, other, rtol=0, atol=_SAME)


def _checked(axis: Floats, what: str, name: str) -> Floats:
    if not len(axis):
        raise InputError(f"{name} has no {what} in the region. --region is south,north,west,east.")
    steps = np.diff(axis)
    if np.any(steps <= 0):
        raise InputError(f"{name}: {axis[steps.argmin()]:g} is among the {what} twice. Keep one of the two.")
    for at in np.flatnonzero(np.abs(np.log(steps[1:] / steps[:-1])) > 0.25)[:1]:
        raise InputError(
            f"{name}: the {what} {', '.join(f'{value:g}' for value in axis[at : at + 3])} are not evenly "
            "spaced. Interpolate to a regular grid first."
        )
    return axis


def days_of(times: NDArray[Any], name: str) -> Days:
    """The calendar day of each decoded time."""
    if times.dtype.kind == "M":
        days = times.astype("datetime64[D]")
    else:
        try:
            days = np.array([f"{t.year:04d}-{t.month:02d}-{t.day:02d}" for t in times], "datetime64[D]")
        except AttributeError:
            raise InputError(
                f"{name}: the times are not dates. Give them units such as 'days since 1985-01-01'."
            ) from None
        except ValueError:
            raise InputError(
                f"{name} has dates that the usual calendar lacks. Convert it with xarray's convert_calendar."
            ) from None
    if np.isnat(days).any():
        raise InputError(f"{name}: some times are missing. Remove those steps.")
    return days


def days_covered(times: NDArray[Any], bounds: NDArray[Any] | None, name: str) -> Days:
    """The day that each field averages. Some models stamp it with the midnight at which that day ends."""
    if bounds is None or bounds.size != 2 * times.size or bounds.dtype.kind not in "MO" or not times.size:
        return days_of(times, name)
    start, end = bounds.reshape(-1, 2).T
    hours = (end - start).astype("timedelta64[s]").astype(float) / 3600
    # A day from noon to noon, or a window of several, keeps the date of its stamp.
    is_one_day = (
        np.allclose(hours, 24) and (days_of(start, name) == days_of(start + (end - start) * 0.9, name)).all()
    )
    return days_of(start if is_one_day else times, name)


def daily_calendar(days: Days, name: str) -> Days:
    """Every day from the first to the last. A record that lacks only the leap days has 365-day years."""
    distinct, counts = np.unique(days, return_counts=True)
    if len(distinct) < len(days):
        raise InputError(
            f"{name} has {counts.max()} fields for {distinct[counts.argmax()]}. "
            "Give each day once, and average steps shorter than a day."
        )
    if len(days) < 2:
        held = f"a single day, {days[0]}" if len(days) else "no days"
        raise InputError(
            f"{name} holds {held}. Gaps are filled from other days, so give a daily record: "
            "several files or a folder will do."
        )
    usual = float(np.median(np.diff(distinct).astype(int)))
    if usual > 1:
        steps = "monthly steps" if 28 <= usual <= 31 else f"steps of {usual:g} days"
        raise InputError(f"{name} has {steps}. A lasting extreme is defined on days, so give daily fields.")
    calendar = np.arange(distinct[0], distinct[-1] + 1)
    if len(calendar) > MOST_DAYS:
        raise InputError(
            f"{name} runs from {distinct[0]} to {distinct[-1]}, over the limit of {MOST_DAYS:,} days. "
            "Check its times."
        )
    common = without_leap_days(calendar)
    return common if np.array_equal(common, distinct) else calendar


def without_leap_days(days: Days) -> Days:
    kept: Days = days[(months_of(days) % 12 != 1) | (day_of_month(days) != 29)]
    return kept


def months_of(days: Days) -> Ints:
    """12 * year + month - 1."""
    return days.astype("datetime64[M]").astype(np.int64) + 12 * 1970


def day_of_month(days: Days) -> Ints:
    return np.asarray(days - days.astype("datetime64[M]")).astype(np.int64) + 1
