"""What the tests amount to, in plain words.

Ten tests at 5% each would fail a right model far more often than that. The verdict rests on four that
each look for a different fault, and shares the 5% among them (Bonferroni).
"""

from dataclasses import dataclass
from typing import Literal

from .battery import Battery
from .sample import Outcome

SIZE = 0.05
ENOUGH_POWER = 0.5
_FAULTS = {
    "uc": "the VaR is too {side}",
    "ind": "breaches depend on the period before",
    "dq": "breaches can be predicted",
    "mcneil_frey": "the ES is too low",
}
RULE = (
    "A forecast is rejected if the finite-sample p-value of UC, IND, DQ or McNeil-Frey is at most 5% divided "
    "by the number of them that are defined. A sample is too short if it would miss a doubled breach rate "
    "more often than not."
)


@dataclass(frozen=True)
class Finding:
    status: Literal["rejected", "not rejected", "too short"]
    faults: tuple[str, ...] = ()


def fails_alone(test: Outcome) -> bool:
    return test.p_value_exact is not None and test.p_value_exact <= SIZE


def judge(battery: Battery, size: float = SIZE) -> Finding:
    tests = {name: battery.tests[name] for name in _FAULTS if not battery.tests[name].reason}
    if battery.sample.is_nominal and battery.sample.ties > 0.1 * battery.expected_breaches:
        # With losses this coarse and no breach probabilities, the other two would blame a right forecast.
        tests = {name: test for name, test in tests.items() if name in ("uc", "ind")}
    values = {name: test.details.get("p_value_with_ties", test.p_value_exact) for name, test in tests.items()}
    failed = [name for name, value in values.items() if value <= size / len(values)]
    if battery.sample.breaches < 2:  # one breach is no pattern, however unlikely its place
        failed = [name for name in failed if name not in ("ind", "dq")]
    # DQ also reacts to the number of breaches and to their clustering, which the others name better.
    if "dq" in failed and {"uc", "ind"}.intersection(failed):
        failed.remove("dq")
    # So does IND's exact p-value, since few breaches leave its statistic near 0. The asymptotic one does not.
    if {"uc", "ind"} <= set(failed) and (tests["ind"].p_value or 0.0) > SIZE:
        failed.remove("ind")
    if failed:
        side = "low" if battery.sample.breaches > battery.expected_breaches else "high"
        return Finding("rejected", tuple(_FAULTS[name].format(side=side) for name in failed))
    return Finding("not rejected" if battery.power >= ENOUGH_POWER else "too short")
