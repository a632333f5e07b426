"""Monte Carlo tests (Dufour, 2006): a statistic's rank among those of histories drawn from the forecasts.

Histories on which a statistic is undefined are left out, so each p-value is conditional on the test being
possible. Where the forecasts leave the law of the losses open, the p-value is the largest over several laws.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from ...schemas.settings.backtest import BacktestSettings
from ..numerics.arrays import Floats
from ..numerics.chunks import map_chunks, seeded_rng, split
from . import clustering, coverage, shortfall
from .null import Null
from .quantile_regression import vq_statistics
from .sample import Sample, less_rounding
from .shortfall_regression import esr_statistics

_CHUNK_CELLS = 150_000


@dataclass(frozen=True)
class Simulation:
    sample: Sample
    nulls: Sequence[Null]
    names: tuple[str, ...]  # of the statistics
    settings: BacktestSettings
    seed: int
    rate: float = 1.0  # of breaches, as a multiple of the forecasts' own

    def run(self, executor: Executor | None = None) -> dict[str, Floats]:
        """Each statistic as (nulls, histories)."""
        chunks = split(self.settings.simulations, max(1, _CHUNK_CELLS // len(self.sample)))
        label = "Simulating p-values" if executor else ""
        simulated = np.concatenate(list(map_chunks(_simulate, self, chunks, executor, label)), axis=2)
        return dict(zip(self.names, simulated, strict=True))

    def observed(self) -> dict[str, Floats]:
        """The sample's own statistics, where they are defined."""
        found = zip(self.names, _statistics(self, self.sample.loss[None]), strict=True)
        return {name: value for name, value in found if np.isfinite(value).all()}


def ranked_p_values(simulated: Floats, statistics: Floats | None = None) -> Floats:
    """Of any array of `statistics`, among the (nulls, histories) of right forecasts.

    Without `statistics`, of each of those histories among the others.
    """
    values, bars = [], less_rounding(simulated if statistics is None else statistics)
    for null, draws in enumerate(simulated):
        ordered = np.sort(draws[~np.isnan(draws)])
        added = (np.arange(len(simulated)) != null)[:, None] if statistics is None else 1
        values.append(
            (added + len(ordered) - ordered.searchsorted(bars)) / (added + np.isfinite(draws).sum())
        )
    return np.asarray(np.max(values, axis=0))


def _simulate(job: Simulation, chunk: range) -> Floats:
    """(statistics, nulls, histories)."""
    rng = seeded_rng(job.seed, "null histories", chunk.start)
    return np.stack([_statistics(job, null.draw(len(chunk), rng, job.rate)) for null in job.nulls], axis=1)


def _statistics(job: Simulation, losses: Floats) -> Floats:
    """(statistics, histories). A test's is large where it speaks against the forecasts."""
    sample, pattern = job.sample, coverage.Pattern.of(losses > job.sample.var)
    ratios = coverage.likelihood_ratios(pattern, len(sample), float(sample.chances.mean()))
    rules: dict[str, Callable[[], Floats]] = {
        "breaches": lambda: np.asarray(pattern.breaches),
        "dq": lambda: clustering.dynamic_quantile(sample, losses, job.settings.lags)[0],
        "vq": lambda: vq_statistics(sample, losses)[0],
        "duration": lambda: clustering.duration_ratio(sample, losses)[0],
        "mcneil_frey": lambda: shortfall.mcneil_frey_statistics(sample, losses),
        "nolde_ziegel": lambda: shortfall.nolde_ziegel_statistics(sample, losses),
        "bayer_dimitriadis": lambda: esr_statistics(sample, losses),
        "acerbi_szekely": lambda: shortfall.acerbi_szekely_statistics(sample, losses),
        "excess": lambda: shortfall.excess_ratios(sample, losses),
    }
    rows = [ratios[name] if name in ratios else rules[name]() for name in job.names]
    return np.array(rows).reshape(len(job.names), len(losses))
