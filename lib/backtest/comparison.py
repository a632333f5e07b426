"""Several models' rolling forecasts, tested at several levels and ranked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field

import numpy as np

from ...schemas.settings.backtest import BacktestSettings
from ..credit.forecasting import Forecast
from ..credit.history import DefaultHistory
from ..numerics.arrays import Floats
from ..numerics.chunks import map_chunks, seeded_rng
from .battery import Battery, run_battery
from .null import CountNull
from .rolling import RollingForecasts
from .sample import Sample

CONFIDENCE_SET_SIZE = 0.1
_FEWEST_TO_RANK = 8


@dataclass(frozen=True)
class ModelRecord:
    """One model's backtest. It has no batteries if every window failed."""

    batteries: tuple[Battery, ...]  # by level
    parameters: Mapping[str, Floats]  # by window
    failures: Mapping[str, str]  # period -> why its window gave no forecast

    @property
    def periods(self) -> tuple[str, ...]:
        return self.batteries[0].sample.periods if self.batteries else ()

    def quantile_losses(self, periods: Sequence[str]) -> Floats:
        """(periods, levels)."""
        rows = np.isin(self.periods, periods)
        return np.column_stack([battery.sample.quantile_losses()[rows] for battery in self.batteries])


@dataclass(frozen=True)
class Ranking:
    """Models side by side, on the periods that all of them forecast."""

    periods: int = 0
    mean_quantile_loss: Mapping[str, float] = field(default_factory=dict)  # over periods and levels
    p_values: Mapping[str, float] = field(default_factory=dict)  # of the model confidence set on that loss
    p_values_by_level: tuple[Mapping[str, float], ...] = ()


def record_models(
    rolled: Mapping[str, RollingForecasts],
    history: DefaultHistory,
    settings: BacktestSettings,
    seed: int,
    executor: Executor | None = None,
) -> dict[str, ModelRecord]:
    jobs = [(name, level) for name, made in rolled.items() if made.rows for level in settings.levels]
    shared = rolled, history.labels, settings, seed
    batteries = dict(zip(jobs, map_chunks(_test, shared, jobs, executor, "Backtests"), strict=True))
    records = {}
    for name, made in rolled.items():
        keys = dict.fromkeys(key for forecast in made.forecasts for key in forecast.parameters)
        parameters = {key: np.array([f.parameters.get(key, np.nan) for f in made.forecasts]) for key in keys}
        tested = tuple(battery for (model, _), battery in batteries.items() if model == name)
        records[name] = ModelRecord(tested, parameters, made.failures)
    return records


def _test(
    shared: tuple[Mapping[str, RollingForecasts], list[str], BacktestSettings, int], job: tuple[str, float]
) -> Battery:
    (rolled, labels, settings, seed), (name, level) = shared, job
    made = rolled[name]
    sample = count_sample(made.losses, made.forecasts, level, [labels[row] for row in made.rows])
    return run_battery(sample, [CountNull(made.forecasts)], settings, seed)


def count_sample(
    losses: Floats, forecasts: Sequence[Forecast], level: float, periods: Sequence[str]
) -> Sample:
    """VaR, ES and the chance of a breach at `level`, from each period's forecast law."""
    figures = []
    for law in map(Forecast.law, forecasts):
        var = law.var(level)
        figures.append((var, max(float(law.exceedance(var)), 1e-15), law.es(level), law.sd))
    var_series, chances, es, sd = np.array(figures).T.copy()
    return Sample(tuple(periods), losses, var_series, level, chances, es, sd)


def rank(records: Mapping[str, ModelRecord], simulations: int, seed: int) -> Ranking:
    tested = {name: record for name, record in records.items() if record.batteries}
    common = sorted(set.intersection(*(set(record.periods) for record in tested.values()))) if tested else []
    if not common:
        return Ranking()
    losses = np.stack([record.quantile_losses(common) for record in tested.values()], axis=-1)
    means = dict(zip(tested, losses.mean(axis=(0, 1)).tolist(), strict=True))
    if len(tested) < 2 or len(common) < _FEWEST_TO_RANK:
        return Ranking(len(common), means)
    overall, *by_level = (
        dict(zip(tested, confidence_set(part, simulations, seed).tolist(), strict=True))
        for part in (losses.mean(axis=1), *losses.transpose(1, 0, 2))
    )
    return Ranking(len(common), means, overall, tuple(by_level))


def confidence_set(losses: Floats, simulations: int, seed: int) -> Floats:
    """Each model's p-value in the model confidence set of Hansen, Lunde and Nason (2011), from `losses`
    (periods, models). It uses the range statistic and a stationary bootstrap with blocks of root n."""
    from arch.bootstrap import MCS

    # A difference of losses that never varies cannot be studentised, so such models enter as one.
    centred, means = losses - losses.mean(axis=0), losses.mean(axis=0)
    alike = np.abs(centred[:, :, None] - centred[:, None, :]).max(axis=0) <= 1e-12 * np.abs(losses).max()
    leader = np.where(alike, means, np.inf).argmin(axis=1)
    distinct, place = np.unique(leader, return_inverse=True)
    p_values = np.ones(1)
    if len(distinct) > 1:
        # arch eliminates one model at a time, and cannot choose between two that are exactly level.
        nudged = losses[:, distinct] * (1 + 1e-10 * np.arange(len(distinct)))
        test = MCS(
            nudged, CONFIDENCE_SET_SIZE, simulations, method="r", seed=seeded_rng(seed, "confidence set")
        )
        test.compute()
        p_values = test.pvalues.sort_index().to_numpy()[:, 0]
    return np.where(np.isclose(means, means[leader], rtol=1e-9, atol=0), p_values[place], 0.0)
