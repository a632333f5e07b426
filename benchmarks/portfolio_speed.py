"""The engine's speed against two ways in NumPy and creditriskengine, and its scaling with cores and size.

Times on one core are CPU times. The largest books are in portfolio_contributions.py.
"""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import polars as pl
from harness import cpu_seconds, print_table, wall_seconds
from portfolio_books import generated_book, ten_thousand
from scipy.special import ndtr, ndtri
from threadpoolctl import threadpool_limits

from obligor import ObligorWarning, risk_contributions, simulate
from obligor.lib.credit.book import Book
from obligor.lib.credit.curves import Curves
from obligor.lib.credit.distribution import LossDistribution
from obligor.lib.credit.lgd import BetaLgd
from obligor.lib.credit.matrices import TransitionMatrix
from obligor.lib.numerics.chunks import core_count
from obligor.lib.portfolio.models.copula import Copula
from obligor.lib.portfolio.specification import Specification

THINNED = "NumPy, thinned"
BASELINE_SCENARIOS, BASELINE_CHUNK = 3000, 25  # the chunk at which NumPy is fastest: it stays in the cache


def numpy_assets(book, correlation, scenarios):
    """Chunks of asset values over their own noise's size, in float32 and in place."""
    rng, loading = np.random.default_rng(1), book.numbers("loading")
    exposures = correlation.root()[book.codes("sector", correlation.sectors, "")].T
    exposures = (exposures * loading / np.sqrt(1 - loading**2)).astype(np.float32)
    assets, common = np.empty((2, BASELINE_CHUNK, len(book)), dtype=np.float32)
    for _ in range(scenarios // BASELINE_CHUNK):
        rng.standard_normal(out=assets, dtype=np.float32)
        factors = rng.standard_normal((BASELINE_CHUNK, len(exposures)), dtype=np.float32)
        assets += np.matmul(factors, exposures, out=common)
        yield assets


def numpy_defaults(book, correlation, scenarios):
    thresholds = (ndtri(book.numbers("pd")) / np.sqrt(1 - book.numbers("loading") ** 2)).astype(np.float32)
    amounts = (book.numbers("ead") * book.numbers("lgd")).astype(np.float32)
    chunks = numpy_assets(book, correlation, scenarios)
    return np.concatenate([np.less(assets, thresholds, out=assets) @ amounts for assets in chunks])


def numpy_thinned(book, correlation, scenarios, chunk=4000):
    """The engine's own idea: arrivals at a band's highest PD, each accepted with its own PD over that."""
    rng, pd, loading = np.random.default_rng(1), book.numbers("pd"), book.numbers("loading")
    sector, own = book.codes("sector", correlation.sectors, ""), np.sqrt(1 - loading**2)
    thresholds, amounts = ndtri(pd) / own, book.numbers("ead") * book.numbers("lgd")
    keys = np.column_stack([sector, loading, np.floor(np.log(pd) / np.log(1.6))])
    band, losses = np.unique(keys, axis=0, return_inverse=True)[1], np.zeros((scenarios // chunk, chunk))
    bands = [np.flatnonzero(band == index) for index in range(band.max() + 1)]
    for total in losses:
        factors = correlation.root() @ rng.standard_normal((len(correlation.sectors), chunk))
        for members in bands:
            size, pull = len(members), (loading / own)[members[0]] * factors[sector[members[0]]]
            top = ndtr(thresholds[members].max() + pull)
            rows = np.arange(chunk, dtype=np.int32).repeat(rng.poisson(-size * np.log1p(-top)))
            cells = np.sort(rows * size + rng.integers(size, size=len(rows), dtype=np.int32))
            rows, places = np.divmod(cells[np.diff(cells, prepend=-1) > 0], size)
            who = members[places]
            failed = rng.random(len(rows)) * top[rows] < ndtr(thresholds[who] + pull[rows])
            total += np.bincount(rows, amounts[who] * failed, chunk)
    return losses.ravel()


def numpy_migration(book, correlation, matrix, losses, scenarios):
    """Each threshold passed adds the step in loss from one rating to the next."""
    rows = matrix.probabilities[book.codes("rating", matrix.grades, "")]
    cuts = ndtri(1 - rows.cumsum(axis=1)[:, :-1].clip(0, 1)).T / np.sqrt(1 - book.numbers("loading") ** 2)
    cuts, steps = (np.ascontiguousarray(part, dtype=np.float32) for part in (cuts, np.diff(losses).T))
    passed, totals = np.empty((BASELINE_CHUNK, len(book)), dtype=np.float32), []
    for assets in numpy_assets(book, correlation, scenarios):
        parts = [np.less(assets, cut, out=passed) @ step for cut, step in zip(cuts, steps, strict=True)]
        totals.append(losses[:, 0].sum() + np.sum(parts, axis=0, dtype=np.float64))
    return np.concatenate(totals)


def rated(book):
    """The book with ratings, and a generated matrix in which 10% to 35% of a grade moves in a year."""
    grades = ("AAA", "AA", "A", "BBB", "BB", "B", "CCC")
    pd = np.array([0.0001, 0.0003, 0.0006, 0.002, 0.01, 0.05, 0.2])
    moving = np.array([0.09, 0.09, 0.09, 0.13, 0.19, 0.17, 0.35]) - pd
    near = 0.15 ** np.abs(np.subtract.outer(np.arange(7), np.arange(7))) - np.eye(7)
    moves = near / near.sum(axis=1, keepdims=True) * moving[:, None] + np.diag(1 - moving - pd)
    rating = np.abs(np.log(book.numbers("pd")[:, None] / pd)).argmin(axis=1)
    frame = book.frame.with_columns(rating=pl.Series(grades)[rating], maturity=5.0, coupon=0.05)
    curves = Curves(grades, np.array([1.0]), 0.04 + 0.6 * pd[:, None])
    return Book(frame), TransitionMatrix(grades, np.column_stack([moves, pd])), curves


def peer(book, correlation):
    try:
        from creditriskengine.portfolio.copula import simulate_multi_factor
    except ImportError as error:
        print(f"Skipping creditriskengine, which cannot be imported: {error}")
        return None
    loadings = correlation.root()[book.codes("sector", correlation.sectors, "")]
    arguments = [*map(book.numbers, ("pd", "lgd", "ead")), loadings * book.numbers("loading")[:, None]]
    return lambda: simulate_multi_factor(*arguments, n_simulations=1000, seed=1)


def one_core(name, book, correlation):
    model, (bonds, matrix, curves) = Copula(correlation), rated(book)
    losses = Specification(bonds, model, None, matrix, curves).build().sampler.losses
    uneven = bonds.with_numbers("loading", np.linspace(0.35, 0.55, len(bonds)))

    def ours(scenarios, book=book, model=model, **options):
        return lambda: simulate(book, model, scenarios, executor=thread, **{"plain": True} | options)

    moving = {"matrix": matrix, "curves": curves}
    cases = {
        "Defaults": {
            "NumPy": lambda: numpy_defaults(book, correlation, BASELINE_SCENARIOS),
            THINNED: lambda: numpy_thinned(book, correlation, 20_000),
            "creditriskengine": peer(book, correlation),
            "obligor, plain": ours(500_000),
            "obligor, importance sampling": ours(50_000, plain=False, conditional=False),
            "obligor, default": ours(200_000, plain=False),
            "obligor, plain, t copula": ours(200_000, model=Copula(correlation, 5)),
            "obligor, plain, beta LGD": ours(50_000, lgd=BetaLgd()),
        },
        "Migration": {
            "NumPy": lambda: numpy_migration(bonds, correlation, matrix, losses, BASELINE_SCENARIOS),
            "obligor, plain": ours(50_000, bonds, **moving),
            "obligor, plain, every loading distinct": ours(50_000, uneven, **moving),
        },
    }
    rows = []
    with ThreadPoolExecutor(1) as thread:
        for mode, works in cases.items():
            rates = {}
            for label, work in filter(lambda item: item[1], works.items()):
                law = work()
                law = law if isinstance(law, LossDistribution) else LossDistribution.from_samples(law)
                rates[label] = len(book) * len(law) / cpu_seconds(work, 2)
                mean = f"{law.mean / 1e6:.1f} ± {law.mean_se / 1e6:.1f}"
                ratios = [
                    f"{rates[label] / rates[base]:.1f}" if base in rates else ""
                    for base in ("NumPy", THINNED)
                ]
                rows.append([mode, label, f"{rates[label]:.3g}", *ratios, mean])
    header = ["Mode", "Engine", "Obligor-scenarios a second", "Times NumPy", "Times thinned", "EL, millions"]
    print_table(f"One core, {name}", header, rows)


def two_cores(book, correlation):
    if core_count() < 2:
        return print("Skipping two cores: this process has one.")
    seconds = []
    for workers in (1, 2):
        with ThreadPoolExecutor(workers) as threads:
            seconds.append(wall_seconds(lambda: simulate(book, Copula(correlation), executor=threads), 5))
    row = [f"{seconds[0]:.2f} s", f"{seconds[1]:.2f} s", f"{seconds[0] / seconds[1]:.2f}"]
    print_table("Wall time of 200,000 importance-sampled scenarios", ["One core", "Two", "Speed-up"], [row])


def scaling():
    sizes, seconds = [(10_000, 20_000), (100_000, 20_000), (10_000, 200_000)], []
    for obligors, scenarios in sizes:
        book, correlation = generated_book(obligors)
        seconds.append(cpu_seconds(partial(risk_contributions, book, Copula(correlation), scenarios), 2))
    rows = [
        [f"{n:,}", f"{s:,}", f"{t:.2f}", f"{t / seconds[0]:.1f}"]
        for (n, s), t in zip(sizes, seconds, strict=True)
    ]
    print_table("Scaling, with contributions", ["Obligors", "Scenarios", "CPU seconds", "Ratio"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ObligorWarning)  # the short runs are for timing, not for their VaR
    name, book, correlation = ten_thousand()
    with threadpool_limits(1):
        one_core(name, book, correlation)
        two_cores(book, correlation)
        scaling()
