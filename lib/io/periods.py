"""Periods as consecutive integers at a frequency: the year itself, 4 * year + quarter - 1, and so on."""

import calendar
import math
import re
from datetime import date, timedelta
from typing import Literal

import polars as pl

from ..errors import InputError
from .cells import Cells
from .dates import parse_dates
from .numbers import without_missing

# "index" is a plain numbering, with no dates behind it.
PeriodUnit = Literal["year", "quarter", "month", "day", "index"]

MAX_DATES = 2_400
PER_YEAR = {"year": 1, "quarter": 4, "month": 12}
_QUARTER = re.compile(
    r"(?P<y1>\d{4})\W*q(?P<q1>[1-4])|(q(?P<q2>[1-4])|(?P<q3>[1-4])q)\W*(?P<y2>\d{4})", re.IGNORECASE
)


def period_of(day: date, unit: PeriodUnit) -> int:
    if unit == "index":
        raise InputError("The periods are numbered, not dated, so no as-of date applies. Give them dates.")
    if unit == "day":
        return day.toordinal()
    return day.year * PER_YEAR[unit] + (day.month - 1) * PER_YEAR[unit] // 12


def period_end(period: int, unit: PeriodUnit) -> date:
    if unit == "day":
        return date.fromordinal(period)
    year, within = divmod(int(period), PER_YEAR[unit])
    month = (within + 1) * 12 // PER_YEAR[unit]
    return date(year, month, calendar.monthrange(year, month)[1])


def last_known(as_of: date, unit: PeriodUnit) -> int:
    """The last period that has ended by the end of `as_of`."""
    return period_of(as_of + timedelta(1), unit) - 1


def period_ends(start: date, end: date, unit: PeriodUnit) -> list[date]:
    """The last day of every period that ends between the two days."""
    periods = range(period_of(start, unit), last_known(min(end, date(9998, 12, 31)), unit) + 1)
    if not periods:
        raise InputError(f"No {unit} ends between {start} and {end}. Widen the range.")
    if len(periods) > MAX_DATES:
        raise InputError(f"{start} to {end} holds {len(periods):,} {unit}s. The limit is {MAX_DATES:,}.")
    return [period_end(period, unit) for period in periods]


def period_label(period: int, unit: PeriodUnit) -> str:
    if unit == "quarter":
        return f"{period // 4}Q{period % 4 + 1}"
    if unit == "month":
        return f"{period // 12}-{period % 12 + 1:02d}"
    return date.fromordinal(period).isoformat() if unit == "day" else str(period)


def period_time(period: int, unit: PeriodUnit) -> float:
    """The period's start in years, for the axis of a chart."""
    return period / 365.2425 + 1 if unit == "day" else period / PER_YEAR.get(unit, 1)


def day_time(day: date) -> float:
    """The day's end in years, for the axis of a chart: 2021.0 for the last day of 2020."""
    return day.year + day.timetuple().tm_yday / (365 + calendar.isleap(day.year))


def parse_periods(cells: Cells, header: str) -> tuple[pl.Series, PeriodUnit]:
    """A column of years, quarters, months, dates or plain numbers. Dates give their own spacing."""
    text = cells.frame[header]
    spellings = text.drop_nulls().unique().to_list()
    if without_missing(text).is_null().all():
        cells.refuse(header, pl.repeat(True, len(text), eager=True), "the period is missing. Fill it in.")
    quarters = {s: match for s in spellings if (match := _QUARTER.fullmatch(s))}
    whole = {s: int(match[1]) for s in spellings if (match := re.fullmatch(r"(\d{1,9})([.,]0+)?", s))}
    whole |= {s: int(m[1] + m[2]) for s in spellings if (m := re.fullmatch(r"([12])[.,'\s](\d{3})", s))}
    unit: PeriodUnit
    if quarters:
        cells.refuse(
            header, ~text.is_in(list(quarters)), "not a quarter like the others. Write it as 2024Q1."
        )
        unit = "quarter"
        periods = {
            s: 4 * int(m["y1"] or m["y2"]) + int(m["q1"] or m["q2"] or m["q3"]) - 1
            for s, m in quarters.items()
        }
    elif 2 * len(whole) > len(spellings) and min(whole.values()) < 10_000:
        cells.refuse(header, ~text.is_in(list(whole)), "not a year or a number like the others. Correct it.")
        years = [s for s, value in whole.items() if 1800 <= value <= 2200]
        unit, periods = ("year" if 2 * len(years) > len(whole) else "index"), whole
        if unit == "year":
            cells.refuse(header, ~text.is_in(years), "not a year like the others. Correct it.")
    else:
        problem = "may be a quarter or a month. Write it like 2024Q1 or 2024-01."
        cells.refuse(header, text.str.contains(r"^\d{4}[.,:][1-9]$"), problem)
        text = parse_dates(cells, header)
        days = text.drop_nulls().unique().sort().to_list()
        unit = _spacing(days, cells, header)
        return text.replace_strict({d: period_of(d, unit) for d in days}, return_dtype=pl.Int64), unit
    return text.replace_strict(periods, default=None, return_dtype=pl.Int64), unit


def _spacing(days: list[date], cells: Cells, header: str) -> PeriodUnit:
    months = [period_of(day, "month") for day in days]
    if len(set(months)) < len(days) or len(days) < 2:
        return "day"
    step = math.gcd(12, *(month - months[0] for month in months))
    units: dict[int, PeriodUnit] = {1: "month", 3: "quarter", 12: "year"}
    if step not in units:
        raise InputError(
            f"{cells.source.path}: the dates in {header!r} are {step} months apart. "
            "Periods are years, quarters or months: write them like 2024, 2024Q1 or 2024-03."
        )
    if days[0].month % step not in (0, 1):
        cells.warn(
            "dates-as-periods", f"Each date in {header!r} stands for the calendar {units[step]} it falls in."
        )
    return units[step]
