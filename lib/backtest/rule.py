"""The rule of the verdict, for the sample and for simulated histories alike.

Eleven tests at 5% each would fail a right model far more often than that. The verdict rests on four that
each look for a different fault, and shares the 5% among them (Bonferroni). Three see only which periods
are breaches and the fourth rises with every loss, so a deeper breach never improves the verdict.
"""

from collections.abc import Mapping

import numpy as np

from ..numerics.arrays import Floats
from .coverage import allowing_for_ties
from .sample import Outcome, Sample

SIZE = 0.05
FAULTS = {
    "uc": "the VaR is too {side}",
    "ind": "breaches depend on the period before",
    "dq": "breaches can be predicted",
    "excess": "the ES is too low",
}


def deciding_tests(sample: Sample, tests: Mapping[str, Outcome]) -> tuple[str, ...]:
    names = (name for name in FAULTS if not tests[name].reason)
    return tuple(name for name in names if not (name == "dq" and _is_coarse(sample)))


def adjusted_p_values(
    sample: Sample, p_values: Mapping[str, Floats], statistics: Mapping[str, Floats]
) -> dict[str, Floats]:
    """The deciding tests' p-values times their number. `statistics` are of the same histories."""
    values, breaches = dict(p_values), statistics["breaches"]
    if sample.ties and sample.is_nominal:
        values["uc"] = allowing_for_ties(sample, breaches)
    if "excess" in values and _is_coarse(sample):
        # Markov's inequality, which holds however few and deep the breaches of a discrete loss are.
        values["excess"] = np.maximum(values["excess"], 1 / np.maximum(statistics["excess"], 1))
    for name in {"ind", "dq"} & values.keys():  # one breach is no pattern, however unlikely its place
        values[name] = np.where(breaches < 2, 1.0, values[name])
    return {name: np.minimum(len(values) * value, 1.0) for name, value in values.items()}


def _is_coarse(sample: Sample) -> bool:
    """Whether ties are so common that, with no breach probabilities, simulated histories mislead."""
    return sample.is_nominal and sample.ties > 0.1 * sample.chances.sum()
