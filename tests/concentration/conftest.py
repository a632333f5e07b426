import csv

import numpy as np
import polars as pl
import pytest

from obligor.lib.concentration.loans import names_of
from obligor.lib.concentration.neural.sampler import paper_book
from obligor.lib.concentration.transitions import sovereign_matrix
from obligor.lib.credit.book import Book
from obligor.lib.credit.book_file import read_portfolio
from obligor.schemas.settings.concentration import LossModel


@pytest.fixture
def generated():
    """The names of a book from the paper's sampler."""

    def make(size, seed=0, **model):
        return names_of(paper_book(np.random.default_rng(seed), size), sovereign_matrix(), LossModel(**model))

    return make


@pytest.fixture
def book():
    """A portfolio from columns. The obligors are numbered unless they are given."""

    def make(ead, **columns):
        numbered = [f"name {i}" for i in range(len(ead))]
        return Book(pl.DataFrame({"obligor": numbered, "ead": np.array(ead, dtype=float)} | columns))

    return make


@pytest.fixture
def book_file(tmp_path):
    path = tmp_path / "book.csv"
    path.write_text(
        "borrower,exposure,rating\nAvalon,400,BB\nBrigadoon,250,B\nCockaigne,150,CCC\n"
        "Dinotopia,120,BBB\nErewhon,80,B+\nFreedonia,60,BB-\n"
    )
    return path


@pytest.fixture(scope="session")
def banks(shared_data):
    """Each row of the reference answers, with its bank's book."""
    folder = shared_data / "development_banks"
    rows = csv.DictReader((folder / "expected.csv").read_text().splitlines())
    return [(row, read_portfolio(folder / f"{row['bank']}.csv")) for row in rows]
