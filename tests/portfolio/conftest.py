"""Generated books, and small models whose answers are known."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr, ndtri

from obligor.lib.credit.book import Book
from obligor.lib.credit.correlation import SectorCorrelation
from obligor.lib.credit.curves import Curves
from obligor.lib.credit.lgd import LgdLaw
from obligor.lib.credit.matrices import TransitionMatrix

GRADES = ("A", "BB", "B")
MATRIX = np.array([[0.90, 0.07, 0.025, 0.005], [0.06, 0.82, 0.10, 0.02], [0.01, 0.11, 0.80, 0.08]])


@dataclass(frozen=True)
class RatingModel:
    """CreditMetrics on one factor, offered as a fitted model. A high factor is bad."""

    loading: float = 0.4
    unit: str = "year"
    segments = GRADES
    factor_names = ("cycle",)

    def conditional_matrix(self, normals):
        worse = np.cumsum(MATRIX[:, :0:-1], axis=1)[:, ::-1]
        tails = ndtr((ndtri(worse) + self.loading * normals[:, :, None]) / np.sqrt(1 - self.loading**2))
        return -np.diff(tails, prepend=1.0, append=0.0)

    def conditional_pd(self, normals):
        return self.conditional_matrix(normals)[..., -1]


@dataclass(frozen=True)
class Counts:
    """Poisson counts with log-normal means of 3 and 7."""

    has_cohorts: bool = False
    unit: str = "quarter"
    segments = ("energy", "retail")
    cohorts = np.array([500.0, 500.0])
    factor_names = ("cycle",)

    def conditional_counts(self, normals):
        return np.exp(0.5 * normals - 0.125) * [3.0, 7.0]

    def conditional_pd(self, normals):
        return -np.expm1(-self.conditional_counts(normals) / 500)


@pytest.fixture
def make_book():
    """`make_book(size, pd=..., ...)`. A single value fills its column; names, ead and lgd have defaults."""

    def make(size, **columns):
        columns = {"obligor": [f"o{i}" for i in range(size)], "ead": 1.0, "lgd": 1.0} | columns
        filled = {name: np.resize(value, size) for name, value in columns.items() if value is not None}
        return Book(pl.DataFrame(filled))

    return make


@pytest.fixture
def mixed_book(make_book):
    """300 obligors of unequal size in three sectors and three grades."""
    rng = np.random.default_rng(0)
    grade = rng.integers(3, size=300)
    return make_book(
        300,
        ead=np.round(rng.lognormal(3, 1, 300), 2),
        lgd=rng.choice([0.3, 0.45, 0.7], 300),
        pd=MATRIX[grade, -1] * rng.uniform(0.5, 1.5, 300),
        rating=np.array(GRADES)[grade],
        sector=rng.choice(["energy", "retail", "steel"], 300),
        loading=rng.uniform(0.3, 0.55, 300),
        maturity=rng.uniform(0.5, 6, 300),
        coupon=0.05,
    )


@pytest.fixture
def correlation():
    matrix = np.array([[1, 0.5, 0.3], [0.5, 1, 0.4], [0.3, 0.4, 1]])
    return SectorCorrelation(("energy", "retail", "steel"), matrix)


@pytest.fixture
def matrix():
    return TransitionMatrix(GRADES, MATRIX)


@pytest.fixture
def curves():
    return Curves(GRADES, np.array([1.0, 5.0]), np.array([[0.03, 0.04], [0.05, 0.065], [0.09, 0.10]]))


@pytest.fixture
def rating_model():
    return RatingModel


@pytest.fixture
def count_model():
    return Counts


@pytest.fixture
def linked_law():
    """LGD is 0.2 or 0.8, and mostly 0.8 in the worst fifth of scenarios."""
    return LgdLaw(np.array([0.2, 0.8]), np.array([[0.75, 0.25], [0.1, 0.9]]), np.array([0.8, 0.2]))


@pytest.fixture
def saved(tmp_path):
    """Write a frame, a book or text to a file, and return its path."""

    def save(name, content):
        content = getattr(content, "frame", content)
        (tmp_path / name).write_text(content if isinstance(content, str) else content.write_csv())
        return tmp_path / name

    return save
