"""The books of the portfolio benchmarks."""

import numpy as np
import polars as pl
from harness import SHARED_DATA

from obligor.lib.credit.book import Book
from obligor.lib.credit.book_file import read_portfolio
from obligor.lib.credit.correlation import SectorCorrelation, read_correlation

REFERENCE_FOLDER = SHARED_DATA / "portfolios"
SECTORS = ("S1", "S2", "S3", "S4", "S5")


def generated_book(obligors: int) -> tuple[Book, SectorCorrelation]:
    """Five correlated sectors, log-normal exposures and a mean PD of 1%."""
    rng = np.random.default_rng(0)
    sector = rng.integers(5, size=obligors)
    frame = pl.DataFrame(
        {
            "obligor": pl.int_range(obligors, eager=True).cast(pl.String),
            "ead": np.round(rng.lognormal(np.log(1e6), 1.2, obligors), -3),
            "lgd": rng.choice([0.25, 0.45, 0.6], obligors),
            "pd": rng.lognormal(np.log(0.005), 1.2, obligors).clip(0.0003, 0.1).round(6),
            "sector": pl.Series(SECTORS)[sector],
            "loading": 0.35 + 0.05 * sector,
        }
    )
    return Book(frame), SectorCorrelation(SECTORS, 0.45 + 0.55 * np.eye(5))


def ten_thousand() -> tuple[str, Book, SectorCorrelation]:
    """The reference book where it is at hand, or else a generated one of the same kind."""
    if not REFERENCE_FOLDER.is_dir():
        return "a generated book of 10,000", *generated_book(10_000)
    correlation = read_correlation(REFERENCE_FOLDER / "gaussian_10k_correlation.csv")
    return "gaussian_10k", read_portfolio(REFERENCE_FOLDER / "gaussian_10k.csv"), correlation


def own_weights_book(obligors: int, factors: int = 50) -> tuple[Book, SectorCorrelation]:
    """Every obligor has weights of its own on all the factors, most of them on a few."""
    names = tuple(f"f{factor}" for factor in range(factors))
    weights = np.random.default_rng(1).dirichlet(np.full(factors, 0.1), obligors)
    frame = generated_book(obligors)[0].frame.drop("sector")
    frame = frame.with_columns(**{f"w_{name}": column for name, column in zip(names, weights.T, strict=True)})
    return Book(frame), SectorCorrelation(names, 0.4 + 0.6 * np.eye(factors))


def lumpy_book(obligors: int = 500) -> Book:
    """One factor and whole amounts. The five largest names hold a third of the exposure."""
    rng = np.random.default_rng(2)
    ead = np.ceil(rng.lognormal(1.5, 1.3, obligors))
    pd = rng.lognormal(np.log(0.008), 1.0, obligors).clip(0.0003, 0.1)
    ead[:5], pd[:5] = [900, 700, 500, 350, 250], [0.0003, 0.001, 0.004, 0.0006, 0.015]
    names = pl.int_range(obligors, eager=True).cast(pl.String)
    columns = {"ead": ead, "lgd": 1.0, "pd": pd, "loading": rng.uniform(0.3, 0.5, obligors)}
    return Book(pl.DataFrame({"obligor": names, **columns}))
