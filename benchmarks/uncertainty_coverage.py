"""How often a VaR that is fitted to 20 years is exceeded, and how often the 95% intervals cover.

Each history is drawn from the model that is then fitted, with its own loading and autocorrelation. The true
law of next year's defaults, given the true factor, says how likely each reported VaR is to be exceeded. Both
laws are computed by quadrature, so the only noise is that of the histories.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl
from harness import print_table

import obligor
from obligor.lib.credit.counts import cohort_total
from obligor.lib.credit.cycle import Cycle, Normal
from obligor.lib.credit.distribution import LossDistribution
from obligor.lib.credit.history import DefaultHistory
from obligor.lib.defaults.model import PoissonFactorModel
from obligor.lib.errors import FitError
from obligor.lib.migration.fitting import fit_counts
from obligor.lib.migration.forecast import DefaultForecast, forecast_of
from obligor.lib.migration.models import LogitModel, ProbitModel
from obligor.lib.migration.pooled import cohort_estimate
from obligor.lib.migration.uncertainty import asset_correlations, with_posterior
from obligor.lib.numerics.chunks import seeded_rng
from obligor.lib.numerics.quadrature import normal_nodes
from obligor.lib.numerics.statespace import Autoregression
from obligor.schemas.settings.calibrate import CalibrateSettings

YEARS, LEVELS = 20, (0.99, 0.999)
GRADES, PD = ("A", "BBB", "BB", "B", "CCC"), np.array([0.0006, 0.0025, 0.011, 0.05, 0.2])
OBLIGORS = np.array([1200.0, 1200, 900, 900, 100])
STEPS = np.arange(5) - np.arange(5)[:, None]
MOVES = 0.06 * 0.15 ** (np.abs(STEPS) - 1.0) * (STEPS != 0)
MOVES += np.diag(1 - MOVES.sum(axis=1))


@dataclass
class Trial:
    truth: LossDistribution
    plain: LossDistribution
    predictive: LossDistribution
    covered: dict[str, float] = field(default_factory=dict)


def poisson_trial(dynamics: str, scale: float, rng: np.random.Generator) -> Trial:
    persistence = rng.uniform(0, 0.7) * (dynamics == "ar1")
    loadings, sizes = rng.uniform(0.35, 0.8) * np.array([1.25, 1.15, 1.05, 0.95, 0.7]), scale * OBLIGORS

    def pd(factor: np.ndarray) -> np.ndarray:
        return -np.expm1(-PD * np.exp(factor * loadings - loadings**2 / 2))

    path = Autoregression.stationary(persistence).simulate(rng.standard_normal((YEARS, 1)))
    defaults = 1.0 * rng.binomial(sizes.astype(int), pd(path))
    history = DefaultHistory(2000 + np.arange(YEARS), "year", GRADES, defaults, np.tile(sizes, (YEARS, 1)))
    fit = PoissonFactorModel(1, dynamics, uncertainty=True, exposure="time-at-risk").fit(
        history, standard_errors=False
    )
    nodes, weights = normal_nodes(1)
    truth = cohort_total(pd(persistence * path[-1] + np.sqrt(1 - persistence**2) * nodes), sizes, weights)
    return Trial(truth, fit.with_uncertainty(False).forecast(), fit.forecast())


def true_model(name: str, rng: np.random.Generator) -> ProbitModel | LogitModel:
    persistence, correlation = rng.uniform(0, 0.7), rng.uniform(0.03, 0.15)
    loading, one = np.sqrt(correlation / (1 - correlation)), Autoregression.stationary(persistence)
    if name == "default-only":
        return ProbitModel.from_averages(GRADES, PD, loading, one)
    if name == "two-factor":
        two = Autoregression.stationary([persistence, 0.4], np.array([[1, 0.6], [0.6, 1]]))
        return ProbitModel.from_averages(GRADES, PD, [loading, 0.18], two, MOVES)
    odds = np.column_stack([MOVES, PD / (1 - PD)]) / np.diag(MOVES)[:, None]
    loadings = loading * np.column_stack([np.sign(STEPS), np.full(5, 2.0)])
    return LogitModel(GRADES, np.log(odds), loadings[..., None], one)


def transition_trial(name: str, scale: float, rng: np.random.Generator) -> Trial:
    model, sizes = true_model(name, rng), scale * OBLIGORS
    counts, path = model.simulate(sizes, YEARS, rng)
    settings = CalibrateSettings(model=name, method="laplace", uncertainty=True)
    fit = fit_counts(counts, GRADES, settings)
    forecast = with_posterior(forecast_of(fit, "year"), fit, counts, None, settings)
    known = Normal(path[-1], np.zeros((len(path[-1]),) * 2))
    truth = DefaultForecast(model, Cycle(model.dynamics, known), "year")

    variance = model.factor_loadings[0] ** 2
    correlation, pooled = asset_correlations(fit, forecast.predictive, None)[0], cohort_estimate(counts)
    long_run = truth.through_the_cycle().expected_matrix()[:, -1]
    inside = (pooled.lower[:, -1] <= long_run) & (long_run <= pooled.upper[:, -1])
    return Trial(
        truth.total_defaults(sizes),
        forecast.with_uncertainty(False).total_defaults(sizes),
        forecast.total_defaults(sizes),
        {
            "correlation": correlation.low <= variance / (fit.own_variance + variance) <= correlation.high,
            **dict(zip(GRADES, inside, strict=True)),
        },
    )


WORLDS: dict[str, Callable[[np.random.Generator], Trial]] = {
    "Poisson, iid": partial(poisson_trial, "iid", 1),
    "Poisson, AR(1)": partial(poisson_trial, "ar1", 1),
    "Poisson, AR(1), a tenth of the obligors": partial(poisson_trial, "ar1", 0.1),
    "default-only": partial(transition_trial, "default-only", 1),
    "default-only, a tenth of the obligors": partial(transition_trial, "default-only", 0.1),
    "default-only, ten times the obligors": partial(transition_trial, "default-only", 10),
    "two-factor": partial(transition_trial, "two-factor", 1),
    "logit": partial(transition_trial, "logit", 1),
}


def row(world: str, histories: int) -> list[object]:
    start, exceeded, covered = time.process_time(), [], []
    for index in range(histories):
        try:
            trial = WORLDS[world](seeded_rng(1, world, index))
        except FitError:
            continue
        exceeded.append(
            [trial.truth.exceedance(law.var(q)) for law in (trial.plain, trial.predictive) for q in LEVELS]
        )
        covered.append([*trial.covered.values()])
    means, errors = 100 * np.mean(exceeded, axis=0), 100 * np.std(exceeded, axis=0) / np.sqrt(len(exceeded))
    shares = np.mean(covered, axis=0)
    return [
        world,
        len(exceeded),
        *(f"{mean:.2f}%" for mean in means[:2]),
        f"{means[2]:.2f}% ± {errors[2]:.2f}",
        f"{means[3]:.3f}% ± {errors[3]:.3f}",
        *([f"{shares[0]:.1%}", f"{shares[1:].min():.1%}"] if len(shares) else ["", ""]),
        f"{time.process_time() - start:.0f}",
    ]


def errors_against_spread(seeds: int = 30) -> None:
    """With uncertainty, the stated standard errors over the spread of the figures between seeds."""
    rng = np.random.default_rng(1)
    counts = true_model("default-only", rng).simulate(OBLIGORS, YEARS, rng)[0]
    history = DefaultHistory(2000 + np.arange(YEARS), "year", GRADES, counts[..., 1], counts.sum(axis=2))
    columns = {"ead": rng.lognormal(0, 0.5, 300), "lgd": 0.45, "rating": np.resize(GRADES, 300)}
    book = pl.DataFrame({"obligor": [f"o{i}" for i in range(300)], **columns})
    fits = {
        "Poisson": obligor.PoissonFactorModel(1, "ar1", uncertainty=True, exposure="time-at-risk"),
        "default-only": None,
    }
    rows = []
    for name, model in fits.items():
        figures = []
        for seed in range(seeds):
            fit = (
                model.fit(history, seed=seed)
                if model
                else obligor.calibrate(history, None, seed, method="laplace", uncertainty=True)
            )
            law = obligor.simulate(book, fit, 10_000, seed)
            figures.append([at(0.999) for at in (law.var, law.es, law.var_se, law.es_se)])
        ratios = np.mean(figures, axis=0)[2:] / np.std(figures, axis=0, ddof=1)[:2]
        rows.append([name, *(f"{ratio:.2f}" for ratio in ratios)])
    print_table(f"Stated error over the spread of {seeds} seeds", ["Model", "99.9% VaR", "ES"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--histories", type=int, default=500)
    parser.add_argument("--only", default="", help="the worlds whose name has this text")
    given = parser.parse_args()
    header = ["Model", "Fits", "99% at the estimates", "99.9%", "99% with uncertainty", "99.9%"]
    print_table(
        "Exceedance of VaR, and coverage",
        [*header, "Asset correlation covered", "Cohort PD covered, worst grade", "CPU seconds"],
        [row(world, given.histories) for world in WORLDS if given.only in world],
    )
    errors_against_spread()


if __name__ == "__main__":
    main()
