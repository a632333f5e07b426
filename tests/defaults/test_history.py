from datetime import date

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from obligor.lib.credit.covariates import read_covariates
from obligor.lib.credit.default_counts import read_default_counts
from obligor.lib.errors import InputError

LAYOUTS = {
    "long": "year,sector,defaults\n2001,steel,2\n2001,oil,1\n"
    "2003,oil,0\n2002,Oil ,0\n2002,steel,0\n2003,steel,1",
    "wide": "Year;steel;oil\n2003;1;0\n2001;2;1\n2002;0;0",
    "wide with remarks": "year,steel,oil,note\n2001,2E+00,1,revised\n2002,0,0,\n2003,1,0,",
    "wide with a total": "year,steel,oil,Total\n2001,2,1,3\n2002,0,0,0\n2003,1,0,1",
    "events": "name,date,sector\na,2001-02-03,steel\nb,2001-05-01,oil\n"
    "c,2003-12-31,steel\nd,2001-12-31,steel",
    "counts by day": "date,sector,defaults\n2001-02-03,steel,2\n2001-02-09,oil,1\n2003-04-01,steel,1",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_history(write, layout):
    history = read_default_counts(write(LAYOUTS[layout]), every="year")
    assert (history.labels, history.segments) == (["2001", "2002", "2003"], ("steel", "oil"))
    assert_array_equal(history.defaults, [[2, 1], [0, 0], [1, 0]])
    assert history.obligors is None


def test_wide_columns_may_pair_defaults_with_obligors(write):
    history = read_default_counts(write("year,BB obligors,BB defaults,obligors_B,defaults_B\n2001,90,1,50,4"))
    assert history.segments == ("BB", "B")
    assert_array_equal([history.defaults[0], history.obligors[0]], [[1, 4], [90, 50]])


def test_a_gap_is_missing_and_reported_unless_declared_zero(write):
    path = write("year,sector,defaults\n2001,a,1\n2001,b,\n2003,a,2\n2003,b,3")
    history = read_default_counts(path)
    assert_array_equal(history.defaults, [[1, np.nan], [np.nan, np.nan], [2, 3]])
    assert history.observed_periods == 2 and "3 count(s) are missing" in history.warnings[0]
    assert_array_equal(read_default_counts(path, gaps="zero").defaults, [[1, 0], [0, 0], [2, 3]])


def test_quarters_add_up_to_whole_years_only(write):
    rows = "".join(f"{2000 + (q + 3) // 4}Q{(q + 3) % 4 + 1},{q},{100 + 2 * q}\n" for q in range(6))
    history = read_default_counts(write("quarter,defaults,obligors\n" + rows), every="year")
    assert (history.labels, history.defaults.item(), history.obligors.item()) == (
        ["2001"],
        1 + 2 + 3 + 4,
        105,
    )
    assert "incomplete year" in history.warnings[0]


def test_an_as_of_date_hides_unfinished_periods_and_later_segments(write):
    path = write("date,sector\n2001-02-03,steel\n2002-06-01,steel\n2002-07-01,oil")
    past = read_default_counts(path, every="year").until(date(2002, 12, 30))
    assert (past.labels, past.segments) == (["2001"], ("steel",))
    with pytest.raises(InputError, match="later as-of"):
        past.until(date(1999, 1, 1))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("year,sector,defaults\n2001,a,1\n2001,idle,0\n2002,a,3\n2003,new,1", {"gaps": "zero"}),
        ("year,a,idle,new\n2001,1,0,\n2002,3,,\n2003,,,1", {"gaps": "zero"}),
        (
            "quarter,sector,defaults\n2001Q1,a,1\n2001Q2,idle,0\n2002Q4,a,3\n2003Q4,new,1",
            {"gaps": "zero", "every": "year"},
        ),
        (
            "date,sector,defaults\n2001-02-03,a,1\n2001-02-09,idle,0\n2002-04-01,a,3\n2003-04-01,new,1",
            {"every": "year"},
        ),
    ],
)
def test_filled_zeros_do_not_reveal_a_later_segment(write, text, options):
    history = read_default_counts(write(text), **options)
    past = history.until(date(2002, 12, 31))
    assert (history.segments, past.segments) == (("a", "idle", "new"), ("a", "idle"))
    assert_array_equal(past.defaults, [[1, 0], [3, 0]])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("date,loan\n2001-02-03,1001\n2001-02-09,1002", "Took 'loan' as counts"),
        ("date,sector,count\n2001-03-31,a,5\n2001-06-30,a,7", "Left out 'count'"),
        ("date,defaults\n2001-02-03,2\n2001-02-09,", "1 empty count"),
        ("date,defaults\n2001-02-03,2\n2002-02-09,1\n2002-02-10,1", "2001 and 2002 to be complete"),
    ],
)
def test_what_is_assumed_of_dated_rows_is_said(write, text, warning):
    assert warning in " ".join(read_default_counts(write(text), every="year").warnings)


