"""Sound files that only look like faulty ones give their plain figures."""

import numpy as np
import pytest

from obligor.lib.credit.book_file import read_portfolio
from obligor.lib.credit.default_counts import read_default_counts
from obligor.lib.credit.matrices import read_transition_matrix
from obligor.lib.errors import InputError


@pytest.fixture
def file(tmp_path):
    def write(text):
        (path := tmp_path / "table.csv").write_text(text.replace(";", "\n"))
        return path

    return write


def codes(read):
    return [note.code for note in read.warnings]


def test_a_segment_may_be_called_what_means_total_elsewhere(file):
    history = read_default_counts(file("year,Bau,Handel,Ensemble;2011,5,9,2;2012,3,6,4;2013,8,12,1"))
    assert (history.total_defaults, codes(history)) == (50, ["possible-total"])
    with pytest.raises(InputError, match="named like a total"):
        read_default_counts(file("year,Bau,Handel,Ensemble;2011,5,9,14;2012,3,6,9;2013,8,12,19"))


@pytest.mark.parametrize(
    "text",
    [
        "from,Good,Weak,Total loss,D;Good,.9,.07,.02,.01;Weak,.1,.7,.1,.1;Total loss,0,.1,.5,.4",
        "from,Good,Weak,Total loss,D,Total firms;Good,180,14,4,2,200;Weak,5,35,5,5,50;"
        "Total loss,0,1,5,4,10;Total firms,185,50,14,11,260",
    ],
)
def test_a_grade_may_be_named_like_a_total(file, text):
    matrix = read_transition_matrix(file(text))
    assert (matrix.grades, matrix.pd) == (("Good", "Weak", "Total loss"), pytest.approx([0.01, 0.1, 0.4]))


def test_a_state_without_a_row_is_not_left_out_in_silence(file):
    matrix = read_transition_matrix(file("from,A,B,D,Total loss;A,180,14,4,2;B,5,35,5,5"))
    assert codes(matrix) == ["total-left-out"]


def test_the_chosen_matrix_may_be_that_of_a_total(file):
    path = file("book,from,A,D;Total bank,A,.99,.01;SME,A,.9,.1")
    assert read_transition_matrix(path, where={"book": "Total bank"}).pd == pytest.approx([0.01])


@pytest.mark.parametrize(
    ("header", "value", "name"),
    [
        ("maturity_months", "open", "maturity"),
        ("maturity_months", "", "maturity"),
        ("maturity_months", "9999", "maturity"),
        ("coupon_bps", "", "coupon"),
        ("initial_pd", "new", "origination_pd"),
    ],
)
def test_a_near_match_with_bad_values_is_a_label_unless_it_is_named(file, header, value, name):
    path = file(f"id,ead,{header};a,110,12;b,230,{value}")
    book = read_portfolio(path)
    assert not book.has(name) and book.has(header) and "row 3" in book.warnings[0]
    with pytest.raises(InputError, match="row 3"):
        read_portfolio(path, columns={name: header})


def test_the_month_of_a_date_is_no_length_of_time(file):
    book = read_portfolio(file("id,ead,maturity_month;a,110,6;b,230,12"))
    assert not book.has("maturity") and codes(book) == ["unused-column"]


@pytest.mark.parametrize(
    "header",
    ["Corporate loans,Retail loans", "Corporate defaults,Retail", "Corp N,Corp S,Retail N,Retail S"],
)
def test_a_large_and_steady_segment_is_no_cohort(file, header):
    small = np.array([[12, 7, 9, 25, 31, 14, 8, 6, 11, 19]]).T
    large = np.array([[410, 385, 402, 455, 480, 428, 391, 370, 405, 440]]).T
    counts = np.hstack([small, large] if header.count(",") == 1 else [small, small + 2, large, large + 50])
    rows = (",".join(map(str, [2011 + t, *row])) for t, row in enumerate(counts))
    history = read_default_counts(file(";".join([f"year,{header}", *rows])))
    assert (history.total_defaults, codes(history)) == (counts.sum(), ["possible-sizes"])
