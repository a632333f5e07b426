from datetime import date

import pytest
from hypothesis import given
from hypothesis import strategies as st

from obligor.lib.errors import InputError
from obligor.lib.io.cells import read_cells
from obligor.lib.io.dates import parse_dates, read_date
from obligor.lib.io.periods import last_known, parse_periods, period_end, period_ends, period_label
from obligor.lib.io.settings import source_of


def cells(tmp_path, values, **options):
    path = tmp_path / "t.csv"
    path.write_text("when;x\n" + "".join(f"{value};1\n" for value in values))
    return read_cells(source_of(path, **options))


DAYS = st.dates(date(1969, 1, 1), date(2068, 12, 31))
SPELLINGS = ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%b %d %Y", "%B %d, %Y", "%d-%b-%y", "%A, %d %B %Y"]
SPELLINGS += ["%Y-%m-%dT00:00:00Z", "%Y-%m-%d 13:45:00.000", "%d.%m.%Y", "%d/%m/%y 1:05 PM"]


@given(DAYS)
def test_every_spelling_reads_back(day):
    assert {read_date(day.strftime(spelling), day_first=True) for spelling in SPELLINGS} == {day}
    assert read_date(day.strftime("%m/%d/%Y"), day_first=False) == day


def test_spreadsheet_day_numbers():
    assert read_date("45382", day_first=True) == date(2024, 3, 31)


def test_the_order_comes_from_the_column_or_from_the_option(tmp_path):
    assert parse_dates(cells(tmp_path, ["01/02/2024", "01/13/2024"]), "when")[0] == date(2024, 1, 2)
    assert parse_dates(cells(tmp_path, ["01/02/2024", "13/01/2024"]), "when")[0] == date(2024, 2, 1)
    assert parse_dates(cells(tmp_path, ["01/02/2024"], dates="day-first"), "when")[0] == date(2024, 2, 1)
    with pytest.raises(InputError, match=r"row 2.*--dates"):
        parse_dates(cells(tmp_path, ["01/02/2024"]), "when")
    with pytest.raises(InputError, match="row 3"):
        parse_dates(cells(tmp_path, ["13/01/2024", "01/13/2024"]), "when")
    with pytest.raises(InputError, match="not a date"):
        parse_dates(cells(tmp_path, ["2023-02-29"]), "when")


@pytest.mark.parametrize(
    ("values", "unit", "labels"),
    [
        (["1999", "2000.0"], "year", ["1999", "2000"]),
        (["1999-12-31", "2001-12-31"], "year", ["1999", "2001"]),
        (["1999Q4", "2000-q1", "Q2 2000", "3Q2000"], "quarter", ["1999Q4", "2000Q1", "2000Q2", "2000Q3"]),
        (["1999-12-31", "2000-03-31"], "quarter", ["1999Q4", "2000Q1"]),
        (["1999-10-01", "2000-01-01"], "quarter", ["1999Q4", "2000Q1"]),
        (["199912", "200001"], "month", ["1999-12", "2000-01"]),
        (["Dec 1999", "2000M01", "02/2000"], "month", ["1999-12", "2000-01", "2000-02"]),
        (["2000-01-03", "2000-01-04"], "day", ["2000-01-03", "2000-01-04"]),
        (["1", "2", "2000"], "index", ["1", "2", "2000"]),
    ],
)
def test_periods(tmp_path, values, unit, labels):
    periods, found = parse_periods(cells(tmp_path, values), "when")
    assert (found, [period_label(period, found) for period in periods]) == (unit, labels)


def test_a_long_numbering_is_not_taken_for_years_or_dates(tmp_path):
    periods, unit = parse_periods(cells(tmp_path, range(1, 12_001)), "when")
    assert (unit, periods[-1]) == ("index", 12_000)


@pytest.mark.parametrize(
    "values",
    [["1999", "2000", "201"], ["1999Q4", "2000"], ["1999-06-30", "1999-12-31"], ["2020.1", "2020.2"], [""]],
)
def test_doubtful_periods_are_refused(tmp_path, values):
    with pytest.raises(InputError):
        parse_periods(cells(tmp_path, values), "when")


@given(DAYS, st.sampled_from(["year", "quarter", "month", "day"]))
def test_a_period_is_known_once_it_has_ended(day, unit):
    known = last_known(day, unit)
    assert period_end(known, unit) <= day < period_end(known + 1, unit)


def test_backfill_dates():
    ends = period_ends(date(2005, 1, 1), date(2005, 12, 30), "quarter")
    assert ends == [date(2005, 3, 31), date(2005, 6, 30), date(2005, 9, 30)]
    with pytest.raises(InputError, match="No year ends"):
        period_ends(date(2006, 1, 1), date(2005, 12, 31), "year")
