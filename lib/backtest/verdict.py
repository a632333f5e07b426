"""What the tests amount to in plain words, and how often that verdict is itself wrong."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..numerics.arrays import Bools, Floats
from .battery import Battery
from .rule import FAULTS, SIZE
from .sample import Outcome

ENOUGH_POWER = 0.5
RULE = (
    "A forecast is rejected if the finite-sample p-value of UC, IND, DQ or the excess test is at most 5% "
    "divided by the number of them that are defined. A sample is too short if that verdict would miss a "
    "doubled breach rate more often than not."
)


@dataclass(frozen=True)
class Finding:
    status: Literal["rejected", "not rejected", "too short"]
    faults: tuple[str, ...]
    levels: tuple[float, ...]  # at which it is rejected
    size: float  # the chance of rejecting right forecasts
    power: float  # and of rejecting those that are breached twice as often as they say

    def summary(self) -> dict[str, str | float]:
        return {"verdict": self.status, "size": self.size, "power": self.power}


def fails_alone(test: Outcome) -> bool:
    return test.p_value_exact is not None and test.p_value_exact <= SIZE


def judge(*batteries: Battery) -> Finding:
    """One verdict on the same forecasts at one or more levels, among which the 5% is shared."""
    share = SIZE / len(batteries)
    faults = {battery.sample.level: _faults(battery, share) for battery in batteries}
    # Of the tails that the forecasts leave open, the least favourable counts.
    size = float(_rejection_rates([battery.if_right for battery in batteries], share).max())
    power = float(_rejection_rates([battery.if_doubled for battery in batteries], share).min())
    if levels := tuple(level for level, found in faults.items() if found):
        named = dict.fromkeys(fault for found in faults.values() for fault in found)
        return Finding("rejected", tuple(named), levels, size, power)
    return Finding("not rejected" if power >= ENOUGH_POWER else "too short", (), (), size, power)


def _rejects(p_values: Floats | float, share: float) -> Bools:
    return np.asarray(p_values <= share * (1 + 1e-12))


def _rejection_rates(by_level: Sequence[Floats], share: float) -> Floats:
    """Every level is simulated from one seed, so the same place holds the same history."""
    return np.asarray(_rejects(np.min(by_level, axis=0), share).mean(axis=1))


def _faults(battery: Battery, share: float) -> list[str]:
    failed = [name for name, value in battery.adjusted.items() if _rejects(value, share)]
    # DQ also reacts to the number of breaches and to their clustering, which the others name better.
    if "dq" in failed and {"uc", "ind"}.intersection(failed):
        failed.remove("dq")
    # So does IND's exact p-value, since few breaches leave its statistic near 0. The asymptotic one does not.
    if {"uc", "ind"} <= set(failed) and (battery.tests["ind"].p_value or 0.0) > SIZE:
        failed.remove("ind")
    side = "low" if battery.sample.breaches > battery.expected_breaches else "high"
    return [FAULTS[name].format(side=side) for name in failed]
