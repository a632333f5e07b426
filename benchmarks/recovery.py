"""Speed of the two urn models at the sizes of Cheng's thesis, on generated data.

python benchmarks/recovery.py             speed
python benchmarks/recovery.py --accuracy  the correlation that each scale and sample size gives
"""

import sys
import time
from collections import Counter

import numpy as np
import polars as pl
from harness import cpu_seconds, print_table
from scipy.special import ndtr

from obligor.lib.recovery.dependence.model import fit_dependence
from obligor.lib.recovery.workouts.checks import run_checks
from obligor.lib.recovery.workouts.levels import RecoveryScale
from obligor.lib.recovery.workouts.model import fit_recovery
from obligor.lib.recovery.workouts.trajectories import COLUMNS, Workouts

TRAJECTORIES, PAIRS = 20_000, 383_465


def trajectories(rng: np.random.Generator) -> Workouts:
    rows = []
    for number in range(TRAJECTORIES):
        months = 3 + int(rng.gamma(2.5, 5))
        times = np.sort(rng.choice(months + 1, rng.integers(1, 4), replace=False)).tolist()
        rates = np.sort(rng.beta(3, 2, len(times))).tolist()
        loan = str(number), 24_000, 24_000 + number // 500, "workout", months, rng.random() < 0.9
        rows.append((*loan, 1.0, 1.0, rng.normal(690, 50), None, times, rates))
    return Workouts(pl.DataFrame(rows, COLUMNS, orient="row"))


def ball_by_ball(workouts: Workouts) -> Counter:
    """The thesis's update, one draw at a time. It gives the counts only, not yet a predictive law."""
    scale, draws = RecoveryScale.equal(), Counter()
    for months, closed, times, rates in workouts.frame.select("months", "closed", "^step_.*$").iter_rows():
        level, stay, moves = 0, 0, dict(zip(times, scale.level(np.array(rates)).tolist(), strict=True))
        for month in range(months + 1):
            if moves.get(month, 0) > level:
                draws[level, stay, moves[month]] += 1
                level, stay = moves[month], 0
            draws[level, stay, len(scale) if closed and month == months else level] += 1
            stay += 1
    return draws


def pairs(kind: str, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    if kind == "sums of Poisson levels":
        common, first, second = rng.poisson([[3], [2], [9]], (3, count))
        return (common + first) / 100, (common + second) / 100
    one, other = rng.standard_normal((2, count))
    if kind == "like the thesis":  # with the means, deviations and correlation of its section 3.3
        lgd = 0.149 + 0.098 * (0.33 * one + 0.944 * other)
        return np.minimum(np.exp(one - 4.9), 1), lgd.clip(0, 1)
    if kind == "graded":  # seven PDs, and many LGDs of 0 or 1
        grades = (7 * ndtr(one)).astype(int)
        return 0.25 * 3.0 ** (grades - 6), (0.1 + 0.07 * grades + 0.45 * other).clip(0, 1)
    severity = other if kind == "independent" else 0.6 * one + 0.8 * other
    return ndtr(0.4 * one - 2), ndtr(0.6 * severity - 0.3)


def pair_by_pair(x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> None:
    """One sweep of the thesis's sampler, in plain NumPy."""
    common = np.zeros_like(x)
    counts = [np.bincount(part, minlength=101) + 0.01 for part in (common, x, y)]
    for i in range(len(x)):
        for urns, level in zip(counts, (common[i], x[i] - common[i], y[i] - common[i]), strict=True):
            urns[level] -= 1
        a = np.arange(min(x[i], y[i]) + 1)
        weights = np.cumsum(counts[0][a] * counts[1][x[i] - a] * counts[2][y[i] - a])
        common[i] = np.searchsorted(weights, rng.random() * weights[-1])
        for urns, level in zip(counts, (common[i], x[i] - common[i], y[i] - common[i]), strict=True):
            urns[level] += 1


def speed(rng: np.random.Generator) -> None:
    workouts = trajectories(rng)
    counts = fit_recovery(workouts).urns["all"].counts
    assert {tuple(cell): counts[tuple(cell)] for cell in np.argwhere(counts).tolist()} == ball_by_ball(
        workouts
    )
    jobs = {
        "ball by ball in Python, counts only": lambda: ball_by_ball(workouts),
        "fit and exact law": lambda: fit_recovery(workouts).predict(),
        "the same in four FICO classes": lambda: fit_recovery(workouts, by="fico").predict(),
        "the same with all checks": lambda: run_checks(fit_recovery(workouts, by="fico"), seed=1),
    }
    seconds = {name: cpu_seconds(job) for name, job in jobs.items()}
    rows = [
        [name, f"{each:.3f}", f"{next(iter(seconds.values())) / each:.1f}x"] for name, each in seconds.items()
    ]
    print_table(
        f"{TRAJECTORIES:,} trajectories (target: under a second)", ["Job", "CPU seconds", "Speed"], rows
    )

    fit_dependence(*pairs("sums of Poisson levels", 50, rng))  # compiles
    rows = []
    for kind in ("like the thesis", "sums of Poisson levels", "Gaussian copula"):
        pd, lgd = pairs(kind, PAIRS, rng)
        start = time.process_time()
        fit = fit_dependence(pd, lgd)
        taken = time.process_time() - start
        some = fit.law.pd.of(pd[:10_000]), fit.law.lgd.of(lgd[:10_000])
        sweep = cpu_seconds(lambda some=some: pair_by_pair(*some, rng), 1) * PAIRS / 10_000
        figures = f"{fit.r_hat:.3f}", round(fit.effective_draws), f"{taken:.1f}"
        rows.append([kind, fit.converged, *figures, f"{sweep * fit.sweeps * len(fit.trace) / taken:,.0f}x"])
    header = [
        "Pairs",
        "Converged",
        "R-hat",
        "Effective draws",
        "CPU seconds",
        "Against as many sweeps pair by pair",
    ]
    print_table(f"{PAIRS:,} pairs, four chains (target: under 30 seconds)", header, rows)


def accuracy(rng: np.random.Generator) -> None:
    scales, rows = ("auto", "normal", "percent", "quantile"), []
    for kind in ("sums of Poisson levels", "like the thesis", "Gaussian copula", "independent", "graded"):
        for count in (1_627, PAIRS):
            sample = pairs(kind, count, rng)
            fits = [fit_dependence(*sample, scale=scale, max_sweeps=2000) for scale in scales]
            found = [f"{fit.correlation:.3f}" + ("" if fit.converged else "*") for fit in fits]
            rows.append([kind, f"{count:,}", f"{fits[0].sample.correlation:.3f}", *found])
    print_table(
        "Predictive correlation (* not converged in 2,000 sweeps)",
        ["Pairs", "Number", "Sample", *scales],
        rows,
    )


if __name__ == "__main__":
    (accuracy if "--accuracy" in sys.argv else speed)(np.random.default_rng(1))
