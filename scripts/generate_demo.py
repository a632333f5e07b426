"""Write the generated default history and loan book under data/demo. No real firm is in them."""

from pathlib import Path

import numpy as np
import polars as pl

from obligor.lib.migration.generate import DEMO_YEARS, demo_world

FOLDER = Path(__file__).resolve().parents[1] / "data" / "demo"
RATINGS = ["A", "BBB", "BB", "B", "CCC"]
SECTORS = ["energy", "finance", "industry", "retail", "technology"]
FX = {"EUR": 1.0, "USD": 0.92, "GBP": 1.17, "JPY": 0.0061}


def default_history(rng: np.random.Generator) -> pl.DataFrame:
    """Fifty years of the cycle that also moves the demo's ratings."""
    years, (model, cycle) = np.array(DEMO_YEARS), demo_world()
    rates = model.matrices(cycle)[:, [model.grades.index(name) for name in RATINGS], -1]
    obligors = rng.poisson(np.outer(np.linspace(0.8, 1.2, len(years)), [1100, 1000, 650, 600, 90]))
    defaults = rng.binomial(obligors, rates)
    return pl.DataFrame(
        {
            "year": np.repeat(years, len(RATINGS)),
            "rating": RATINGS * len(years),
            "obligors": obligors.ravel(),
            "defaults": defaults.ravel(),
        }
    )


def economy(rng: np.random.Generator, history: pl.DataFrame) -> pl.DataFrame:
    """Unemployment and growth that go with the history's default rates, and begin a year before them."""
    defaults, obligors = (
        history[name].to_numpy().reshape(-1, len(RATINGS)) for name in ("defaults", "obligors")
    )
    rates = np.log(defaults.sum(axis=1) / obligors.sum(axis=1))
    cycle = np.append(0.0, (rates - rates.mean()) / rates.std())
    unemployment, growth = np.array([[6.0], [2.0]]) + np.array([[1.2], [-1.4]]) * (
        cycle + rng.normal(0, 0.6, (2, len(cycle)))
    )
    return pl.DataFrame(
        {"year": np.arange(1975, 2026), "unemployment": unemployment.round(1), "gdp_growth": growth.round(1)}
    )


def scenarios() -> pl.DataFrame:
    return pl.DataFrame(
        {
            "scenario": ["baseline"] * 3 + ["recession"] * 3,
            "year": [1, 2, 3] * 2,
            "unemployment": [6.0, 6.0, 6.0, 8.5, 9.5, 8.5],
            "gdp_growth": [2.0, 2.0, 2.0, -2.5, -1.0, 1.5],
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


def bank_book(rng: np.random.Generator, loans: pl.DataFrame) -> pl.DataFrame:
    """The loan book as a bank holds it: in four currencies, with groups, guarantors, defaults and pools."""
    book = pl.concat([loans, loans.sample(150, seed=3).with_columns(pl.col("ead") // 4000 * 1000)])
    size, number = len(book), book["obligor"].str.slice(-4).cast(int).to_numpy()
    is_bank, is_small = (book["sector"] == "finance").to_numpy(), number % 4 == 0
    currency = rng.choice(len(FX), size, p=[0.6, 0.25, 0.1, 0.05])
    amount = book["ead"].to_numpy() / np.array([*FX.values()])[currency]
    undrawn = amount * rng.choice([0, 0.25, 0.8], size, p=[0.5, 0.3, 0.2])
    drawn = (amount - 0.4 * undrawn).round(-3)
    guarantors = loans.filter(rating="A")["obligor"].head(6)
    guaranteed = book["rating"].is_in(["BB", "B"]).to_numpy() & (rng.random(size) < 0.08)
    firms = book.drop("ead").with_columns(
        rating=pl.when(pl.Series(number % 167 == 0)).then(pl.lit("D")).otherwise("rating"),
        days_past_due=np.where(number % 167 == 0, 150, 0),
        currency=np.array([*FX])[currency],
        drawn=drawn.astype(int),
        undrawn=undrawn.round(-3).astype(int),
        ccf=rng.choice([0.1, 0.4, 0.75], size, p=[0.2, 0.6, 0.2]),
        asset_class=np.select([is_bank, is_small], ["bank", "sme"], "corporate"),
        business_line=np.select([is_bank, is_small], ["Institutions", "Small business"], "Corporate"),
        turnover=pl.when(pl.Series(is_small & ~is_bank)).then(pl.Series(5 + number % 43)),
        group=pl.when(pl.Series(number <= 120)).then(
            pl.Series([f"group-{(n + 3) // 4:02d}" for n in number])
        ),
        guarantor=pl.when(pl.Series(guaranteed)).then(guarantors[rng.integers(6, size=size)]),
        guaranteed=pl.when(pl.Series(guaranteed)).then(pl.Series((0.8 * drawn).astype(int))),
    )
    pools = pl.DataFrame(
        [
            ("generated-mortgages-prime", "mortgage", "BBB", 2400, 360_000_000, 0, 0.12, 0.7, 10, 0.04),
            ("generated-mortgages-other", "mortgage", "BB", 800, 100_000_000, 0, 0.18, 0.9, 10, 0.055),
            ("generated-cards", "qrre", "B", 20_000, 40_000_000, 60_000_000, 0.75, None, 1, 0.16),
            ("generated-car-loans", "other-retail", "BB", 5000, 70_000_000, 0, 0.4, None, 4, 0.07),
        ],
        schema=[
            "obligor",
            "asset_class",
            "rating",
            "accounts",
            "drawn",
            "undrawn",
            "lgd",
            "ltv",
            "maturity",
            "coupon",
        ],
        orient="row",
    ).with_columns(
        origination_rating="rating",
        ccf=0.4,
        days_past_due=0,
        currency=pl.lit("EUR"),
        sector=pl.lit("retail"),
        business_line=pl.lit("Retail"),
        schedule=pl.lit("annuity"),
    )
    book = pl.concat([firms, pools], how="diagonal_relaxed")
    return book.insert_column(0, pl.Series("facility", [f"F{row:05d}" for row in range(1, len(book) + 1)]))


if __name__ == "__main__":
    history = default_history(np.random.default_rng(1))
    history.write_csv(FOLDER / "defaults.csv")
    economy(np.random.default_rng(4), history).write_csv(FOLDER / "economy.csv")
    scenarios().write_csv(FOLDER / "scenarios.csv")
    loans = loan_book(np.random.default_rng(2))
    loans.write_csv(FOLDER / "portfolio.csv")
    bank_book(np.random.default_rng(3), loans).write_csv(FOLDER / "facilities.csv")
    pl.DataFrame({"currency": [*FX], "rate": [*FX.values()]}).write_csv(FOLDER / "fx.csv")
