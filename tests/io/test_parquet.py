"""Parquet's own types."""

from datetime import date, datetime, timedelta
from decimal import Decimal

import polars as pl
import pytest

from obligor.lib.credit.book_file import read_portfolio
from obligor.lib.credit.correlation import read_correlation
from obligor.lib.errors import InputError
from obligor.lib.io import parquet
from obligor.lib.io.settings import source_of
from obligor.lib.io.table import read_table
from obligor.schemas.tables.points import PointsSchema


@pytest.fixture
def saved(tmp_path):
    def save(**columns):
        pl.DataFrame(columns).write_parquet(tmp_path / "t.parquet")
        return tmp_path / "t.parquet"

    return save


def test_each_type_keeps_its_value(saved):
    path = saved(
        id=[b"007", b"NA"],
        ead=[Decimal("1.000"), Decimal("2.125")],
        lgd=[1.234567890123e-11, 0.1 + 0.125],
        pd=pl.Series([0.011, 1e-7], dtype=pl.Float32),
        rating=pl.Series(["A", "B"], dtype=pl.Categorical),
        stage=[Decimal("1.000"), Decimal("2.000")],
        secured=[True, False],
        late=[timedelta(3), None],
        notes=[[1], []],
    )
    book = read_portfolio(path)
    assert book.frame.rows() == [
        ("007", 1.0, 1.234567890123e-11, 0.011, "A", 1, "true"),
        ("NA", 2.125, 0.1 + 0.125, 1e-7, "B", 2, "false"),
    ]
    assert "Left out 'late', 'notes'" in book.warnings[0]


def test_a_time_with_a_zone_has_the_date_of_that_zone(saved):
    time = pl.Series([datetime(2020, 1, 1)]).dt.replace_time_zone("Australia/Hobart")
    source = source_of(saved(time=time, lat=[1.0], lon=[2.0]), where={"time": "2020-01-01"})
    assert read_table(source, PointsSchema).frame.row(0) == (date(2020, 1, 1), 1.0, 2.0)


@pytest.mark.parametrize("options", [{}, {"decimal": "comma"}])
def test_numbers_held_as_text_are_read_as_in_a_text_file(saved, options):
    book = read_portfolio(saved(id=["a"], ead=["1.234"], lgd=["0,4"], maturity=[1.125]), **options)
    assert book.frame.row(0) == ("a", 1234.0, 0.4, 1.125)


def test_nan_is_not_a_name(saved):
    with pytest.raises(InputError, match="obligor is missing"):
        read_portfolio(saved(id=[1.0, float("nan")], ead=[1, 2]))


def test_the_index_of_pandas_labels_a_matrix(saved):
    read = read_correlation(saved(x=[1.0, 0.5], y=[0.5, 1.0], __index_level_0__=["x", "y"]))
    assert (read.sectors, read.matrix.tolist()) == (("x", "y"), [[1, 0.5], [0.5, 1]])


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical])
def test_repeated_text_counts_at_its_full_size(saved, monkeypatch, dtype):
    monkeypatch.setattr(parquet, "MAX_BYTES", 99_999)
    with pytest.raises(InputError, match="99,999 bytes once unzipped"):
        read_portfolio(saved(id=pl.Series(["x" * 100] * 1000, dtype=dtype), ead=[1] * 1000))
