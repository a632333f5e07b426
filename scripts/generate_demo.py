"""Write the generated default history and loan book under data/demo. No real firm is in them."""

from pathlib import Path

import numpy as np
import polars as pl

FOLDER = Path(__file__).resolve().parents[1] / "data" / "demo"
RATINGS = ["A", "BBB", "BB", "B", "CCC"]
SECTORS = ["energy", "finance", "industry", "retail", "technology"]


def default_history(rng: np.random.Generator) -> pl.DataFrame:
    """Fifty years from the Poisson model with one AR(1) factor."""
    years = np.arange(1976, 2026)
    rates = np.array([0.0006, 0.002, 0.008, 0.035, 0.15])
    loadings = np.array([0.65, 0.6, 0.55, 0.5, 0.35])
    autocorrelation, cycle = 0.7, [rng.standard_normal()]
    for _ in years[1:]:
        cycle.append(autocorrelation * cycle[-1] + np.sqrt(1 - autocorrelation**2) * rng.standard_normal())
    obligors = rng.poisson(np.outer(np.linspace(0.8, 1.2, len(years)), [1100, 1000, 650, 600, 90]))
    defaults = rng.poisson(obligors * rates * np.exp(np.outer(cycle, loadings)))
    return pl.DataFrame(
        {
            "year": np.repeat(years, len(RATINGS)),
            "rating": RATINGS * len(years),
            "obligors": obligors.ravel(),
            "defaults": defaults.ravel(),
        }
    )


def loan_book(rng: np.random.Generator, size: int = 1000) -> pl.DataFrame:
    grade = rng.choice(len(RATINGS), size, p=[0.22, 0.34, 0.26, 0.15, 0.03])
    at_origination = np.clip(grade - rng.choice([-1, 0, 1, 2], size, p=[0.06, 0.8, 0.11, 0.03]), 0, 4)
    return pl.DataFrame(
        {
            "obligor": [f"generated-{number:04d}" for number in range(1, size + 1)],
            "ead": (np.exp(rng.normal(14.4 - 0.2 * grade, 1.1)).round(-3)).astype(int),
            "lgd": rng.choice([0.25, 0.45, 0.6], size, p=[0.3, 0.5, 0.2]),
            "rating": np.array(RATINGS)[grade],
            "sector": rng.choice(SECTORS, size),
            "maturity": rng.integers(1, 11, size),
            "coupon": (np.array([0.04, 0.045, 0.06, 0.08, 0.13])[grade] + rng.normal(0, 0.003, size)).round(
                4
            ),
            "ltv": rng.uniform(0.6, 1.5, size).round(2),
            "schedule": rng.choice(["bullet", "linear", "annuity"], size, p=[0.6, 0.2, 0.2]),
            "origination_rating": np.array(RATINGS)[at_origination],
        }
    )


if __name__ == "__main__":
    default_history(np.random.default_rng(1)).write_csv(FOLDER / "defaults.csv")
    loan_book(np.random.default_rng(2)).write_csv(FOLDER / "portfolio.csv")
