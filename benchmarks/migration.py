"""The speed of `obligor calibrate`, in CPU seconds: python benchmarks/migration.py"""

from functools import partial

import numpy as np
from harness import cpu_seconds, print_table
from migration_paper import (
    GRADES,
    LARGE,
    LOW_DEFAULT,
    PERIODS,
    SMALL,
    TWO_FACTOR,
    default_only,
    paper_calibration,
)
from scipy.special import log_ndtr

from obligor.lib.migration.fitting import fit_counts
from obligor.lib.migration.kernels import filter_particles
from obligor.lib.migration.likelihood import LaplaceLikelihood
from obligor.lib.migration.parameters import BOUND
from obligor.lib.migration.particle import ParticleFilter, proposal_from
from obligor.schemas.settings.calibrate import CalibrateSettings


def numpy_filter(counts, thresholds, loading, proposal, normals, uniforms):
    """The same filter on the same draws, vectorised over particles and grades."""
    mode, pull, root, gradient, information = (part.ravel() for part in proposal)
    size, total = normals.shape[-1], 0.0
    cloud, ranks = np.zeros(size), np.arange(1, size + 1)
    for t, (survivors, defaults) in enumerate(counts.mT):
        cloud = pull[t] * cloud + root[t] * normals[t, 0]
        signals = thresholds[:, None] + loading * (mode[t] + cloud)
        logs = survivors @ log_ndtr(-signals) + defaults @ log_ndtr(signals)
        logs += cloud * (information[t] / 2 * cloud - gradient[t])
        top = logs.max()
        weights = np.exp(logs - top).cumsum()
        total += top + np.log(weights[-1] / size)
        cloud = cloud[np.searchsorted(weights, (ranks - uniforms[t]) * (weights[-1] / size))]
    return total


def filters(periods):
    """The compiled and the NumPy filter, with 1,000 particles, on the paper's low-default history."""
    counts = LOW_DEFAULT.simulate(SMALL, periods, np.random.default_rng(1))[0]
    parameters, vector = default_only(counts), np.array([np.arcsin(0.7 / BOUND), 0.6])
    signals = parameters.signals(parameters.coefficients(vector))
    proposal = proposal_from(LaplaceLikelihood(parameters).at(vector))
    draws = ParticleFilter(parameters, 1000, 1).draws(0)
    compiled = partial(filter_particles, signals, proposal, *draws)
    return compiled, partial(numpy_filter, counts, signals.offsets[0, 1::2], 0.6, proposal, *draws)


def fit_seconds(periods, **choices):
    counts = TWO_FACTOR.simulate(LARGE, periods, np.random.default_rng(1))[0]
    return cpu_seconds(lambda: fit_counts(counts, GRADES, CalibrateSettings(**choices)))


if __name__ == "__main__":
    compiled, plain = filters(PERIODS)
    assert abs(compiled() - plain()) < 0.05, "the two filters must do the same work"
    ours, theirs = cpu_seconds(compiled, 20), cpu_seconds(plain, 20)
    low = LOW_DEFAULT.simulate(SMALL, PERIODS, np.random.default_rng(1))[0]
    logit = fit_seconds(PERIODS, model="logit", factors=2, method="laplace")
    grid = cpu_seconds(lambda: paper_calibration(low), 2)
    against = f"{1e3 * ours:.2f} ms, {1e3 * theirs:.1f} ms: {theirs / ours:.1f} times"
    rows = [
        ["two-factor fit by Laplace", f"{fit_seconds(PERIODS, method='laplace'):.3f} s", "under 0.5 s"],
        ["the same, checked by the filter", f"{fit_seconds(PERIODS):.3f} s", ""],
        ["logit fit, 2 factors", f"{logit:.3f} s", ""],
        ["400 points, 1,000 particles", f"{grid:.2f} s", "under 10 s"],
        ["one filter against NumPy", against, "5 times"],
    ]
    print_table(f"Calibration on {PERIODS} periods", ["Work", "CPU time", "Target"], rows)
    rows = []
    for periods in (150, 600, 2400):
        fit, run = fit_seconds(periods, method="laplace"), cpu_seconds(filters(periods)[0], 5)
        rows.append([periods, f"{1e6 * fit / periods:.0f}", f"{1e6 * run / periods:.1f}"])
    print_table("CPU microseconds per period", ["Periods", "Two-factor fit", "Filter"], rows)
