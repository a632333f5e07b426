"""A loss distribution: the one place that knows VaR, ES and their standard errors.

    VaR(level) = the smallest loss x with P[L > x] <= 1 - level
    ES(level)  = VaR + E[(L - VaR)+] / (1 - level)

Tail probabilities add weights from the worst loss down and are never renormalised, so the large
weights that importance sampling gives to mild scenarios put no noise into the tail.

Standard errors come from the spread between independent blocks of scenarios, so they stay right when
the scenarios within a block are stratified. VaR's is Woodruff's (1952): the error of the tail
probability, carried through the quantile function.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Literal

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from ..errors import InputError, require
from ..formats import level_key
from ..numerics.arrays import Floats

Measure = Literal["var", "es"]
MEASURES: tuple[Measure, Measure] = ("var", "es")

_Z95 = 1.959964
ROUNDING = 1e-9  # relative: 1 - 0.9 is not quite 0.1, and sums of the same losses differ with their order
ATOM_SCENARIOS = 100  # enough to read VaR contributions from the scenarios that lose exactly VaR
_VAR_WINDOW = 0.25  # otherwise from this share of the tail probability on either side


@dataclass(frozen=True, eq=False)
class LossDistribution:
    """Simulated scenarios or an exact discrete law. Build one with a `from_...` method."""

    losses: Floats
    weights: Floats  # probabilities; under importance sampling they sum to 1 only on average
    block: int = 1  # consecutive runs of this many scenarios are independent; 0 for an exact law

    @classmethod
    def from_samples(
        cls, losses: ArrayLike, likelihood_ratios: ArrayLike | None = None, block: int = 1
    ) -> LossDistribution:
        values = np.asarray(losses, dtype=np.float64)
        ratios = np.ones_like(values) if likelihood_ratios is None else np.asarray(likelihood_ratios)
        return cls(values, ratios / max(len(values), 1), block)

    @classmethod
    def from_atoms(cls, losses: ArrayLike, probabilities: ArrayLike) -> LossDistribution:
        """An exact law. The slightly negative masses that a Fourier inversion leaves count as zero."""
        masses = np.maximum(np.asarray(probabilities, dtype=np.float64), 0.0)
        return cls(np.asarray(losses, dtype=np.float64), masses, block=0)

    @classmethod
    def from_lattice(
        cls, probabilities: ArrayLike, step: float = 1.0, start: float = 0.0
    ) -> LossDistribution:
        """An exact law on start, start + step, start + 2 step and so on."""
        return cls.from_atoms(start + step * np.arange(np.size(probabilities)), probabilities)

    def __post_init__(self) -> None:
        if self.losses.ndim != 1 or self.losses.shape != self.weights.shape or not len(self.losses):
            raise ValueError("a loss distribution needs at least one loss, and one weight for each")
        if not (np.isfinite(self.losses).all() and np.isfinite(self.weights).all()):
            raise ValueError("losses and weights must be finite")

    def __len__(self) -> int:
        return len(self.losses)

    def __repr__(self) -> str:
        size = f"{len(self):,} {'exact points' if self.exact else 'scenarios'}"
        return f"LossDistribution({size}, mean={self.mean:.6g}, sd={self.sd:.6g})"

    @property
    def exact(self) -> bool:
        return self.block == 0

    @cached_property
    def mean(self) -> float:
        return float(np.average(self.losses, weights=self.weights))

    @cached_property
    def sd(self) -> float:
        return float(np.sqrt(np.average((self.losses - self.mean) ** 2, weights=self.weights)))

    @property
    def mean_se(self) -> float:
        return _spread(self._block_errors(self.weights * (self.losses - self.mean)))

    def var(self, level: float) -> float:
        """Value at risk: the smallest loss whose distribution function reaches `level`."""
        return self._exceeded_with(_tail(level))

    def es(self, level: float) -> float:
        """Expected shortfall: the mean of the worst 1 - `level` of outcomes."""
        return self.var(level) + float(self._excess(level).sum())

    def var_se(self, level: float) -> float:
        return _spread(self.errors("var", level))

    def es_se(self, level: float) -> float:
        return _spread(self.errors("es", level))

    def exceedance(self, losses: ArrayLike) -> Floats:
        """P[L > x] for each x."""
        worst_first, reached = self._ranked
        above = len(self) - np.searchsorted(worst_first[::-1], losses, side="right")
        return np.asarray(np.minimum(np.where(above > 0, reached[above - 1], 0.0), 1.0))

    def exceedance_se(self, loss: float) -> float:
        return _spread(self._block_errors(self.weights * (self.losses > loss)))

    def quantiles(self, tails: Floats) -> Floats:
        """The VaR for each of these tail probabilities."""
        worst_first, reached = self._ranked
        passed = np.searchsorted(reached, np.maximum(tails, 0.0) * (1 + ROUNDING), side="right")
        return worst_first[np.minimum(passed, len(self) - 1)]

    def tail_scenarios(self, level: float) -> float:
        """How many equally likely scenarios those that reach VaR are worth."""
        weights = self.weights[self.losses >= self.var(level)]
        return float(weights.sum() ** 2 / np.square(weights).sum())

    def change_from(self, base: LossDistribution, measure: Measure, level: float) -> tuple[float, float]:
        """VaR or ES less that of `base`, and the standard error of this difference.

        Scenarios are paired by position, so the noise of common random numbers cancels.
        """
        change: float = getattr(self, measure)(level) - getattr(base, measure)(level)
        ours, theirs = self.errors(measure, level), base.errors(measure, level)
        if self.exact or base.exact:
            return change, _spread(ours) + _spread(theirs)
        if (len(self), self.block) != (len(base), base.block):
            raise ValueError("only simulations of the same size and blocks can be paired")
        return change, _spread(ours - theirs)

    def euler_weights(self, measure: Measure, level: float) -> Floats:
        """Scenario weights under which the loss sums to the measure, and a part of it to its contribution.

        They give E[part | L = VaR] for VaR and the tail mean for ES (Tasche, "Capital allocation to
        business units and sub-portfolios: the Euler principle").
        """
        tail, var = _tail(level), self.var(level)
        at = np.abs(self.losses - var) <= ROUNDING * abs(var)
        if measure == "es":
            beyond = self.weights * ((self.losses > var) & ~at)
            share = (tail - beyond.sum()) / self.weights[at].sum()
            return np.asarray((beyond + share * self.weights * at) / tail)
        if at.sum() < ATOM_SCENARIOS and not self.exact:
            low, high = (self._exceeded_with(tail * (1 + side * _VAR_WINDOW)) for side in (1, -1))
            at = (self.losses >= low) & (self.losses <= high)
        near = self.weights * at
        total = float((near * self.losses).sum())
        return near * (var / total if total else 0.0)

    def summary(self, levels: Sequence[float]) -> dict[str, Any]:
        """`el` and `sd`; `var`, `es`, `var_se` and `es_se` by level."""
        measures = {"var": self.var, "es": self.es, "var_se": self.var_se, "es_se": self.es_se}
        by_level = {name: {level_key(q): at(q) for q in levels} for name, at in measures.items()}
        return {"el": self.mean, "sd": self.sd, **by_level}

    def table(self, levels: Sequence[float]) -> pl.DataFrame:
        """A row per level."""
        by_level = {name: [*at.values()] for name, at in self.summary(levels).items() if isinstance(at, dict)}
        return pl.DataFrame({"level": levels, **by_level})

    @cached_property
    def _ranked(self) -> tuple[Floats, Floats]:
        """The losses from the worst down, and the probability of each or a worse one."""
        order = np.argsort(self.losses)[::-1]
        return self.losses[order], np.cumsum(self.weights[order])

    def _exceeded_with(self, probability: float) -> float:
        return float(self.quantiles(np.array([probability]))[0])

    def _excess(self, level: float) -> Floats:
        return self.weights * np.maximum(self.losses - self.var(level), 0.0) / (1 - level)

    def errors(self, measure: Measure, level: float) -> Floats:
        """Each block's share in the error of a measure, to first order."""
        if measure == "es":
            return self._block_errors(self._excess(level))
        tail, var = _tail(level), self.var(level)
        beyond = self.losses > var
        errors = self._block_errors(self.weights * (beyond if beyond.any() else self.losses == var))
        margin = _Z95 * _spread(errors)
        if not margin > 0:
            return errors
        return (
            errors * (self._exceeded_with(tail - margin) - self._exceeded_with(tail + margin)) / (2 * margin)
        )

    def _block_errors(self, terms: Floats) -> Floats:
        """How far each block's sum of `terms` is from its expectation. The squares add up to a variance."""
        if self.exact:
            return np.zeros(1)
        centred = terms - terms.mean()
        sums = centred if self.block == 1 else np.add.reduceat(centred, np.arange(0, len(self), self.block))
        return np.asarray(sums * (np.sqrt(len(sums) / (len(sums) - 1)) if len(sums) > 1 else np.nan))


def _spread(errors: Floats) -> float:
    return float(np.sqrt(np.square(errors).sum()))


def _tail(level: float) -> float:
    require(level, Real, "level", "one number, such as 0.999")
    if not 0 < level < 1:
        raise InputError(f"A confidence level lies between 0 and 1, such as 0.999, not {level:g}.")
    return 1 - level
