from datetime import date, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest

from obligor import read_migrations
from obligor.lib.errors import InputError
from obligor.lib.migration.history import Durations
from obligor.lib.migration.pooled import cohort_estimate, duration_estimate

ACTIONS = """obligor,date,rating
stays,2000-06-01,A+
stays,2002-03-01,A-
falls,2000-01-01,A
falls,2001-05-01,B
falls,2002-02-01,SD
falls,2002-03-01,D
falls,2002-09-01,B-
leaves,2000-12-31,B
leaves,2002-07-01,NR
twice,2001-04-01,B+
twice,2001-04-01,A
stays,2003-05-01,N/A
stays,2003-12-30,A
"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("ratings") / "ratings.csv"

    def run(text, as_of=None, **options):
        path.write_text(text)
        return read_migrations(path, as_of, **options)

    return run


def test_cohorts_counted_by_hand(read):
    history = read(ACTIONS)
    assert (history.grades, history.periods.tolist()) == (("A", "B"), [2001, 2002, 2003])
    assert history.counts.tolist() == [[[1, 1, 0], [0, 1, 0]], [[1, 0, 0], [0, 1, 1]], [[1, 0, 0], [0, 2, 0]]]
    assert history.durations.changes.tolist() == [[0, 1, 0], [0, 0, 1]]
    for fact in ("row 13", "the worst stands", "1 withdrawal", "1 new rating"):
        assert fact in " ".join(history.warnings)
    assert read(ACTIONS, same_day="last").counts[1].tolist() == [[2, 0, 0], [0, 0, 1]]
    assert read(ACTIONS, grades="notches").grades == ("A+", "A", "A-", "B+", "B", "B-")
    assert read(ACTIONS, every="quarter").counts[..., -1].sum() == 1


def test_an_unfinished_year_is_left_out_unless_the_as_of_date_covers_it(read):
    text = ACTIONS.replace("2003-12-30", "2003-06-30")
    assert read(text).periods[-1] == 2002
    assert read(text, date(2003, 12, 31)).periods[-1] == 2003
    assert read(text, date(2004, 6, 30)).periods[-1] == 2003
    stale = read(text, date(2030, 12, 31))
    assert stale.counts.tolist() == read(text).counts.tolist()
    assert (stale.periods[-1], stale.as_of) == (2002, date(2030, 12, 31))
    assert read(ACTIONS, date(2030, 12, 31)).periods[-1] == 2003


def test_later_rows_change_nothing(read):
    as_of = date(2002, 12, 31)
    before, after = read(ACTIONS, as_of), read(ACTIONS + "new,2003-01-01,AAA\nstays,2003-01-02,D\n", as_of)
    assert (before.grades, before.counts.tolist()) == (after.grades, after.counts.tolist())
    assert before.durations.years.tolist() == after.durations.years.tolist()


@given(
    st.lists(
        st.tuples(st.integers(0, 4), st.integers(0, 1800), st.integers(0, 3)),
        max_size=40,
        unique_by=lambda a: a[:2],
    )
)
def test_cohorts_and_durations_equal_a_walk_through_each_day(read, actions):
    first, symbols = date(2000, 1, 1), ("A", "B", "D", "NR")
    actions = [*actions, (8, 0, 0), (9, 0, 1), (9, 1826, 1)]
    rows = "".join(f"o{who},{first + timedelta(day)},{symbols[state]}\n" for who, day, state in actions)
    history = read("obligor,date,rating\n" + rows)
    daily = np.full((10, 1827), 3)
    for who, day, state in sorted(actions, key=lambda action: action[1]):
        daily[who, day:] = state
    ends, counts = [(date(year, 12, 31) - first).days for year in range(2000, 2005)], np.zeros((4, 2, 3))
    for year in range(4):
        for states in daily[:, ends[year] : ends[year + 1] + 1]:
            outcome = 2 if 2 in states else states[-1]
            if states[0] < 2 and outcome < 3:
                counts[year, states[0], outcome] += 1
    assert history.counts.tolist() == counts.tolist()
    before, after = daily[:, ends[0] : -1], daily[:, ends[0] + 1 :]
    assert history.durations.years == pytest.approx([(before == grade).sum() / 365.25 for grade in (0, 1)])
    changes = [[((before == i) & (after == j)).sum() * (i != j) for j in range(3)] for i in range(2)]
    assert history.durations.changes.tolist() == changes


def test_one_obligor_in_two_spellings(read):
    text = "obligor,date,rating\nO'Neil Co,2000-01-01,A\nO\u2019Neil\u00a0Co,2001-12-31,B\n"
    assert read(text).counts.tolist() == [[[0, 1, 0], [0, 0, 0]]]
    assert not read(text + "O'Neil  Co,2001-06-01,A\n").warnings
    assert len(read(text + "O'NEIL CO,2000-01-01,A\n").warnings) == 1
    assert "differ in punctuation" in read(text + "ONEIL CO,2000-01-01,A\n").warnings[0]


def test_a_mistyped_year_is_pointed_out(read):
    assert "No action" not in " ".join(read(ACTIONS).warnings)
    assert "No action is dated in 2004 to 2029" in read(ACTIONS + "stays,2030-12-31,A\n").warnings[-1]


def test_an_in_house_scale_needs_its_order(read):
    text = "id,date,grade\nx,2000-01-01,1\nx,2001-02-01,3\ny,2000-01-01,2\ny,2001-12-31,9\n"
    with pytest.raises(InputError, match="`grades`"):
        read(text)
    history = read(text, grades={"good": [1], "weak": [2, 3]}, default_ratings=["9"])
    assert history.counts.tolist() == [[[0, 1, 0], [0, 0, 1]]]


def test_moodys_lowest_ratings_count_as_default_unless_others_are_named(read):
    text = "obligor,date,rating\nx,2000-01-01,B2\nx,2001-02-01,Ca\ny,2000-01-01,Caa1\ny,2001-12-31,C\n"
    history = read(text)
    assert history.counts[..., -1].sum() == 2
    assert "no symbol for default" in history.warnings[0]
    assert read(text, default_ratings=["C"]).counts[..., -1].sum() == 1


SEC = """issuer_name,rating,rating_action_date,rating_action_class,rating_type,rating_sub_type,obligor_name
,A,2012-06-15,HS,Issuer Credit Rating,Foreign Currency LT,Alder
,A-1,2012-06-15,HS,Issuer Credit Rating,Foreign Currency ST,Alder
Alder,BB,2012-06-15,HS,Issue,Foreign Currency LT,
,B,2012-06-15,HS,Issuer Credit Rating,Foreign Currency LT,Birch
,NR,2013-03-01,WD,Issuer Credit Rating,Foreign Currency LT,Birch
,B,2012-06-15,HS,Issuer Credit Rating,Foreign Currency LT,Cedar
,B,2013-12-20,WE,Issuer Credit Rating,Foreign Currency LT,Cedar
"""


def test_the_rule_17g7_layout(read):
    with pytest.raises(InputError, match='"rating_sub_type": "Foreign Currency LT"'):
        read(SEC)
    history = read(SEC, where={"rating_sub_type": "Foreign Currency LT"})
    assert history.counts.tolist() == [[[1, 0, 0], [0, 0, 1]]]
    assert "name no obligor: row 4" in " ".join(history.warnings)


LONG = "year,from,to,count\n2001,B,B,70\n2001,B,D,30\n2001,A,A,180\n2001,A,B,20\n2003,A,A,50\n2003,A,NR,50\n"


@pytest.mark.parametrize(
    "text",
    [
        LONG,
        "Year,Rating,A,B,D,WR\n2001,A,180,20,0,0\n2001,B,0,70,30,0\n2003,A,50,0,0,50\n",
        "Year,Rating,Issuers,A,B,Default,WR\n2001,A,200,90,10,,\n2001,B,100,0,70,30,\n2003,A,100,50,0,0,50\n",
    ],
)
def test_counts_in_each_layout(read, text):
    history = read(text)
    assert history.counts.tolist() == [[[180, 20, 0], [0, 70, 30]], [[0] * 3] * 2, [[50, 0, 0], [0, 0, 0]]]
    assert "no counts for '2002'" in " ".join(history.warnings)
    assert read(text, start=date(2002, 1, 1)).periods.tolist() == [2003]
    with pytest.raises(InputError, match="runs from 2001 to 2003"):
        read(text, date(2001, 12, 30))

    earlier = "".join(line for line in text.splitlines(keepends=True) if not line.startswith("2003"))
    now, then = (read(file, date(2002, 12, 31)) for file in (text, earlier))
    assert (now.counts.tolist(), now.warnings) == (then.counts.tolist(), then.warnings)
    assert now.periods[-1] == 2001


def test_two_spellings_of_a_notch_are_one_grade(read):
    history = read("from,to,count\nA,A,9\nA,BBB,1\nBaa,BBB,70\nBaa,D,2\n")
    assert (history.grades, history.counts.tolist()) == (("A", "Baa"), [[[9, 1, 0], [0, 70, 2]]])


def test_cohort_sizes_tell_counts_from_percentages(read):
    text = "year,rating,issuers,A,B,D\n2001,A,102,93,8,1\n2001,B,97,15,70,12\n"
    assert (read(text).counts.tolist(), read(text).warnings) == ([[[93, 8, 1], [15, 70, 12]]], ())
    assert "read as counts" in read(text.replace("102,93", "2000,85")).warnings[0]


def test_settings_of_the_fit_are_not_the_readers(read):
    with pytest.raises(InputError, match="no argument 'model'"):
        read(LONG, model="logit")


def test_rows_that_do_not_sum_to_one(read):
    text = "year,rating,n,A,B,D\n2001,A,100,0.9,0.1,0\n2001,B,100,0.1,0.6,0.1\n2002,B,10,0.1,0.8,0.1\n"
    with pytest.raises(InputError, match="row 3: 2001 B sums to 80"):
        read(text)
    assert read(text, bad_rows="drop").counts[0, 1].tolist() == [0, 0, 0]
    assert read(text, bad_rows="rescale").counts[0, 1] == pytest.approx([12.5, 75, 12.5], abs=0.5)
    assert read(text, start=date(2002, 1, 1)).counts.tolist() == [[[0, 0, 0], [1, 8, 1]]]
    with pytest.raises(InputError, match="2001 B sums to 0"):
        read(text.replace("0.1,0.6,0.1", ",,"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONG + LONG.partition("\n")[2], "every row has an exact copy"),
        (LONG.replace("2001,A,B", "2001,A,Q"), "row 5.*'Q'"),
        ("year,from,to,count\n2001,A,B,3\n2001,B,D,3\n", "keeps its grade"),
        ("from,A,B,D\nA,0.9,0.1,0\nB,0.1,0.7,0.2\n", "not the numbers of obligors"),
        ("year,from,A,B,D,firms\n2001,A,9,1,0,15\n2001,B,1,7,2,12\n", "no row for 'firms'"),
        ("obligor,date,rating\nx,2000-01-01,A\nx,2000-05-01,B\n", "no whole year"),
        ("obligor,date,rating,agency\nx,2000-01-01,A,Fitch\nx,2001-05-01,B,S&P\n", "mixes several"),
        ("colour,shape\nred,round\n", "Rating actions have"),
    ],
)
def test_a_faulty_history_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_one_periods_cohort_intervals_are_the_exact_binomial_ones():
    found = cohort_estimate(np.array([[[130.0, 7, 0], [3, 40, 7]]]))
    for (row, column), (moved, size) in {(0, 2): (0, 137), (1, 2): (7, 50), (0, 0): (130, 137)}.items():
        interval = binomtest(moved, size).proportion_ci()
        assert (found.lower[row, column], found.upper[row, column]) == pytest.approx(interval)


def test_durations_give_a_pd_by_way_of_a_downgrade():
    durations = Durations(np.array([[0.0, 100, 0], [0, 0, 300]]), np.array([1000.0, 1000.0]))
    found = duration_estimate(durations, 1.0, np.random.default_rng(1))
    two_steps = 1 - (0.3 * np.exp(-0.1) - 0.1 * np.exp(-0.3)) / 0.2
    assert found.estimate[:, -1] == pytest.approx([two_steps, 1 - np.exp(-0.3)])
    intensities = 0.3 + np.array([-1.96, 1.96]) * 300**0.5 / 1000
    assert [found.lower[1, -1], found.upper[1, -1]] == pytest.approx(1 - np.exp(-intensities), abs=0.005)
