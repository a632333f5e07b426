"""The rolling comparison on US bankruptcies: 138 refits of each model, and every test at five levels."""

import argparse
import time

import numpy as np
from harness import SHARED_DATA, cpu_seconds, print_table
from scipy import stats
from scipy.optimize import minimize

from obligor.lib.backtest.analysis import compare_models
from obligor.lib.credit.default_counts import read_default_counts
from obligor.lib.defaults.forecasters import BestForecaster, ClassicalForecaster, FactorForecaster
from obligor.lib.defaults.model import PoissonFactorModel
from obligor.schemas.settings.backtest import BacktestSettings

WINDOW, TARGET_SECONDS = 34, 30


def plain_fit(defaults):
    """The baseline: a fixed 101-point grid filter in NumPy, maximised with numerical gradients."""
    grid, segments = np.linspace(-5, 5, 101), defaults.shape[1]

    def loss(values):
        log_rates, persistence = values[:segments] + grid[:, None] * values[segments:-1], np.tanh(values[-1])
        heights = np.exp(defaults @ log_rates.T - np.exp(log_rates).sum(axis=1))
        kernel = np.exp(-((grid - persistence * grid[:, None]) ** 2) / (2 * (1 - persistence**2)))
        kernel /= kernel.sum(axis=1, keepdims=True)
        law, total = stats.norm.pdf(grid) * 0.1, 0.0
        for height in heights:
            law = law * height
            total += np.log(law.sum())
            law = law / law.sum() @ kernel
        return -total

    start = np.concatenate([np.log(defaults.mean(axis=0) + 0.01), np.full(segments, 0.5), [1.0]])
    return minimize(loss, start, method="L-BFGS-B", bounds=[(-8, 4)] * segments + [(-3, 3)] * (segments + 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--uncertainty", action="store_true", help="add AR(1) with parameter uncertainty")
    history = read_default_counts(SHARED_DATA / "defaults" / "bankruptcies_by_sector.csv")
    models = {name: PoissonFactorModel(dynamics=name) for name in ("iid", "ar1")}
    if uncertainty := parser.parse_args().uncertainty:
        models["ar1 with uncertainty"] = PoissonFactorModel(dynamics="ar1", uncertainty=True)
    forecasters = {"classical": ClassicalForecaster()} | {n: FactorForecaster(m) for n, m in models.items()}
    forecasters["best"] = BestForecaster()
    compare_models(history.rows(100, 124), forecasters, BacktestSettings(window=12, levels=0.5))  # compiles

    start = time.process_time()
    result = compare_models(history, forecasters, BacktestSettings(window=WINDOW))
    seconds = time.process_time() - start
    rows = []
    for name, record in result.models.items():
        ends = record.batteries[0], record.batteries[-1]
        rows.append(
            [
                name,
                f"{models[name].fit(history).loglik:.2f}" if name in models else "",
                *(f"{end.sample.breaches} ({end.expected_breaches:.1f})" for end in ends),
                f"{ends[1].tests['uc'].p_value_exact:.3f}",
                f"{result.ranking.mean_quantile_loss[name]:.3f}",
                len(record.failures),
            ]
        )
    header = ["Model", "Log-likelihood", "Breaches at 90% (due)", "at 98% (due)", "Exact UC p at 98%"]
    print_table(
        f"{result.ranking.periods} forecasts", [*header, "Mean quantile loss", "Failed windows"], rows
    )
    if uncertainty:
        return
    windows = [history.rows(row, row + WINDOW) for row in range(0, 138, 14)]
    ours = cpu_seconds(lambda: [models["ar1"].fit(window, standard_errors=False) for window in windows], 2)
    plain = cpu_seconds(lambda: [plain_fit(window.defaults) for window in windows], 1)
    rows = [
        ["The whole comparison", f"{seconds:.1f}", f"target {TARGET_SECONDS}"],
        [
            f"{len(windows)} AR(1) refits",
            f"{ours:.2f}",
            f"{plain / ours:.1f} times as fast as a plain grid filter",
        ],
    ]
    print_table("CPU time", ["Work", "Seconds", "Against"], rows)


if __name__ == "__main__":
    main()
