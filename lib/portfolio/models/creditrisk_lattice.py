"""CreditRisk+ without simulation. With losses v_i on a lattice, the generating function of the total is

    G(z) = exp(P_0(z)) prod_k (1 - s_k P_k(z))^(-1 / s_k),    P_k(z) = sum_i w_ik pd_i (z^v_i - 1),

where s_k is sector k's variance. One Fourier inversion gives the law, without the rounding errors that
build up in the recursion of the 1997 document. Each loss is split between its two neighbouring lattice
points, which keeps its mean.

Contributions are exact too: E[L_i; L = x] is v_i sum_k w_ik pd_i P_k[L = x - v_i], where P_k is the law
with one more unit of shape in sector k (Tasche, "Capital allocation with CreditRisk+", 2004).
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import log1p

from ...credit.distribution import MEASURES, LossDistribution
from ...numerics.arrays import Bools, Floats, Ints
from ..hazards import Hazards
from .creditrisk import GammaFactors

_POINTS = 1 << 18
_WRAPPED = 1e-13  # the most probability that may lie beyond the lattice


@dataclass(frozen=True)
class Lattice:
    step: float
    owner: Ints  # per jump, as are the next three; each term gives two jumps
    sector: Ints
    size: Ints  # in steps
    rate: Floats
    variances: Floats  # by sector, the specific share last
    certain: Floats  # by obligor: what is lost already, in default

    @classmethod
    def of(cls, hazards: Hazards, amounts: Floats, in_default: Bools) -> "Lattice":
        """`amounts` is what each obligor loses in default."""
        assert isinstance(hazards.factors, GammaFactors)
        variances = np.append(hazards.factors.variances, 0.0)
        live = hazards.only(np.flatnonzero(hazards.pd * (amounts * ~in_default)[hazards.owner] > 0))
        losses = amounts[live.owner]
        if live.accounts is not None:  # a pool defaults that many times as often, an account at a time
            losses, live = losses / live.accounts, replace(live, pd=live.pd * live.accounts)
        step = _step(losses, _reach(losses, live, variances)) if len(losses) else 1.0
        below, above_share = np.divmod(np.round(losses / step, 9), 1.0)
        size = np.concatenate([below, below + 1]).astype(np.int64)
        rate = np.concatenate([live.pd * (1 - above_share), live.pd * above_share])
        return cls(
            step, np.tile(live.owner, 2), np.tile(live.driver, 2), size, rate, variances, amounts * in_default
        )

    def distribution(self) -> LossDistribution:
        masses = np.fft.irfft(self._generating())
        masses[masses < 1e-15 * masses.max() + 2e-16] = 0.0  # the transform's rounding noise
        points = np.flatnonzero(masses)
        return LossDistribution.from_atoms(points * self.step + self.certain.sum(), masses[points])

    def contributions(self, distribution: LossDistribution, level: float) -> Floats:
        """(owners, 2): Euler contributions to VaR and ES."""
        generating, owners, totals = (
            self._generating(),
            len(self.certain),
            np.column_stack([self.certain] * 2),
        )
        points = np.rint((distribution.losses - self.certain.sum()) / self.step).astype(np.int64)
        counted = np.zeros((2, _POINTS))
        for column, measure in enumerate(MEASURES):
            counted[column, points] = distribution.euler_weights(measure, level) / distribution.weights
        for sector in np.unique(self.sector):
            raised = generating / (1 - self.variances[sector] * self._jumps(sector))
            # For every size at once: the sum over x of counted(x) * P_k[L = x - size].
            expected = np.fft.irfft(np.fft.rfft(counted) * raised.conj())
            ours = np.flatnonzero(self.sector == sector)
            parts = (
                self.step * self.size[ours] * self.rate[ours] * np.maximum(expected[:, self.size[ours]], 0.0)
            )
            totals += np.column_stack([np.bincount(self.owner[ours], part, owners) for part in parts])
        return totals

    def _jumps(self, sector: int) -> NDArray[np.complex128]:
        rates = np.bincount(self.size, self.rate * (self.sector == sector), _POINTS)
        rates[0] -= rates.sum()
        return np.fft.rfft(rates)

    def _generating(self) -> NDArray[np.complex128]:
        logs = np.zeros(_POINTS // 2 + 1, dtype=np.complex128)
        for sector in np.unique(self.sector):
            jumps, variance = self._jumps(sector), self.variances[sector]
            # NumPy's log1p loses the digits of a small complex number.
            logs += jumps if variance < 1e-100 else -log1p(-variance * jumps) / variance
        return np.exp(logs)


def _reach(losses: Floats, hazards: Hazards, variances: Floats) -> float:
    """A loss that is exceeded with a negligible probability, by Chernoff's bound."""
    spread = np.maximum(variances, 1e-9)
    best = np.inf
    for tilt in np.geomspace(1e-9, 30.0, 60) / losses.max():
        jumps = np.bincount(hazards.driver, hazards.pd * np.expm1(tilt * losses), len(variances))
        if (spread * jumps).max() >= 1:
            break
        best = min(best, (-(np.log1p(-spread * jumps) / spread).sum() - np.log(_WRAPPED)) / tilt)
    return max(float(best), 1.01 * float(losses.max()))


def _step(losses: Floats, reach: float) -> float:
    """The losses' common divisor if the lattice is long enough for it, or else the finest step."""
    finest = reach / (_POINTS - 2)
    cents = np.round(losses * 100)
    if cents.max() < 2**53 and np.allclose(cents, losses * 100, rtol=1e-12, atol=0):
        return max(float(np.gcd.reduce(cents.astype(np.int64))) / 100, finest)
    return finest
