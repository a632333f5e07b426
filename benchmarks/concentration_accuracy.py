"""Accuracy of each granularity adjustment: python benchmarks/concentration_accuracy.py"""

import csv

import numpy as np
from harness import SHARED_DATA, print_table

from obligor import measure_concentration
from obligor.lib.concentration.neural.network import shipped_network
from obligor.lib.concentration.neural.training import evaluate, label
from obligor.lib.credit.book_file import read_portfolio
from obligor.schemas.settings.concentration import TrainingSettings

MODELS = ("actuarial", "mtm")
# US Treasuries on 30 December 2022, as the paper has them.
CURVE = (3.958127e-6, 5.056691205, -169.651342441, 175.470340787, 9.102339642, 9.540623251)


def fresh_books():
    rows = []
    for model in MODELS:
        books = label(TrainingSettings(model=model, seed=2026), test=True)  # a seed that training never saw
        for method, errors in evaluate(shipped_network(model), books).items():
            rows.append([model, method, *(f"{error:.5f}" for error in errors.values())])
    header = ["Model", "Method", "Mean", "Median", "Largest", "Mean, under 25 names"]
    print_table("Absolute error on 1,000 fresh books from the paper's sampler. Target: 0.002.", header, rows)


def real_books(model):
    folder, rows, misses = SHARED_DATA / "development_banks", [], []
    for seed, wanted in enumerate(csv.DictReader((folder / "expected.csv").read_text().splitlines())):
        book = read_portfolio(folder / f"{wanted['bank']}.csv")
        settings = {"model": model, "lgd": wanted["elgd"], "svensson": CURVE, "methods": "all", "what_if": 0}
        result = measure_concentration(book, seed=seed, **settings)
        exact, sampled = result.exact, result.sampled
        values = (exact.var, result.first_order, result.neural, sampled.var, sampled.var_error)
        scores = (sampled.var - exact.var) / sampled.var_error, (sampled.es - exact.es) / sampled.es_error
        rows.append(
            [wanted["bank"], wanted["elgd"], *(f"{100 * v:.2f}" for v in values), f"{scores[0]:+.1f}"]
        )
        gaps = (
            100 * v - float(wanted[k])
            for v, k in zip(values, ("ga_exact_pct", "ga_first_order_pct"), strict=False)
        )
        misses.append(np.abs([*scores, result.neural - exact.var, *gaps]))
    header = ["Bank", "LGD", "Exact", "First order", "Network", "Sampled", "Standard error", "Errors off"]
    print_table(f"Development banks, {model}, in percent of exposure", header, rows)
    worst, mean = np.max(misses, axis=0), np.mean(misses, axis=0)
    print(f"\nSampling is off by at most {worst[0]:.1f} standard errors in VaR and {worst[1]:.1f} in ES.")
    print(f"The network's absolute error is {mean[2]:.4f} on average and {worst[2]:.4f} at most.")
    if model == "actuarial":
        print(f"Largest gap to the reference, in points: exact {worst[3]:.4f}, first order {worst[4]:.4f}.")


if __name__ == "__main__":
    fresh_books()
    if SHARED_DATA.is_dir():
        for name in MODELS:
            real_books(name)
    else:
        print("\nThe banks' books are not here. OBLIGOR_DATA names their folder.")
