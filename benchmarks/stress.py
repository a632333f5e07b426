"""Whether the link to the economy recovers its coefficients and its bands cover, on generated histories.

Each has 80 quarters, and is projected over the 12 that follow. The strong segments and the last, weak one are
shown apart, since pooling moves them towards each other.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.signal import lfilter
from scipy.special import ndtr

import obligor

FITTED, AHEAD, COHORT = 80, 12, 3000


class Case(NamedTuple):
    name: str
    effects: list[list[float]]  # (segments, drivers): on the probit, per point
    inertia: float
    counted: bool = False
    sign: str = "free"
    shared: float = 0.0  # the correlation of the segments' remaining factors


TWO, USUAL = [[0.12], [0.06]], [0.06, 0.04, 0.02]
UNLIKE = [np.roll([0.1, 0.03, 0.01], i).tolist() for i in range(5)]
CASES = (
    Case("2 rates", TWO, 0.0),
    Case("2 rates", TWO, 0.5),
    Case("2 counts", TWO, 0.0, counted=True),
    Case("2 counts", TWO, 0.5, counted=True),
    Case("6 alike", [USUAL] * 6, 0.5, sign="+", shared=0.5),
    Case("6, one weak", [USUAL] * 5 + [[effect / 2 for effect in USUAL]], 0.5, sign="+", shared=0.5),
    Case("6 unlike", [*UNLIKE, [0.02] * 3], 0.5, sign="+"),
)


def related(rng: np.random.Generator, columns: int, correlation: float) -> np.ndarray:
    normals = rng.standard_normal((FITTED + AHEAD, 1 + columns))
    return np.sqrt(correlation) * normals[:, :1] + np.sqrt(1 - correlation) * normals[:, 1:]


def trial(seed: int, case: Case, pooling: bool) -> np.ndarray:
    """By segment: summed estimates over the truth, their mean squared error, and what the bands hold."""
    rng, effects = np.random.default_rng(seed), np.array(case.effects)
    segments, drivers = [f"s{i}" for i in range(len(effects))], [f"x{j}" for j in range(effects.shape[1])]
    gaps = lfilter([0.6], [1, -0.85], related(rng, len(drivers), 0.6), axis=0)
    factors = lfilter([0.05], [1, -0.7], related(rng, len(segments), case.shared), axis=0)
    rates = ndtr(-2.4 + lfilter([1 - case.inertia], [1, -case.inertia], gaps, axis=0) @ effects.T + factors)
    periods = pl.DataFrame({"period": [f"{1990 + q // 4}Q{q % 4 + 1}" for q in range(len(gaps))]})
    if case.counted:
        defaults = rng.binomial(COHORT, rates)
        actual = 1 - (1 - defaults[FITTED:] / COHORT).prod(axis=0)
        columns = {f"{name} defaults": counts for name, counts in zip(segments, defaults.T, strict=True)}
        history = periods.with_columns(**columns, **{f"{name} obligors": COHORT for name in segments})
    else:
        actual, history = rates[FITTED:].sum(axis=0), periods.hstack(pl.DataFrame(rates, segments))
    found = obligor.stress(
        history.head(FITTED),
        periods.hstack(pl.DataFrame(6 + gaps, drivers)),
        drivers=[f"{name}:{case.sign}" for name in drivers],
        paths=1200,
        pooling=pooling,
        seed=seed,
    ).summary()
    rows = []
    for name, true, loss in zip(segments, effects, actual, strict=True):
        mean, low, high = np.array([[*band.values()] for band in found["coefficients"][name].values()]).T
        band = found["scenarios"]["covariates"]["cumulative"][name]
        covered = ((low <= true) & (true <= high)).mean(), band["low"] <= loss <= band["high"]
        rows.append([mean.sum() / true.sum(), ((mean - true) ** 2).mean(), *covered])
    return np.array(rows)


def line(found: np.ndarray) -> str:
    """`found` is (histories, segments, figures)."""
    ratios = found[:, :-1, 0].mean(axis=1), found[:, -1, 0]
    shares = found[..., 2].mean(), found[:, -1, 2].mean(), found[..., 3].mean()
    return (
        "".join(f"{r.mean():7.2f} ({r.std() / np.sqrt(len(r)):.2f})" for r in ratios)
        + f"{np.sqrt(found[..., 1].mean()):9.4f}"
        + "".join(f"{share:9.0%}" for share in shares)
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--histories", type=int, default=75, help="of two segments; a third as many of six")
    histories = parser.parse_args().histories
    warnings.simplefilter("ignore", obligor.ObligorWarning)
    print(f"{'':29}{'estimate/truth (se)':>28}{'':9}{'share in the 90% band':>27}")
    print(f"segments     inertia  pooling{'strong':>14}{'weak':>14}     rmse        b   weak b     loss")
    for number, case in enumerate(CASES):
        seeds = 1000 * number + np.arange(2 * histories // len(case.effects))
        for pooling in (True, False):
            found = np.array([trial(int(seed), case, pooling) for seed in seeds])
            print(f"{case.name:12} {case.inertia:7} {pooling!s:>8}{line(found)}", flush=True)
