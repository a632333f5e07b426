"""Whether the link to the economy recovers its coefficients and its bands cover, on generated histories.

Each has two segments over 80 quarters, and is projected over the 12 that follow. The segments are shown
apart, since pooling moves the strong one down and the weak one up.
"""

import argparse
import warnings

import numpy as np
import polars as pl
from scipy.signal import lfilter
from scipy.special import ndtr

import obligor

EFFECTS = np.array([0.12, 0.06])  # on the probit, per point of unemployment
FITTED, AHEAD, COHORT = 80, 12, 3000


def trial(seed: int, inertia: float, counted: bool, pooling: bool) -> np.ndarray:
    """By segment: the estimate over the truth, and whether the coefficient's and the loss's bands hold it."""
    rng, quarter = np.random.default_rng(seed), np.arange(FITTED + AHEAD)
    gap = lfilter([0.6], [1, -0.85], rng.standard_normal(len(quarter)))
    factors = lfilter([0.05], [1, -0.7], rng.standard_normal((len(quarter), 2)), axis=0)
    rates = ndtr(-2.4 + np.outer(lfilter([1 - inertia], [1, -inertia], gap), EFFECTS) + factors)
    labels = [f"{1990 + q // 4}Q{q % 4 + 1}" for q in quarter]
    economy = pl.DataFrame({"period": labels, "unemployment": 6 + gap})
    if counted:
        defaults = rng.binomial(COHORT, rates)
        actual = 1 - (1 - defaults[FITTED:] / COHORT).prod(axis=0)
        columns = {f"{name} defaults": counts for name, counts in zip("ab", defaults.T, strict=True)}
        history = economy.select("period", **columns, **{f"{name} obligors": COHORT for name in "ab"})
    else:
        actual, history = rates[FITTED:].sum(axis=0), economy.select("period", a=rates[:, 0], b=rates[:, 1])
    found = obligor.stress(
        history.head(FITTED), economy, drivers=["unemployment"], paths=1200, pooling=pooling, seed=seed
    ).summary()
    rows = []
    for name, effect, loss in zip("ab", EFFECTS, actual, strict=True):
        b, band = (
            found["coefficients"][name]["unemployment"],
            found["scenarios"]["covariates"]["cumulative"][name],
        )
        rows.append(
            [b["mean"] / effect, b["low"] <= effect <= b["high"], band["low"] <= loss <= band["high"]]
        )
    return np.array(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--histories", type=int, default=30)
    count = parser.parse_args().histories
    warnings.simplefilter("ignore", obligor.ObligorWarning)
    print("history  inertia  pooling  estimate/truth (se): strong, weak   b covered     loss covered")
    for case, (counted, inertia) in enumerate([(False, 0.0), (False, 0.5), (True, 0.0), (True, 0.5)]):
        for pooling in (True, False):
            found = np.array([trial(1000 * case + i, inertia, counted, pooling) for i in range(count)])
            ratios = "".join(f"{r.mean():8.2f} ({r.std() / np.sqrt(count):.2f})" for r in found[..., 0].T)
            shares = "".join(f"{share:17.0%}" for share in found[..., 1:].mean(axis=(0, 1)))
            print(f"{'counts' if counted else 'rates':8} {inertia:7} {pooling!s:>8}{ratios}{shares}")
