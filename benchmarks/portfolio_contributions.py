"""The noise, bias and cost of risk contributions, by conditional expectation and by counting defaults.

Times are CPU times of whole runs, set-up included. `--large` runs large books, each in a fresh process.
"""

import argparse
import multiprocessing
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import polars as pl
from harness import cpu_seconds, peak_gigabytes, print_table
from portfolio_books import generated_book, lumpy_book, own_weights_book, ten_thousand
from scipy.special import ndtr, ndtri
from threadpoolctl import threadpool_limits

from obligor import Copula, ObligorWarning, capital, simulate

LEVEL = 0.999


def by_name(result):
    return result.contributions["obligor"].sort(pl.col("obligor").cast(pl.Int64))


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.asarray(values)))))


def noise(seeds, thread):
    name, book, correlation = ten_thousand()
    model, rows = Copula(correlation), []
    capital(book, model, scenarios=5000)
    plain = cpu_seconds(lambda: simulate(book, model, 200_000, plain=True, executor=thread))
    for label, conditional, count in (("conditional", True, seeds), ("counted", False, 3)):
        results, seconds = [], []
        for seed in range(count):
            start = time.process_time()
            results.append(capital(book, model, conditional=conditional, seed=seed, executor=thread))
            seconds.append(time.process_time() - start)
        tables, cells = [*map(by_name, results)], []
        for measure in ("es", "var"):
            values, errors = (np.array([table[measure + end] for table in tables]) for end in ("", "_se"))
            mean = np.maximum(values.mean(axis=0), 1e-300)
            cells.append(f"{rms(values.std(axis=0, ddof=1) / mean):.2%} ({rms(errors / mean):.2%})")
        var, errors = np.array([(r.distribution.var(LEVEL), r.distribution.var_se(LEVEL)) for r in results]).T
        cells.append(f"{var.std(ddof=1) / var.mean():.3%} ({rms(errors) / var.mean():.3%})")
        rows.append([label, count, *cells, f"{min(seconds):.2f}", f"{min(seconds) / plain:.1f}"])
    header = ["Method", "Seeds", "A name's ES", "A name's VaR", "VaR 99.9%", "Seconds", "Times a plain run"]
    print_table(
        f"{name}: RMS noise over seeds (and as reported). A plain run takes {plain:.2f} s", header, rows
    )


def convolved(book, top=3000):
    """Exact ES contributions of whole amounts on one factor. Losses from `top` on count as one."""
    amounts, loading = book.numbers("ead").astype(int), book.numbers("loading")
    nodes = np.linspace(-6, 8, 141)
    weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
    pds = ndtr((ndtri(book.numbers("pd")) + np.outer(nodes, loading)) / np.sqrt(1 - loading**2))

    def laws(pd):
        """Of the loss below `top` of the first so many names."""
        found = np.zeros((len(pd) + 1, top))
        found[0, 0] = 1
        for i, (p, amount) in enumerate(zip(pd, amounts, strict=True)):
            found[i + 1] = (1 - p) * found[i]
            found[i + 1, amount:] += p * found[i, :-amount]
        return found

    reached = np.cumsum(weights @ [laws(pd)[-1].copy() for pd in pds])
    var = int(np.searchsorted(reached, LEVEL))
    totals = np.zeros(len(amounts))
    for weight, pd in zip(weights, pds, strict=True):
        # The chance of ending outside the tail from each loss so far, with the later names still to come.
        outside, before = (np.arange(top) < var).astype(float), laws(pd)
        outside[var] = (LEVEL - reached[var - 1]) / (reached[var] - reached[var - 1])
        for i in reversed(range(len(amounts))):
            after_default = np.append(outside[amounts[i] :], np.zeros(amounts[i]))
            totals[i] += weight * pd[i] * amounts[i] * (1 - before[i] @ after_default)
            outside += pd[i] * (after_default - outside)
    return totals / (1 - LEVEL)


def lumpy(seeds, thread):
    book = lumpy_book()
    exact, rows = convolved(book), []
    matter = exact > 0.001 * exact.sum()
    for label, conditional in (("conditional", True), ("counted", False)):
        results = [
            capital(book, conditional=conditional, seed=seed, executor=thread) for seed in range(seeds)
        ]
        values, errors = (np.array([by_name(r)[column] for r in results]) for column in ("es", "es_se"))
        off, covered = np.abs(values / exact - 1), np.abs(values - exact) <= 1.96 * errors + 1e-9 * exact
        figures = [off[:, matter].max(), off[:, :5].max(), rms(off[:, matter])]
        figures.append(rms([r.distribution.es(LEVEL) / exact.sum() - 1 for r in results]))
        coverage = [f"{covered[:, chosen].mean():.0%}" for chosen in (matter, slice(5))]
        rows.append([label, *(f"{figure:.2%}" for figure in figures), *coverage])
    header = [
        "Method",
        "Worst error",
        "of the largest five",
        "RMS",
        "RMS of ES itself",
        "Coverage",
        "of the five",
    ]
    print_table(
        f"A lumpy book against convolution: {matter.sum()} names above 0.1% of ES, {seeds} seeds",
        header,
        rows,
    )


def large_run(kind, options):
    warnings.simplefilter("ignore", ObligorWarning)
    make, size = (generated_book, 1_000_000) if kind == "million" else (own_weights_book, 100_000)
    with threadpool_limits(1), ThreadPoolExecutor(1) as thread:
        small, correlation = make(3000)
        capital(small, Copula(correlation), scenarios=2000)  # loads the compiled code
        book, correlation = make(size)
        start = time.process_time()
        result = capital(book, Copula(correlation), executor=thread, **options)
        seconds = time.process_time() - start
    law, table = result.distribution, result.contributions["obligor"].filter(pl.col("es") > 0)
    errors = (
        f"{law.var(LEVEL) / 1e6:,.0f} ± {law.var_se(LEVEL) / 1e6:.0f}",
        f"{rms(table['es_se'] / table['es']):.2%}",
    )
    return seconds, [f"{len(law):,}", f"{seconds:.1f}", f"{peak_gigabytes():.2f}", *errors]


def large():
    """Counting runs on a tenth and a hundredth of the scenarios, and its time is extended in a line."""
    cases = {
        "a million, counted": ("million", {"conditional": False, "scenarios": 20_000}),
        "a million, counted, shorter": ("million", {"conditional": False, "scenarios": 2000}),
        "a million, conditional": ("million", {}),
        "100,000 on 50 factors, conditional": ("weights", {}),
    }
    found = []
    for label, case in cases.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            found.append(fresh.submit(large_run, *case).result())
            print(label, *found[-1][1], file=sys.stderr)
    whole = found[0][0] + 10 * (found[0][0] - found[1][0])
    rows = [
        [label, *cells, f"{seconds / whole:.3f}"]
        for label, (seconds, cells) in zip(cases, found, strict=True)
    ]
    header = [
        "Book",
        "Scenarios",
        "Seconds",
        "Peak GB",
        "VaR 99.9%, m",
        "A name's ES error",
        "Share of that time",
    ]
    print_table(
        f"Large books. Counting a million over 200,000 scenarios would take {whole:.0f} s", header, rows
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ObligorWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--large", action="store_true", help="run the large books instead")
    options = parser.parse_args()
    if options.large:
        large()
    else:
        with threadpool_limits(1), ThreadPoolExecutor(1) as one:
            noise(options.seeds, one)
            lumpy(options.seeds, one)
