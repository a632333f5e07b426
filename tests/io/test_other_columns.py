"""Where every column is a series, those that number or choose the rows are not."""

import pytest

from obligor.lib.backtest.forecasts import read_forecasts
from obligor.lib.credit.correlation import read_correlation
from obligor.lib.credit.covariates import read_covariates
from obligor.lib.credit.default_counts import read_default_counts


@pytest.mark.parametrize(
    ("content", "where"),
    [
        (",year,a\n0,2020,3\n1,2021,4\n", {}),
        ("Unnamed: 0,year,a\n0,2020,3\n1,2021,4\n", {}),
        ("run,year,a\n1,2020,3\n1,2021,4\n2,2020,9\n", {"run": "1"}),
        ("agency,year,a\nx,2020,3\nx,2021,4\ny,2020,9\n", {"agency": "x"}),
    ],
)
def test_wide_counts_and_covariates(tmp_path, content, where):
    (path := tmp_path / "t.csv").write_text(content)
    history, covariates = read_default_counts(path, where=where), read_covariates(path, where=where)
    assert history.segments == covariates.names == ("a",)
    assert history.defaults.tolist() == covariates.values.tolist() == [[3], [4]]


def test_one_correlation_matrix_of_several(tmp_path):
    (path := tmp_path / "t.csv").write_text("set,name,x,y\nq,x,1,0.5\nq,y,0.5,1\nr,x,1,0\nr,y,0,1\n")
    assert read_correlation(path, where={"set": "q"}).matrix.tolist() == [[1, 0.5], [0.5, 1]]


def test_percent_applies_to_a_column_of_plain_numbers_too(tmp_path):
    (path := tmp_path / "t.csv").write_text("period,loss,var\n1,0.01,2.5\n")
    assert read_forecasts(path, percent=("var",)).frame.row(0) == (1, 0.01, 0.025)
