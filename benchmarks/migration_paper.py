"""The experiments of He, Khedher and Spreij, "Calibration of the rating transition model for high and low
default portfolios": its set-ups, and Tables 1, 4, 6 and 7 from generated histories.

    python benchmarks/migration_paper.py [--histories 200] [--tables 1,4,6,7]

Tables 6 and 7 run 400 particle filters per history, and take nearly all the time.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from harness import print_table
from scipy.interpolate import RectBivariateSpline
from scipy.special import log_ndtr, ndtri

from obligor.lib.migration.fitting import fit_counts
from obligor.lib.migration.models import ProbitModel
from obligor.lib.migration.parameters import BOUND
from obligor.lib.migration.particle import ParticleFilter
from obligor.lib.migration.probit import ProbitParameters
from obligor.lib.migration.surface import smoothed_likelihood
from obligor.lib.numerics.chunks import core_count, seeded_rng
from obligor.lib.numerics.maximise import maximise
from obligor.lib.numerics.statespace import Autoregression
from obligor.schemas.settings.calibrate import CalibrateSettings

GRADES, PERIODS, AXIS = ("P1", "P2", "P3"), 150, np.linspace(0.1, 0.9, 20)
LARGE, SMALL = [100_000, 10_000, 5_000], [5_000, 1_000, 500]
TWO_FACTOR = ProbitModel.from_averages(
    GRADES,
    [0.01, 0.04, 0.1],
    [0.3, 0.2],
    Autoregression.stationary([0.7, 0.8], np.array([[1, 0.4], [0.4, 1]])),
    [[0.85, 0.1, 0.05], [0.2, 0.6, 0.2], [0.1, 0.2, 0.7]],
)
HIGH_DEFAULT = ProbitModel.from_averages(GRADES, [0.01, 0.04, 0.1], 0.3, Autoregression.stationary(0.7))
LOW_DEFAULT = ProbitModel.from_averages(GRADES, [0.001, 0.004, 0.01], 0.6, Autoregression.stationary(0.7))

# Means and standard deviations over the paper's 1,000 histories.
PAPER = {
    1: ([0.6768, 0.7732, 0.2962, 0.1976, 0.3998], [0.0550, 0.0493, 0.0264, 0.0217, 0.0705]),
    4: ([0.6775, 0.7709, 0.2901, 0.1897, 0.3947], [0.0585, 0.0528, 0.0277, 0.0226, 0.0703]),
    6: ([0.6720, 0.2903], [0.0634, 0.0290]),
    7: ([0.7211, 0.5518], [0.0714, 0.0993]),
}
NOTES = {
    1: "The two rows with observed factors use the generated factors themselves. Ours follows the first of "
    "them, so its gaps to the paper come mostly from the histories drawn; matched thresholds also widen "
    "k_d. The second row has no such luck in it. What is left, deviations up to a tenth smaller in the paper "
    "than with observed factors, must lie in its simulation or optimiser.",
    4: "With cohorts this large the factors are as good as observed, so a stepwise fit loses little but the "
    "link between the two series, and its loadings should centre where the joint ones do. Ours do; the "
    "paper's fall by 0.006 and 0.008 from its Table 1, which the method does not account for.",
    6: "The Laplace row fits the same histories and is all but exact here, so it shows what the filter "
    "and the Gaussian process add.",
    7: "The exact row maximises a grid filter on the same histories. Maximum likelihood underestimates an "
    "autocorrelation by about (1 + 3a) / periods = 0.02, as the paper's other tables show, so its 0.72 "
    "cannot be that maximum. The last row fits with the innovation variance as section 4.2 prints it, "
    "sqrt(1 - a^2), which brings both means near the paper's. That may be the cause, though its Table 6 "
    "shows no such shift. Its spread of k exceeds the exact estimator's, and may be its filter's noise.",
}


def laplace(counts, **choices):
    model = fit_counts(counts, GRADES, CalibrateSettings(method="laplace", **choices)).model
    shocks = model.dynamics.innovation
    correlation = [shocks[0, 1] / np.sqrt(shocks[0, 0] * shocks[1, 1])] if model.has_migrations else []
    return [*model.autocorrelation, *model.loadings, *correlation]


def default_only(counts):
    settings = CalibrateSettings(thresholds="matched")
    return ProbitParameters(counts, np.zeros((len(counts), 0)), ("default",), settings)


def paper_calibration(counts, seed=1):
    """Algorithm 3.4 on the paper's grid: 20 by 20 values from 0.1 to 0.9, and 1,000 particles."""
    particles = ParticleFilter(default_only(counts), 1000, seed)
    grid = np.stack(np.meshgrid(np.arcsin(AXIS / BOUND), AXIS), -1).reshape(-1, 2)
    values = particles.over(grid)
    found = maximise(smoothed_likelihood(particles, grid, values[:, 1]), grid[np.nanargmax(values.sum(1))])
    assert found.converged
    return [min(BOUND * np.sin(found.point[0]), AXIS[-1]), min(abs(found.point[1]), AXIS[-1])]


