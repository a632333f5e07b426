"""The five experiments of He, Khedher and Spreij, "A dimension reduction approach for loss valuation in
credit risk modelling" (section 4.3), at full size: python benchmarks/valuation_experiments.py

It takes a few CPU minutes. `--calibrated` puts a four-factor model fitted to the counts in place of the one
that generated them. `--histories N` instead repeats a small form of the last experiment on N histories.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from harness import print_table

from obligor.lib.credit.cycle import Cycle, Normal
from obligor.lib.formats import percent
from obligor.lib.migration.fitting import fit_counts
from obligor.lib.numerics.chunks import core_count
from obligor.lib.valuation import experiment
from obligor.lib.valuation.collateral import expected_lgd, simulate_returns
from obligor.lib.valuation.comparison import compare
from obligor.lib.valuation.economy import Economy
from obligor.lib.valuation.grid import GridPlan, build_grid
from obligor.lib.valuation.horizon import Horizon
from obligor.lib.valuation.projection import LinearProjection
from obligor.lib.valuation.surrogate import Surrogate
from obligor.schemas.settings.calibrate import CalibrateSettings
from obligor.schemas.settings.valuation import CollateralSettings, GridSettings

FULL = GridSettings(nodes=15, random_points=1000, paths=1000, check_scenarios=50_000, check_paths=20_000)
SMALL = GridSettings(check_scenarios=4000, check_paths=1000)
STARTS = {"point in time": False, "through the cycle": True}
LEVELS = (0.95, 0.99, 0.999)
MEASURES = ["EL", "VaR 95%", "VaR 99%", "VaR 99.9%"]
SIGNAL_PCA = "pca2 of log odds"


def plan_for(settings, through_the_cycle, seed=1, calibrated=False):
    economy, counts = experiment.paper_economy(seed)
    if calibrated:
        fit = fit_counts(
            counts, economy.grades, CalibrateSettings(model="logit", factors=4, method="laplace")
        )
        economy = Economy(
            fit.model, Cycle(fit.model.dynamics, Normal(fit.cycle[-1], fit.cycle_covariance[-1]))
        )
    horizon = Horizon(economy.through_the_cycle() if through_the_cycle else economy, 1, CollateralSettings())
    return GridPlan(horizon, experiment.PERIODS, counts, settings, through_the_cycle, seed)


def grid_for(plan, executor):
    """With one more rival: PCA of the log odds, which does not depend on how the factors are scaled."""
    grid, economy = build_grid(plan, executor), plan.horizon.economy
    slopes = economy.slopes.reshape(-1, economy.factors)
    signals = Normal(slopes @ plan.law.mean, slopes @ plan.law.covariance @ slopes.T)
    projection = LinearProjection(slopes.T @ LinearProjection.principal_components(signals, 2).axes)
    rival = Surrogate.fit(projection, *plan.points(), grid.curves)
    return replace(grid, surrogates=grid.surrogates | {SIGNAL_PCA: rival})


def comparison_for(plan, grid):
    loans = experiment.unit_loans(plan.horizon)
    return compare(plan, grid, loans.after_horizon, plan.horizon.economy.grades, LEVELS)


def transition_probabilities(plan, grid, rng):
    economy, law = plan.horizon.economy, plan.law
    paths = economy.cycle.paths_from_today(rng.standard_normal((100, 3, economy.factors)))
    bayes, axes = (grid.surrogates[method].projection for method in ("bayes2", "pca2"))
    found = {
        "bayes2": bayes.low.matrices(bayes.smooth(paths)[:, 0]),
        "bayes2, next period at its mean": bayes.low.matrices(bayes(paths[:, 0])),
        "pca2": economy.matrices(law.mean + axes(paths[:, 0] - law.mean) @ axes.axes.T),
    }
    exact = economy.matrices(paths[:, 0])
    rows = [[name, *map(percent, np.abs(each / exact - 1).mean(axis=(0, 2)))] for name, each in found.items()]
    print_table("1. Mean relative error in transition probabilities", ["Method", *economy.grades], rows)


def expected_pd(plan, grid, rng, executor):
    starts, grades = plan.law.draw(rng.standard_normal((1000, 4))), plan.horizon.economy.grades

    def simulated(paths):
        return replace(plan.simulation, paths=paths).curves(starts, 2, f"{paths}", executor).cumulative_pd

    exact = simulated(20_000)
    rows = [
        [f"{paths:,}", *map(percent, np.abs(simulated(paths) / exact - 1).max(axis=(1, 2)))]
        for paths in (500, 1000, 5000, 10_000)
    ]
    print_table("2. Largest relative difference in cumulative PD from 20,000 paths", ["Paths", *grades], rows)
    rows = [
        [method, *map(percent, np.abs(surrogate(starts).cumulative_pd / exact - 1).mean(axis=(1, 2)))]
        for method, surrogate in grid.surrogates.items()
    ]
    print_table("3. Mean relative error in cumulative PD at 1,000 new points", ["Method", *grades], rows)


def collateral_lgd(rng):
    ltvs, batches, rows = (0.8, 1, 1.5, 2), 20, []
    for last_return in (-0.1, 0, 0.1):
        collateral, means = CollateralSettings(last_return=last_return), np.zeros((len(ltvs), 30))
        for _ in range(batches):
            shocks = rng.standard_normal((1_000_000 // batches, 30))
            prices = np.exp(simulate_returns(collateral, 0 * shocks, shocks).cumsum(axis=1))
            means += [np.maximum(1 - prices / ltv, 0).mean(axis=0) / batches for ltv in ltvs]
        gaps = np.abs(means - [expected_lgd(collateral, ltv, 30) for ltv in ltvs]).max(axis=1)
        rows.append([last_return, *(f"{gap:.5f}" for gap in gaps)])
    header = ["Starting return", *(f"LTV {ltv}" for ltv in ltvs)]
    print_table("4. Largest gap in expected LGD between the formula and a million paths", header, rows)


def risk_measures(comparison):
    rows = []
    for i, rating in enumerate(comparison.series):
        rows.append([rating, "nested simulation", *(f"{loss:.4f}" for loss in comparison.nested[i])])
        rows += [
            ["", name, *(f"{e:+.2%}" for e in comparison.errors(name)[i])] for name in comparison.estimates
        ]
    print_table(
        "5. Loss of a unit loan, and each method's relative error", ["Rating", "Method", *MEASURES], rows
    )
    worst = comparison.worst_errors(comparison.chosen).max()
    print(f"\nThe default is {comparison.chosen}. Its worst error is {worst:.3%} (target: 1%).")


def histories(count, calibrated, executor):
    rivals, rows = ("bayes2", "pca2", SIGNAL_PCA, "polynomial"), []
    for start, long_run in STARTS.items():
        plans = [plan_for(SMALL, long_run, seed, calibrated) for seed in range(1, count + 1)]
        found = [comparison_for(plan, grid_for(plan, executor)) for plan in plans]
        errors = np.array([[np.abs(each.errors(name)[:, 1:]).mean() for each in found] for name in rivals])
        wins = (f"{(errors[0] < other).sum()} of {count}" for other in errors[1:3])
        rows.append([start, *map(percent, errors.mean(axis=1)), *wins])
    header = ["Start", *rivals, "bayes2 beats pca2", f"bayes2 beats {SIGNAL_PCA}"]
    print_table(f"Mean absolute VaR error over {count} generated histories", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calibrated", action="store_true")
    parser.add_argument("--histories", type=int, metavar="N")
    options, rng = parser.parse_args(), np.random.default_rng(1)
    with ThreadPoolExecutor(core_count()) as executor:
        if options.histories:
            histories(options.histories, options.calibrated, executor)
            return
        for start, long_run in STARTS.items():
            print(f"\n# Start: {start}")
            plan = plan_for(FULL, long_run, calibrated=options.calibrated)
            grid = grid_for(plan, executor)
            transition_probabilities(plan, grid, rng)
            expected_pd(plan, grid, rng, executor)
            risk_measures(comparison_for(plan, grid))
        collateral_lgd(rng)


if __name__ == "__main__":
    main()
