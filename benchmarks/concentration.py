"""Speed of the exact granularity adjustment: python benchmarks/concentration.py"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from harness import SHARED_DATA, cpu_seconds, peak_gigabytes, print_table

from obligor import measure_concentration
from obligor.lib.concentration.convolution import convolve, plan_grid
from obligor.lib.concentration.exact import fine_grained, solve, solve_on
from obligor.lib.concentration.loans import names_of
from obligor.lib.concentration.neural.sampler import paper_book
from obligor.lib.concentration.transitions import sovereign_matrix
from obligor.lib.credit.book_file import read_portfolio
from obligor.lib.credit.distribution import LossDistribution
from obligor.schemas.settings.concentration import ConcentrationSettings

MODELS = ("actuarial", "mtm")
SCENARIOS = 300_000


def exact(loans, model):
    """From the loans to the adjustment and its error, at the default tolerance."""
    settings = ConcentrationSettings(model=model)
    names = names_of(loans, sovereign_matrix(), settings)
    return solve(names, settings.level, settings.tolerance).tail.less(fine_grained(names, settings.level))


def numpy_simulation(names):
    """Vectorised in blocks that fit the cache, drawing an LGD only where there is a default."""
    rng, (alpha, beta), losses = np.random.default_rng(0), names.beta_shapes(), []
    for _ in range(SCENARIOS // 2000):
        factor = rng.gamma(names.precision, 1 / names.precision, (2000, 1))
        row, name = np.nonzero(rng.random((2000, len(names))) < names.pd * (1 + names.omega * (factor - 1)))
        losses.append(np.bincount(row, names.claims[name] * rng.beta(alpha[name], beta[name]), 2000))
    return LossDistribution.from_samples(np.concatenate(losses))


def against_simulation():
    rows = []
    for seed in range(6):
        loans = paper_book(np.random.default_rng(seed), 100)
        names = names_of(loans, sovereign_matrix(), ConcentrationSettings())
        ours = cpu_seconds(lambda loans=loans: exact(loans, "actuarial"), repeats=20)
        found, fine = exact(loans, "actuarial"), plan_grid(names, 0.999, 8192, 8)
        truth = solve_on(convolve(names, fine), fine, 0.999).tail.less(fine_grained(names, 0.999))
        error = max(found.var_error, abs(found.var - truth.var))

        laws = []
        theirs = cpu_seconds(lambda names=names, laws=laws: laws.append(numpy_simulation(names)), repeats=1)
        noise = laws[0].var_se(0.999)
        ratios = [f"{theirs * (noise / goal) ** 2 / ours:,.0f}" for goal in (error, 2e-4)]
        rows.append([seed, f"{1e3 * ours:.1f}", f"{error:.1e}", f"{theirs:.2f}", f"{noise:.1e}", *ratios])
    header = ["Book", "Exact, ms", "Its error", "NumPy, s", "Its standard error"]
    print_table(
        f"100 obligors, actuarial. NumPy runs {SCENARIOS:,} scenarios; its time to reach a smaller standard "
        "error is extrapolated by the square-root law. Targets: under 30 ms, and 100 times faster.",
        [*header, "Times faster at equal error", "Times faster if 0.02 points suffice"],
        rows,
    )


def what_if():
    path = SHARED_DATA / "development_banks" / "IBRD.csv"
    if not path.exists():
        print(
            "\nThe IBRD book is not here, so the what-if table is not timed. OBLIGOR_DATA names its folder."
        )
        return
    book = read_portfolio(path)
    seconds = [
        cpu_seconds(lambda m=model: measure_concentration(book, model=m, lgd=0.45), 2) for model in MODELS
    ]
    title = "IBRD with every borrower downgraded, raised and removed. Target: a few seconds."
    print_table(
        title, ["Model", "CPU seconds"], [[m, f"{s:.2f}"] for m, s in zip(MODELS, seconds, strict=True)]
    )


def by_size():
    rows = []
    for size in (100, 1000, 10_000):
        loans = paper_book(np.random.default_rng(0), size)
        for model in MODELS:
            found = []
            seconds = cpu_seconds(
                lambda x=loans, m=model, f=found: f.append(exact(x, m)), 3 if size < 1000 else 1
            )
            rows.append(
                [f"{size:,}", model, f"{seconds:.3f}", f"{found[0].var:.6f}", f"{found[0].var_error:.0e}"]
            )
    print_table("By size of book", ["Obligors", "Model", "CPU seconds", "Adjustment", "Error estimate"], rows)
    print(f"\nPeak memory: {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    against_simulation()
    what_if()
    by_size()
