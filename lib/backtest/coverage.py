"""Tests on the breaches alone: Kupiec's (1995) unconditional coverage, Christoffersen's (1998)
independence and conditional coverage, and the Basel traffic light.

The three likelihood ratios depend only on the number of breaches, the number of runs that they form, and
whether the first and last periods are breaches. Exact p-values add up the probabilities of those patterns.
Where the chance of a breach is not 1 - level, they test against the forecasts' own chances.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, bdtrc, gammaln, xlog1py, xlogy

from ..numerics.arrays import Bools, Floats
from .sample import Outcome, Sample, less_rounding

_NEGLIGIBLE = 1e-30
_MOST_RECURSION_CELLS = 3e7
_DEGREES = {"uc": 1, "ind": 1, "cc": 2}


class Pattern(NamedTuple):
    breaches: Floats | float
    runs: Floats | float
    first: Floats | float  # 1 if the first period is a breach
    last: Floats | float

    @classmethod
    def of(cls, breached: Bools) -> "Pattern":
        """Along the last axis."""
        breaches, repeats = breached.sum(axis=-1), (breached[..., 1:] & breached[..., :-1]).sum(axis=-1)
        parts = breaches, breaches - repeats, breached[..., 0], breached[..., -1]
        return cls(*np.array(parts, dtype=np.float64))


def likelihood_ratios(pattern: Pattern, periods: int, chance: float) -> dict[str, Floats]:
    breaches, runs, first, last = pattern
    null = xlogy(breaches, chance) + xlog1py(periods - breaches, -chance)
    coverage = np.maximum(2 * (_best_loglik(breaches, periods - breaches) - null), 0.0)
    repeats, onsets, ends = breaches - runs, runs - first, runs - last
    calm = periods - 1 - repeats - onsets - ends
    markov = _best_loglik(onsets, calm) + _best_loglik(repeats, ends)
    independence = np.maximum(2 * (markov - _best_loglik(onsets + repeats, calm + ends)), 0.0)
    return {"uc": coverage, "ind": independence, "cc": coverage + independence}


def _best_loglik(hits: Floats | float, misses: Floats | float) -> Floats:
    return np.asarray(xlogy(hits, hits) + xlogy(misses, misses) - xlogy(hits + misses, hits + misses))


def coverage_tests(sample: Sample) -> dict[str, Outcome]:
    """A test that is too large to enumerate comes back without an exact p-value."""
    periods, seen, chance = len(sample), Pattern.of(sample.breached), float(sample.chances.mean())
    textbook = likelihood_ratios(seen, periods, sample.tail)
    exact = exact_p_values(sample, likelihood_ratios(seen, periods, chance))
    outcomes = {name: Outcome.chi_square(float(textbook[name]), df) for name, df in _DEGREES.items()}
    for name, value in exact.items():
        outcomes[name] = replace(outcomes[name], p_value_exact=float(value), method="enumerated")
    if sample.ties and sample.is_nominal:
        tied = float(allowing_for_ties(sample, np.array(float(sample.breaches))))
        outcomes["uc"] = replace(outcomes["uc"], details={"p_value_with_ties": tied})
    if periods < 2:
        outcomes |= dict.fromkeys(("ind", "cc"), Outcome(reason="needs at least 2 periods"))
    return outcomes


def exact_p_values(sample: Sample, observed: Mapping[str, Floats]) -> dict[str, Floats]:
    """For arrays of likelihood ratios, by test. IND and CC are left out if too large to enumerate."""
    periods, chance, counts = len(sample), float(sample.chances.mean()), breach_count_law(sample.chances)
    ratios = likelihood_ratios(Pattern(np.arange(len(counts), dtype=float), 0, 0, 0), periods, chance)
    bars = {name: np.unique(less_rounding(values)) for name, values in observed.items()}
    # The probability of the patterns that reach each bar, but not the next.
    masses = {"uc": _masses(bars["uc"], ratios["uc"], counts)}
    for pattern, probabilities in _patterns(sample.chances, counts) or ():
        ratios = likelihood_ratios(pattern, periods, chance)
        for name in bars.keys() - {"uc"}:
            masses[name] = masses.get(name, 0.0) + _masses(bars[name], ratios[name], probabilities)
    return {
        name: np.minimum(mass[::-1].cumsum()[::-1], 1.0)[
            bars[name].searchsorted(less_rounding(observed[name]))
        ]
        for name, mass in masses.items()
    }


def _masses(bars: Floats, ratios: Floats, probabilities: Floats) -> Floats:
    return np.bincount(bars.searchsorted(ratios, side="right"), probabilities, len(bars) + 1)[1:].astype(
        float
    )


def allowing_for_ties(sample: Sample, breaches: Floats) -> Floats:
    """A right VaR has P[loss > VaR] <= 1 - level <= P[loss >= VaR], so each side counts ties its own way."""
    too_many = np.where(breaches > 0, bdtrc(breaches - 1, len(sample), sample.tail), 1.0)
    too_few = bdtr(np.minimum(breaches + sample.ties, len(sample)), len(sample), sample.tail)
    return np.asarray(np.minimum(1.0, 2 * np.minimum(too_many, too_few)))


def breach_count_law(chances: Floats) -> Floats:
    """The probabilities of 0, 1, 2, ... breaches, up to where they become negligible."""
    law = np.ones(1)
    for chance in chances:
        law = np.convolve(law, (1 - chance, chance))
        if law[-1] < _NEGLIGIBLE:
            law = law[:-1]
    return law


def _patterns(chances: Floats, counts: Floats) -> Iterator[tuple[Pattern, Floats]] | None:
    if np.ptp(chances) <= 1e-12:
        return _counted_patterns(len(chances), counts)
    if len(chances) * len(counts) ** 2 > _MOST_RECURSION_CELLS:
        return None
    return _recursed_patterns(chances, len(counts))


def _counted_patterns(periods: int, counts: Floats) -> Iterator[tuple[Pattern, Floats]]:
    """With equal chances, every order of the same number of breaches is equally likely."""
    for breaches in np.flatnonzero(counts > _NEGLIGIBLE).tolist():
        if breaches in (0, periods):
            every = np.array([float(breaches > 0)])
            yield Pattern(breaches * every, every, every, every), counts[breaches : breaches + 1]
            continue
        first, last, runs = np.meshgrid([0.0, 1.0], [0.0, 1.0], np.arange(1.0, breaches + 1))
        gaps = runs + 1 - first - last
        possible = (gaps >= 1) & (gaps <= periods - breaches)
        first, last, runs, gaps = first[possible], last[possible], runs[possible], gaps[possible]
        ways = _log_choose(breaches - 1, runs - 1) + _log_choose(periods - breaches - 1, gaps - 1)
        share = np.exp(ways - _log_choose(periods, breaches))
        yield Pattern(np.full_like(runs, breaches), runs, first, last), counts[breaches] * share


def _log_choose(total: float, taken: Floats | float) -> Floats:
    return np.asarray(gammaln(total + 1) - gammaln(taken + 1) - gammaln(total - taken + 1))


def _recursed_patterns(chances: Floats, size: int) -> Iterator[tuple[Pattern, Floats]]:
    """With unequal chances, carry the law of (first, last, breaches, runs) from period to period."""
    law = np.zeros((2, 2, size + 1, size + 1))
    law[0, 0, 0, 0], law[1, 1, 1, 1] = 1 - chances[0], chances[0]
    for chance in chances[1:]:
        following = np.zeros_like(law)
        following[:, 0] = (1 - chance) * (law[:, 0] + law[:, 1])
        following[:, 1, 1:, 1:] = chance * law[:, 0, :-1, :-1]
        following[:, 1, 1:] += chance * law[:, 1, :-1]
        law = following
    for first, last in product((0, 1), repeat=2):
        breaches, runs = np.nonzero(law[first, last])
        yield (
            Pattern(breaches.astype(float), runs.astype(float), first, last),
            law[first, last, breaches, runs],
        )


@dataclass(frozen=True)
class TrafficLight:
    """The Basel Committee's (1996) zones: yellow from a `probability` of 95%, red from 99.99%."""

    zone: str
    probability: float  # of this many breaches or fewer

    @classmethod
    def of(cls, sample: Sample) -> "TrafficLight":
        probability = min(float(breach_count_law(sample.chances)[: sample.breaches + 1].sum()), 1.0)
        # In a very short sample even no breach at all has a probability above 95%.
        if probability < 0.95 or not sample.breaches:
            return cls("green", probability)
        return cls("yellow" if probability < 0.9999 else "red", probability)
