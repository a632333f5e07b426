"""What currencies, Basel III, pools, groups and guarantees add to the cost of a capital run.

Each bank's book of 20,000 facilities stands beside a plain book with as many expected defaults, and so with
more rows where the bank's has pools. A run is `obligor.capital` on a frame, with reading and contributions.
"""

import warnings

import numpy as np
import polars as pl
from harness import cpu_seconds, print_table
from portfolio_books import SECTORS, generated_book

import obligor

FACILITIES, SCENARIOS = 20_000, 50_000
FX = pl.DataFrame({"currency": ["EUR", "USD", "GBP", "JPY"], "rate": [1.0, 0.92, 1.17, 0.0061]})


def bank_book(pools: int, accounts: int) -> pl.DataFrame:
    """Two facilities to a firm. A fifth of firms are in groups of four, and 5% of facilities guaranteed."""
    rng, firms = np.random.default_rng(1), generated_book(FACILITIES)[0].frame
    rows = np.arange(FACILITIES)
    firm, is_pool = np.where(rows < pools, rows, pools + (rows - pools) // 2), rows < pools
    currency = rng.choice(4, FACILITIES, p=[0.6, 0.25, 0.1, 0.05])
    drawn = np.where(is_pool, 2e4 * accounts, firms["ead"]) / FX["rate"].to_numpy()[currency]
    guaranteed = (rng.random(FACILITIES) < 0.05) & ~is_pool
    classes = np.where(is_pool, rng.choice(["mortgage", "qrre", "other-retail"], FACILITIES), "corporate")
    return (
        firms[firm]
        .select("obligor", "lgd", "pd", "sector")
        .with_columns(
            facility=pl.Series(rows).cast(pl.String),
            currency=FX["currency"][currency],
            drawn=drawn.round(),
            undrawn=(drawn * rng.uniform(0, 0.5, FACILITIES)).round(),
            ccf=0.4,
            maturity=rng.uniform(0.5, 8, FACILITIES),
            asset_class=classes,
            turnover=rng.lognormal(4, 1, FACILITIES)[firm],
            accounts=np.where(is_pool, accounts, 1),
            group=pl.Series([f"G{i // 20}" if i % 20 < 4 and i >= pools else None for i in firm]),
            guarantor=pl.Series([str(pools + i % 200) if g else None for i, g in enumerate(guaranteed)]),
            guaranteed=(drawn * guaranteed * 0.8).round(),
        )
    )


def plain_book(defaults: float) -> pl.DataFrame:
    frame = generated_book(int(150 * defaults))[0].frame.drop("loading")
    return frame.head(int(np.searchsorted(frame["pd"].to_numpy().cumsum(), defaults)))


def main() -> None:
    warnings.simplefilter("ignore", obligor.ObligorWarning)
    correlation, rows = generated_book(len(SECTORS))[1], []
    features = {"fx": FX, "rules": "basel3", "group_correlation": 0.5}

    def seconds(frame: pl.DataFrame, **settings: object) -> float:
        return cpu_seconds(
            lambda: obligor.capital(frame, correlation=correlation, scenarios=SCENARIOS, **settings), 2
        )

    for pools, accounts in ((40, 2000), (40, 2_000_000), (0, 1)):
        book = bank_book(pools, accounts)
        names = book.unique("obligor", maintain_order=True)
        defaults = float(names["pd"].to_numpy() @ names["accounts"].to_numpy())
        ours = seconds(book, **features)
        row = [f"{pools} of {accounts:,}" if pools else "none", f"{defaults:,.0f}", f"{ours:.2f}"]
        if defaults < 5000:
            plain = plain_book(defaults)
            theirs = seconds(plain)
            row += [f"{len(plain):,}", f"{theirs:.2f}", f"{ours / theirs:.2f}"]
        rows.append(row + [""] * (6 - len(row)))
    header = ["Pools", "Expected defaults", "CPU s", "Plain book's rows", "Its CPU s", "Ratio"]
    print_table(f"{FACILITIES:,} facilities, {SCENARIOS:,} scenarios", header, rows)


if __name__ == "__main__":
    main()
