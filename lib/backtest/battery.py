"""Every test on one series of forecasts, and the same verdict on histories simulated from them."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ...schemas.settings.backtest import BacktestSettings
from ..numerics.arrays import Floats
from ..numerics.chunks import seeded_rng
from . import clustering, coverage, shortfall
from .monte_carlo import Simulation, ranked_p_values
from .null import Null
from .quantile_regression import vq_test
from .rule import adjusted_p_values, deciding_tests
from .sample import Outcome, Sample
from .shortfall_regression import bayer_dimitriadis_test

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
    "excess": "Excess over VaR (EX)",
}
TESTS = VAR_TESTS | ES_TESTS


@dataclass(frozen=True)
class Battery:
    sample: Sample
    tests: Mapping[str, Outcome]
    traffic_light: coverage.TrafficLight
    adjusted: Mapping[str, float]  # the p-values that decide the verdict, times their number
    # The least of those in (nulls, histories) simulated from the forecasts, and at twice their breach rate.
    if_right: Floats
    if_doubled: Floats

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
            "tests": {name: outcome.summary() for name, outcome in self.tests.items()},
        }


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
            "excess": shortfall.excess_test(sample),
        }
    unranked = tuple(name for name, test in tests.items() if not test.reason and test.p_value_exact is None)
    deciding = deciding_tests(sample, tests)
    job = Simulation(sample, nulls, tuple(dict.fromkeys(("breaches", *deciding, *unranked))), settings, seed)
    observed, right = job.observed(), job.run(executor)
    for name in observed.keys() & set(unranked):
        value = ranked_p_values(right[name], observed[name]).item()
        tests[name] = replace(tests[name], p_value_exact=value, method="simulated")

    own = {name: np.array([tests[name].p_value_exact], dtype=float) for name in deciding}
    adjusted = {name: value.item() for name, value in adjusted_p_values(sample, own, observed).items()}
    doubled = replace(job, names=("breaches", *deciding), rate=2.0).run(executor)
    if_right, if_doubled = _least_p_values(sample, deciding, right, doubled)
    return Battery(sample, tests, coverage.TrafficLight.of(sample), adjusted, if_right, if_doubled)


def _least_p_values(
    sample: Sample, deciding: tuple[str, ...], right: Mapping[str, Floats], doubled: Mapping[str, Floats]
) -> Floats:
    """(2, nulls, histories): each simulated history, put through the tests as the sample was."""
    both = {name: np.stack([right[name], doubled[name]]) for name in doubled}
    values = coverage.exact_p_values(sample, {name: both[name] for name in ("uc", "ind") if name in deciding})
    for name in set(deciding) - values.keys():
        values[name] = np.stack([ranked_p_values(right[name]), ranked_p_values(right[name], doubled[name])])
    return np.asarray(np.min([*adjusted_p_values(sample, values, both).values()], axis=0))