def test_naming_the_date_column_makes_each_row_one_default(write):
    path = write("date,loan\n2001-02-03,1001\n2001-02-09,1002")
    assert read_default_counts(path, every="year", columns={"date": "date"}).total_defaults == 2


def test_a_cohort_that_has_run_off_has_no_exposure_left(write):
    rows = "2001,a,1,50\n2001,gone,9,40\n2001,late,2,30\n2002,a,1,60\n2002,gone,0,0"
    history = read_default_counts(write("year,sector,defaults,obligors\n" + rows))
    assert_array_equal(history.latest_exposure, [60, 0, 30])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,sector\n2001-02-03,a", "--every"),
        ("year,sector,bankrupt\n2001,a,1", "--columns defaults=NAME"),
        ("year,Ba,B\n2001,0.5,2.25", "default rates"),
        ("year,a\n2001,-1", "at least 0"),
        ("year,sector,defaults\n2001,a,1\n2001,A,2", "same period and segment"),
        ("year,kind,defaults\n2001,a,1\n2001,b,2", "--columns segment=NAME"),
        ("year,defaults,obligors\n2001,5,4", "more defaults than obligors"),
        ("year,defaults,obligors\n2001,5,9\n2002,5,", "cohort size is missing"),
        ("year,A defaults,A obligors,B defaults\n2001,1,9,2", "no column of obligors for 'B'"),
        ("year,a,b,total\n2001,2,2,3", "named like a total"),
        ("period,defaults\n1,1\n9000,1", "limits"),
        ("year,defaults\n2001,250000000", "not amounts"),
    ],
)
def test_a_faulty_history_is_refused_with_its_remedy(write, text, message):
    with pytest.raises(InputError, match=message):
        read_default_counts(write(text))


def test_covariates_are_lagged_and_averaged_to_the_history(write):
    rows = "".join(f"{2000 + q // 4}Q{q % 4 + 1},{q}\n" for q in range(8))
    covariates = read_covariates(write("quarter,spread\n" + rows))
    assert_array_equal(covariates.aligned(np.array([2001, 2002]), "year"), [[1.5], [5.5]])
    assert covariates.periods_before(np.arange(1999, 2003), "year") == 2
    with pytest.raises(InputError, match="no value for 2001Q4, which 2002 needs"):
        covariates.until(date(2001, 12, 30)).aligned(np.array([2002]), "year")
    with pytest.raises(InputError, match="come by quarter"):
        covariates.aligned(np.array([24010]), "month")


def test_real_events_add_up_to_the_real_counts(shared_data):
    events = read_default_counts(shared_data / "defaults" / "bankruptcy_filings.csv", every="quarter")
    counts = read_default_counts(shared_data / "defaults" / "bankruptcies_by_sector.csv")
    assert (events.total_defaults, len(events.segments)) == (1218, 9)
    mining = events.defaults[:, events.segments.index("B: Mining")]
    assert_array_equal(mining, counts.defaults[1:, counts.segments.index("mining")])
