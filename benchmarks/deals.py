"""What 1,000 deals cost against a stored run of 10,000 obligors, beside one capital run of that book."""

import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import polars as pl
from harness import cpu_seconds, print_table
from portfolio_books import ten_thousand

import obligor
from obligor.cli import main as command
from obligor.lib.credit.book import Book

DEALS = 1000


def deals_for(book: Book, known: int) -> pl.DataFrame:
    """Like the book's own loans. The first `known` are for its obligors, and the rest for new ones."""
    rows = book.frame[np.random.default_rng(1).choice(len(book), DEALS, replace=False)]
    name = pl.when(pl.int_range(DEALS) < known).then("obligor").otherwise("new " + pl.col("obligor"))
    return rows.with_columns(name, margin=0.02)


def main() -> None:
    warnings.simplefilter("ignore", obligor.ObligorWarning)
    title, book, correlation = ten_thousand()
    with tempfile.TemporaryDirectory() as scratch:
        loans, sectors, run, deals = (str(Path(scratch, name)) for name in ("b.csv", "c.csv", "run", "d.csv"))
        book.frame.write_csv(loans)
        columns = dict(zip(correlation.sectors, correlation.matrix, strict=True))
        pl.DataFrame({"sector": correlation.sectors, **columns}).write_csv(sectors)
        with suppress(SystemExit):
            command(["capital", loans, "--correlation", sectors, "--out", run])
        base = cpu_seconds(lambda: obligor.capital(loans, correlation=sectors), 2)
        other = obligor.capital(loans, correlation=sectors, seed=2, contributions=False)
        rows = [["One capital run", f"{base:.2f}", "1", ""]]
        for known in (0, DEALS // 2, DEALS):
            deals_for(book, known).write_csv(deals)
            seconds = cpu_seconds(lambda: obligor.price(run, deals), 2)
            one, two = (obligor.price(each, deals).tables["deals"]["es"].to_numpy() for each in (run, other))
            moved = f"{np.abs(two / one - 1).max():.1%}"
            rows.append([f"{known:,} for known obligors", f"{seconds:.2f}", f"{seconds / base:.2f}", moved])
    header = ["", "CPU seconds", "Ratio", "Largest move of ES between two seeds"]
    print_table(f"{DEALS:,} deals against {title}, with the reading of files", header, rows)


if __name__ == "__main__":
    main()
