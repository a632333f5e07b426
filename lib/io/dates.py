"""Dates in their usual spellings. Day and month are never swapped on a guess."""

import calendar
import re
from datetime import date, timedelta

import polars as pl

from .cells import Cells
from .numbers import without_missing

_MONTHS = "january february march april may june july august september october november december"
_TIME = re.compile(r"[t ,]+\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s*([ap]m)?\s*(z|utc|gmt|[+-]\d\d(:?\d\d)?)?$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_DAY_NUMBER = re.compile(r"[1-7]\d{4}([.,]\d+)?")
_SPREADSHEET_EPOCH = date(1899, 12, 30)
_PLACEHOLDERS = [
    *(_SPREADSHEET_EPOCH + timedelta(days) for days in range(3)),
    *(date(year, 1, 1) for year in (1800, 1901, 1904, 1960, 1970, 2099, 2100)),
    *(date(year, 12, 31) for year in (1900, 1969, 2099, 2100, 2199)),
]


def parse_dates(cells: Cells, header: str) -> pl.Series:
    """A column as dates, with null where it is missing. A month alone stands for its last day."""
    text = without_missing(cells.frame[header])
    spellings = text.drop_nulls().unique(maintain_order=True).to_list()
    day_first = {spelling: read_date(spelling, day_first=True) for spelling in spellings}
    month_first = {spelling: read_date(spelling, day_first=False) for spelling in spellings}
    unreadable = [s for s in spellings if day_first[s] is None and month_first[s] is None]
    endless = [spelling for spelling in unreadable if re.search(r"9999|2999|^0001\D|^0+(\D0+)*$", spelling)]
    cells.refuse(header, text.is_in(endless), "a placeholder, not a date. Give the date, or empty the cell.")
    cells.refuse(header, text.is_in(unreadable), "not a date. Write it like 2024-03-31.")

    order = cells.source.dates
    if order is None:
        misses = [sum(day is None for day in reading.values()) for reading in (day_first, month_first)]
        differing = [s for s in spellings if day_first[s] != month_first[s]]
        if differing and misses == [0, 0]:
            first = (text == differing[0]) & text.is_first_distinct()
            problem = "the day or the month may come first. Give --dates day-first or --dates month-first."
            cells.refuse(header, first, problem)
        order = "day-first" if misses[0] <= misses[1] else "month-first"
        if differing:
            cells.form["dates"] = order
    chosen = day_first if order == "day-first" else month_first
    contrary = [spelling for spelling in spellings if chosen[spelling] is None]
    cells.refuse(
        header, text.is_in(contrary), f"not a {order} date like the others. Write it like 2024-03-31."
    )
    if _half_converted(day_first, month_first):
        cells.warn(
            "dates-swapped",
            f"In {header!r}, the dates up to the 12th are written unlike the later ones. A spreadsheet may "
            "have swapped their day and month: check them against the source.",
        )
    if any(_DAY_NUMBER.fullmatch(spelling) for spelling in spellings):
        cells.warn(
            "serial-dates", f"Read the numbers in {header!r} as spreadsheet days since 30 December 1899."
        )
    elif any(not re.search(r"\d{4}", spelling) for spelling in spellings):
        cells.warn("two-digit-years", f"Read the two-digit years in {header!r} as 1969 to 2068.")
    days = text.replace_strict(chosen, default=None, return_dtype=pl.Date)
    _warn_of_placeholders(cells, header, days)
    return days


def _warn_of_placeholders(cells: Cells, header: str, days: pl.Series) -> None:
    """The days from which programs count, or at which they stop, where no real date is near them."""
    real = days.filter(~days.is_in(_PLACEHOLDERS)).cast(pl.Int64).to_numpy()
    for day in days.filter(days.is_in(_PLACEHOLDERS)).unique().sort():
        if not (abs(real - (day - date(1970, 1, 1)).days) <= 2 * 366).any():
            rows = cells.rows.filter(days == day)
            cells.warn(
                "placeholder-date",
                f"{header!r} is {day} in {len(rows):,} row(s), the first row {rows[0]}. That looks like a "
                "placeholder for an unknown date, but is read as a real one. Correct it, or remove the row.",
            )


def _half_converted(day_first: dict[str, date | None], month_first: dict[str, date | None]) -> bool:
    """A spreadsheet set to the other order converts the dates that it can, wrongly, and leaves the rest."""
    readings = [(day, month_first[spelling]) for spelling, day in day_first.items()]
    converted = [day for day, other in readings if day and day == other and day.day != day.month]
    left = [pair for pair in readings if pair[0] != pair[1]]
    return bool(converted and left) and all(d.day <= 12 for d in converted) and all(None in p for p in left)


def read_date(spelling: str, day_first: bool) -> date | None:
    text = _WEEKDAY.sub("", _TIME.sub("", spelling.lower()))
    if _DAY_NUMBER.fullmatch(text):
        return _SPREADSHEET_EPOCH + timedelta(int(text[:5]))
    if re.fullmatch(r"\d{4}[.,:]\d", text):
        return None  # a quarter, a part of a year, or a month that lost its last 0
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?", text):
        text = "-".join(filter(None, compact.groups()))
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|(?<=\d{4})m(?=\d)", " ", text)
    digits, words = re.findall(r"\d{1,9}", text), re.findall(r"[^\W\d_]+", text)
    if words:
        named = [str(i) for i, name in enumerate(_MONTHS.split(), 1) if name.startswith(words[0])]
        if len(words) > 1 or len(words[0]) < 3 or not named or len(digits) not in (1, 2):
            return None
        digits = digits if len(digits[0]) == 4 else digits[::-1]
        parts = [digits[0], named[0], *digits[1:]]
    elif len(digits) not in (2, 3):
        return None
    elif len(digits[0]) == 4:
        parts = digits
    elif len(digits) == 2 and len(digits[1]) != 4:
        return None
    else:
        parts = digits[::-1] if day_first or len(digits) == 2 else [digits[2], digits[0], digits[1]]
    return _assemble(*parts)


def _assemble(year_text: str, month_text: str, day_text: str | None = None) -> date | None:
    year, month = int(year_text), int(month_text)
    if len(year_text) == 2:
        year += 1900 if year >= 69 else 2000
    if not 1800 <= year <= 2200:
        return None
    try:
        return date(year, month, int(day_text) if day_text else calendar.monthrange(year, month)[1])
    except ValueError:
        return None
