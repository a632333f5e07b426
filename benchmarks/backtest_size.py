"""How often each finite-sample test rejects at a nominal 5%: right forecasts (size) and low ones (power).

In each generated process the forecast reacts to past losses, as real ones do, although the simulated
p-values hold it fixed. The counts are tested against their whole forecast laws, and the continuous losses
from VaR and ES alone. A test that is undefined on a history does not reject it.
"""

import argparse
from functools import cache

import numpy as np
from harness import print_table
from scipy import stats

from obligor.lib.backtest.battery import TESTS, run_battery
from obligor.lib.backtest.comparison import count_sample
from obligor.lib.backtest.null import CountNull, residual_nulls
from obligor.lib.backtest.sample import Sample
from obligor.lib.backtest.verdict import judge
from obligor.lib.credit.forecasting import Forecast
from obligor.schemas.settings.backtest import BacktestSettings

LEVELS = {50: 0.9, 250: 0.975}
SETTINGS = BacktestSettings(simulations=99)  # a Monte Carlo test at 5% is exact with 99 draws
ROWS = [*TESTS.values(), "The verdict", "Its stated size"]
DISPERSION = 10
UNDERSTATED = 0.75  # of the true scale or mean, in the forecasts that are too low


def garch(law):
    """GARCH(1, 1) losses about a mean of 10, with shocks from `law`."""
    tails = {q: (law.ppf(q), law.expect(lb=law.ppf(q), conditional=True)) for q in LEVELS.values()}

    def draw(periods, level, share, rng):
        shocks, variances = law.rvs(periods, random_state=rng), np.ones(periods)
        for t in range(1, periods):
            variances[t] = 0.05 + (0.85 + 0.1 * shocks[t - 1] ** 2) * variances[t - 1]
        sd = np.sqrt(variances)
        var, es = (10 + share * sd * tail for tail in tails[level])
        sample = Sample((), 10 + sd * shocks, var, level, np.full(periods, round(1 - level, 15)), es)
        return sample, residual_nulls(sample)

    return draw


def counts(periods, level, share, rng):
    """Negative binomial defaults whose mean, in steps of a tenth, follows past defaults."""
    losses, tenths = np.zeros(periods), np.full(periods + 1, 80)
    for t in range(periods):
        losses[t] = rng.negative_binomial(DISPERSION, DISPERSION / (DISPERSION + tenths[t] / 10))
        tenths[t + 1] = round(12 + 0.5 * tenths[t] + 3.5 * losses[t])
    forecasts, table = count_forecasts(level, share)
    rows = tenths[:-1]
    sample = Sample((), losses, table.var[rows], level, table.chances[rows], table.es[rows])
    return sample, [CountNull([forecasts[row] for row in rows])]


@cache
def count_forecasts(level, share):
    means = share * np.arange(1000)[:, None] / 10
    laws = stats.nbinom.pmf(np.arange(400), DISPERSION, DISPERSION / (DISPERSION + means))
    forecasts = [Forecast(law) for law in laws]
    return forecasts, count_sample(np.zeros(len(laws)), forecasts, level, ())


def rejections(process, periods, share, histories):
    rejected = np.zeros(len(ROWS))
    for seed in range(histories):
        sample, nulls = process(periods, LEVELS[periods], share, np.random.default_rng([seed, periods]))
        battery = run_battery(sample, nulls, SETTINGS, seed)
        finding, values = judge(battery), [battery.tests[name].p_value_exact or 1.0 for name in TESTS]
        rejected += [*(value <= 0.05 for value in values), finding.status == "rejected", finding.size]
    return rejected / histories


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--histories", type=int, default=1000, help="per size; each power takes a fifth")
    parser.add_argument("--only", choices=["counts", "normal", "t(4)"], help="one process")
    options = parser.parse_args()
    histories = options.histories
    processes = {"counts": counts, "normal": garch(stats.norm()), "t(4)": garch(stats.t(4, scale=0.5**0.5))}
    cases = [(name, periods) for name in processes if options.only in (None, name) for periods in LEVELS]
    header = ["Test", *(f"{name}, n = {periods}" for name, periods in cases)]
    for title, share, count in (("Size", 1.0, histories), ("Power", UNDERSTATED, histories // 5)):
        rates = np.array([rejections(processes[name], periods, share, count) for name, periods in cases]).T
        rows = [[name, *(f"{rate:.1%}" for rate in row)] for name, row in zip(ROWS, rates, strict=True)]
        print_table(f"{title}: rejections in {count:,} generated histories", header, rows)


if __name__ == "__main__":
    main()
