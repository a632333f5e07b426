"""Every test on one series of forecasts.

Finite-sample p-values that cannot be enumerated are Monte Carlo tests (Dufour, 2006): the rank of the
observed statistic among those of histories simulated from the forecasts. Histories on which a statistic is
undefined are left out, so each p-value is conditional on the test being possible.
Where the forecasts leave the law of the losses open, the p-value is the largest over several such laws.
"""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ...schemas.settings.backtest import BacktestSettings
from ..numerics.arrays import Floats
from ..numerics.chunks import map_chunks, seeded_rng, split
from . import clustering, coverage, shortfall
from .null import Null
from .quantile_regression import vq_statistics, vq_test
from .sample import Outcome, Sample, at_least
from .shortfall_regression import bayer_dimitriadis_test, esr_statistics

VAR_TESTS = {
    "uc": "Unconditional coverage (UC)",
    "ind": "Independence (IND)",
    "cc": "Conditional coverage (CC)",
    "dq": "Dynamic quantile (DQ)",
    "vq": "VaR quantile (VQ)",
    "duration": "Duration",
}
ES_TESTS = {
    "mcneil_frey": "McNeil-Frey (McF)",
    "nolde_ziegel": "Nolde-Ziegel (NZ)",
    "bayer_dimitriadis": "Bayer-Dimitriadis (BD)",
    "acerbi_szekely": "Acerbi-Szekely (AS)",
}
TESTS = VAR_TESTS | ES_TESTS
_CHUNK_CELLS = 150_000


@dataclass(frozen=True)
class Battery:
    sample: Sample
    tests: Mapping[str, Outcome]
    traffic_light: coverage.TrafficLight
    power: float  # against breaches twice as frequent as forecast

    @property
    def expected_breaches(self) -> float:
        return float(self.sample.chances.sum())

    @property
    def quantile_loss(self) -> float:
        return float(self.sample.quantile_losses().mean())

    @property
    def fz0_loss(self) -> float | None:
        losses = self.sample.fz0_losses()
        return None if losses is None else float(losses.mean())

    def summary(self) -> dict[str, Any]:
        return {
            "n": len(self.sample),
            "breaches": self.sample.breaches,
            "expected_breaches": self.expected_breaches,
            "ties": self.sample.ties,
            "quantile_loss": self.quantile_loss,
            "fz0_loss": self.fz0_loss,
            "traffic_light": asdict(self.traffic_light),
            "power": self.power,
            "tests": {name: outcome.summary() for name, outcome in self.tests.items()},
        }


@dataclass(frozen=True)
class _Simulation:
    sample: Sample
    nulls: Sequence[Null]
    names: tuple[str, ...]
    lags: int
    seed: int


def run_battery(
    sample: Sample,
    nulls: Sequence[Null],
    settings: BacktestSettings,
    seed: int = 1,
    executor: Executor | None = None,
) -> Battery:
    tests = coverage.coverage_tests(sample) | {
        "dq": clustering.dq_test(sample, settings.lags),
        "vq": vq_test(sample),
        "duration": clustering.duration_test(sample),
    }
    if sample.es is None:
        tests |= dict.fromkeys(ES_TESTS, Outcome(reason="needs ES forecasts"))
    else:
        tests |= {
            "mcneil_frey": shortfall.mcneil_frey_test(
                sample, settings.simulations, seeded_rng(seed, "bootstrap")
            ),
            "nolde_ziegel": shortfall.nolde_ziegel_test(sample),
            "bayer_dimitriadis": bayer_dimitriadis_test(sample),
            "acerbi_szekely": shortfall.acerbi_szekely_test(sample),
        }
    names = tuple(name for name, test in tests.items() if not test.reason and test.p_value_exact is None)
    for name, value in simulated_p_values(sample, nulls, names, settings, seed, executor).items():
        tests[name] = replace(tests[name], p_value_exact=value, method="simulated")
    return Battery(sample, tests, coverage.TrafficLight.of(sample), coverage.power_against_doubling(sample))


def simulated_p_values(
    sample: Sample,
    nulls: Sequence[Null],
    names: tuple[str, ...],
    settings: BacktestSettings,
    seed: int = 1,
    executor: Executor | None = None,
) -> dict[str, float]:
    """For those of the named tests whose statistic is defined on the sample."""
    job = _Simulation(sample, nulls, names, settings.lags, seed)
    chunks = split(settings.simulations, max(1, _CHUNK_CELLS // len(sample)))
    label = "Simulating p-values" if executor else ""
    simulated = np.concatenate(list(map_chunks(_simulate, job, chunks, executor, label)), axis=2)
    return {
        name: float(
            np.max((1 + at_least(draws, observed).sum(axis=1)) / (1 + np.isfinite(draws).sum(axis=1)))
        )
        for name, (observed,), draws in zip(
            names, _statistics(job, sample.loss[None]), simulated, strict=True
        )
        if np.isfinite(observed)
    }


def _simulate(job: _Simulation, chunk: range) -> Floats:
    """(tests, nulls, histories)."""
    rng = seeded_rng(job.seed, "null histories", chunk.start)
    return np.stack([_statistics(job, null.draw(len(chunk), rng)) for null in job.nulls], axis=1)


def _statistics(job: _Simulation, losses: Floats) -> Floats:
    """(tests, histories). Each is large where it speaks against the forecasts."""
    sample = job.sample

    def ratio(name: str) -> Floats:
        pattern = coverage.Pattern.of(losses > sample.var)
        return coverage.likelihood_ratios(pattern, len(sample), float(sample.chances.mean()))[name]

    rules: dict[str, Callable[[], Floats]] = {
        "ind": lambda: ratio("ind"),
        "cc": lambda: ratio("cc"),
        "dq": lambda: clustering.dynamic_quantile(sample, losses, job.lags)[0],
        "vq": lambda: vq_statistics(sample, losses)[0],
        "duration": lambda: clustering.duration_ratio(sample, losses)[0],
        "mcneil_frey": lambda: shortfall.mcneil_frey_statistics(sample, losses),
        "nolde_ziegel": lambda: shortfall.nolde_ziegel_statistics(sample, losses),
        "bayer_dimitriadis": lambda: esr_statistics(sample, losses),
        "acerbi_szekely": lambda: shortfall.acerbi_szekely_statistics(sample, losses),
    }
    return np.array([rules[name]() for name in job.names]).reshape(len(job.names), len(losses))
