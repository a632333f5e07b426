"""The readers of books, correlation matrices and curves."""

import pytest

from obligor import simulate
from obligor.lib.credit.book_file import read_portfolio
from obligor.lib.credit.correlation import read_correlation
from obligor.lib.credit.curves import read_curves
from obligor.lib.errors import InputError

HEADER = "obligor,ead,lgd,pd,rating,stage,dpd,maturity,coupon,ltv\na,1,0.5,0.1,B,1,0,3,0.05,\n"


@pytest.mark.parametrize("state", ["0.1,SD,,", "1,B,,", "0.1,B,3,", "0.1,,,120"])
@pytest.mark.parametrize("maturity", ["", "0", "-1.5"])
def test_a_loan_in_default_needs_no_maturity_or_coupon(saved, state, maturity):
    book = read_portfolio(saved("book.csv", f"{HEADER}b,1,0.5,{state},{maturity},,0.8\n"))
    assert book.numbers("maturity").tolist() == [3, 1 / 365]
    assert book.numbers("coupon").tolist() == [0.05, 0]
    assert "1 loan(s) with no time left to run count as due in a day: 'b'" in book.warnings[-1]


def test_a_loan_on_demand_has_a_maturity_of_zero(saved):
    book = read_portfolio(saved("book.csv", "obligor,ead,maturity\na,1,0\nb,1,2\n"))
    assert book.numbers("maturity").tolist() == [1 / 365, 2]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("b,1,0.5,0.1,B,1,0,,0.05,", "column 'maturity'.*only a loan in default"),
        ("b,1,0.5,0.1,B,,,-1,0.05,", "column 'maturity'.*only a loan in default"),
        ("b,1,0.5,0.1,B,2,30,2,,", "column 'coupon'.*only a loan in default"),
        ("b,1,,0.1,B,1,0,2,0.05,", "column 'lgd'.*missing"),
        ("b,1e300,0.5,0.1,B,1,0,2,0.05,", "column 'ead'.*at most"),
    ],
)
def test_a_performing_loan_needs_its_terms(saved, row, message):
    with pytest.raises(InputError, match=f"row 3, {message}"):
        read_portfolio(saved("book.csv", f"{HEADER}{row}\n"))


def test_a_secured_loan_without_lgd_is_read_but_not_simulated(saved):
    book = read_portfolio(saved("book.csv", f"{HEADER}b,1,,0.1,B,1,0,2,0.05,0.8\n"))
    with pytest.raises(InputError, match=r"row 3, column 'lgd'.*only valuation"):
        simulate(book)
    assert set(simulate(book, scenarios=2000, lgd=0.25).losses) == {0, 0.25, 0.5}


def test_a_correlation_file_may_be_a_shuffled_triangle_in_percent(saved):
    read = read_correlation(
        saved("c.csv", ";Steel;energy;retail\nenergy;;100;\nretail;;50;100\nsteel;100;30;40\n")
    )
    assert read.sectors == ("energy", "retail", "steel")
    assert read.matrix.tolist() == [[1, 0.5, 0.3], [0.5, 1, 0.4], [0.3, 0.4, 1]]


def test_curves_are_read_either_way_round(saved):
    wide = read_curves(saved("a.csv", "rating,6m,2Y\nA,0.03,0.04\nB,0.06,0.07\n"))
    tall = read_curves(saved("b.csv", "tenor,A,B,D\nyear 2,4%,7%,\n0.5,3%,6%,\n"))
    assert "empty column(s) 'D'" in tall.warnings[0]
    assert (
        (wide.ratings, wide.tenors.tolist()) == (tall.ratings, tall.tenors.tolist()) == (("A", "B"), [0.5, 2])
    )
    assert wide.rates == pytest.approx(tall.rates)
    with pytest.raises(InputError, match="fractions or percentages"):
        read_curves(saved("c.csv", "rating,1,2\nA,0.3,0.4\nB,0.6,0.9\n"))
    with pytest.raises(InputError, match="no curve for 'BB'"):
        wide.of(["A", "BB"])


def test_curves_can_be_chosen_by_a_renamed_column(saved):
    path = saved("c.csv", "Book,rating,1,2\nold,A,1%,2%\nnew,A,3%,4%\n")
    curves = read_curves(path, columns={"set": "Book"}, where={"set": "new"})
    assert curves.rates.tolist() == [[0.03, 0.04]]
