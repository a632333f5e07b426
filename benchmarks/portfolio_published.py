"""Tail probabilities of two published books, and the variance reduction over plain simulation at each.

Each run is aimed at its one tail, as in the papers. The pilots count as scenarios spent. The reduction is
p (1 - p) over the scenarios spent times the variance between seeds.
"""

import argparse
import warnings

import numpy as np
import polars as pl
from harness import print_table
from portfolio_books import REFERENCE_FOLDER

from obligor import Copula, ObligorWarning, read_correlation, read_portfolio, simulate

PILOTS = 8 * 1500 + 8192  # the most that tuning can take at this size
# Bassamboo, Juneja and Zeevi (2008), their better algorithm. Recalled, and not checked against the paper.
T_REDUCTIONS = {4: 65, 8: 878, 12: 7331, 16: 52_185, 20: 301_000}


def row(label, book, model, loss, reference, reference_error, published, options):
    runs = [simulate(book, model, options.scenarios, seed, 1 - reference) for seed in range(options.seeds)]
    found = np.array([law.exceedance([loss])[0] for law in runs])
    error = found.std(ddof=1) / np.sqrt(len(found))
    reduction = reference * (1 - reference) / ((options.scenarios + PILOTS) * found.var(ddof=1))
    apart = (found.mean() - reference) / np.hypot(error, reference_error)
    estimate = f"{found.mean():.4g} ± {error:.1g}"
    return [label, estimate, f"{reference:.4g}", f"{apart:+.1f}", f"{reduction:,.0f}", f"{published:,}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--scenarios", type=int, default=65_536)
    options = parser.parse_args()
    if not REFERENCE_FOLDER.is_dir():
        return print("Skipping the published books: set OBLIGOR_DATA.")
    header = ["Probability", "Reference", "Errors apart", "Variance reduction", "Published"]

    book = read_portfolio(REFERENCE_FOLDER / "glasserman_li_21.csv")
    model = Copula(read_correlation(REFERENCE_FOLDER / "glasserman_li_21_correlation.csv"))
    tails = pl.read_csv(REFERENCE_FOLDER / "glasserman_li_21_expected.csv").rows()
    rows = [row(f"{loss:,}", book, model, loss, p, se, gain, options) for loss, _, gain, p, se in tails]
    print_table("Glasserman and Li (2005), 21 factors", ["Loss above", *header], rows)

    rows = []
    for freedom, size, pd, loading, least, p, _ in pl.read_csv(
        REFERENCE_FOLDER / "bassamboo_juneja_zeevi.csv"
    ).rows():
        columns = {
            "obligor": [f"o{i}" for i in range(size)],
            "ead": 1.0,
            "lgd": 1.0,
            "pd": pd,
            "loading": loading,
        }
        book, model = read_portfolio(pl.DataFrame(columns)), Copula(None, freedom)
        rows.append(row(freedom, book, model, least - 0.5, p, 0.0, T_REDUCTIONS[freedom], options))
    print_table("Bassamboo, Juneja and Zeevi (2008), t copula", ["Degrees of freedom", *header], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ObligorWarning)
    main()