def exact(counts, variances=1 - AXIS**2):
    """The maximum of a grid filter's likelihood, in code that shares nothing with the package."""
    nodes, rates = np.linspace(-6, 6, 121), counts[..., 1].sum(axis=0) / counts.sum(axis=(0, 2))
    scaled = AXIS[:, None, None]
    signals = np.sqrt(1 + scaled**2) * ndtri(rates) + scaled * nodes[:, None]
    logs = np.tensordot(counts, np.stack([log_ndtr(-signals), log_ndtr(signals)], -1), ((1, 2), (2, 3)))
    moves = np.exp(-((nodes - scaled * nodes[:, None]) ** 2) / (2 * variances[:, None, None]))
    moves /= moves.sum(axis=2, keepdims=True)
    law, loglik = np.exp(-(nodes**2) / 2), np.zeros((len(AXIS), len(AXIS)))
    for period in logs:
        law = law * np.exp(period - period.max(axis=1, keepdims=True))
        total = law.sum(axis=-1, keepdims=True)
        law, loglik = law / total @ moves, loglik + np.log(total[..., 0]) + period.max(axis=1)
    fine = np.linspace(AXIS[0], AXIS[-1], 401)
    return fine[
        list(np.unravel_index(RectBivariateSpline(AXIS, AXIS, loglik)(fine, fine).argmax(), (401, 401)))
    ]


def from_factors(model, paths):
    """The estimates that the factors (histories, periods, factors) would give if they could be seen."""
    paths = paths - paths.mean(axis=1, keepdims=True)
    persistence = (paths[:, 1:] * paths[:, :-1]).sum(axis=1) / (paths[:, :-1] ** 2).sum(axis=1)
    shocks = paths[:, 1:] - persistence[:, None] * paths[:, :-1]
    correlation = [shocks.prod(axis=2).mean(axis=1) / shocks.std(axis=1).prod(axis=1)] * model.has_migrations
    return np.column_stack([persistence, paths.std(axis=1) * model.loadings, *correlation])


EXPERIMENTS = {
    1: (
        TWO_FACTOR,
        LARGE,
        {"ours": lambda c: laplace(c, thresholds="matched"), "ours, thresholds estimated": laplace},
    ),
    4: (TWO_FACTOR, LARGE, {"ours": lambda c: laplace(c, thresholds="matched", stepwise=True)}),
    6: (
        HIGH_DEFAULT,
        LARGE,
        {"ours": paper_calibration, "Laplace": lambda c: laplace(c, thresholds="matched")},
    ),
    7: (
        LOW_DEFAULT,
        SMALL,
        {
            "ours": paper_calibration,
            "exact": exact,
            "exact, variance as printed": lambda c: exact(c, np.sqrt(1 - AXIS**2)),
        },
    ),
}


def reproduce(table, histories, executor):
    model, obligors, methods = EXPERIMENTS[table]
    drawn = [model.simulate(obligors, PERIODS, seeded_rng(1, "history", i)) for i in range(histories)]
    counts, factors = map(np.array, zip(*drawn, strict=True))
    found = {name: np.array(list(executor.map(method, counts))) for name, method in methods.items()}
    many = model.dynamics.simulate(seeded_rng(1, "factors").standard_normal((10_000, *factors.shape[1:])))
    found["factors observed, same histories"] = from_factors(model, factors)
    found["factors observed, 10,000 histories"] = from_factors(model, many)
    means, deviations = map(np.array, PAPER[table])
    laws = {"paper": (means, deviations)} | {name: (f.mean(0), f.std(0, ddof=1)) for name, f in found.items()}
    rows = [[name, *(f"{m:.4f} ({s:.4f})" for m, s in zip(*law, strict=True))] for name, law in laws.items()]
    mean, deviation = laws["ours"]
    error = np.sqrt(deviation**2 / histories + deviations**2 / 1000)
    gaps = zip((mean - means) / error, (deviation - deviations) / error * np.sqrt(2), strict=True)
    rows.append(["ours less paper, in Monte Carlo errors", *(f"{m:+.1f} ({s:+.1f})" for m, s in gaps)])
    names = ["a_d", "a_p", "k_d", "k_p", "rho"] if model.has_migrations else ["a", "k"]
    print_table(f"Table {table}: mean (standard deviation) over {histories} histories", ["", *names], rows)
    print("", NOTES.get(table, ""), sep="\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--histories", type=int, default=200)
    parser.add_argument("--tables", default="1,4,6,7")
    parser.add_argument("--workers", type=int, default=core_count())
    arguments = parser.parse_args()
    with ThreadPoolExecutor(arguments.workers) as pool:
        for number in arguments.tables.split(","):
            reproduce(int(number), arguments.histories, pool)
