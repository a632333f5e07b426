"""The joint law of PD and LGD."""

from dataclasses import dataclass

import numpy as np

from ...credit.lgd import LgdLaw
from ...numerics.arrays import Floats
from ..workouts.law import quantile_position
from .levels import Levels

_SMALLEST_STATE = 0.01  # rarer PD levels are merged, or a handful of pairs would set the LGD in the tail


@dataclass(frozen=True)
class Moments:
    correlation: float  # NaN if PD or LGD does not vary
    mean_pd: float
    mean_lgd: float
    sd_pd: float
    sd_lgd: float
    median_pd: float
    median_lgd: float

    @classmethod
    def of(cls, pd: Floats, lgd: Floats) -> "Moments":
        """Of a sample."""
        varies = np.ptp(pd) > 0 and np.ptp(lgd) > 0
        correlation = float(np.corrcoef(pd, lgd)[0, 1]) if varies else np.nan
        return cls(
            correlation, *(float(figure(x)) for figure in (np.mean, np.std, np.median) for x in (pd, lgd))
        )


@dataclass(frozen=True)
class JointLaw:
    probabilities: Floats  # (PD level, LGD level)
    pd: Levels
    lgd: Levels

    @classmethod
    def on(cls, sums: Floats, pd: Levels, lgd: Levels) -> "JointLaw":
        """From the law of the steps (A + B, A + C). Sums that pass the highest level count as that level."""
        padded = np.pad(sums, ((0, pd.widths.sum()), (0, lgd.widths.sum())))
        rows = np.add.reduceat(padded, pd.first_steps, axis=0)
        return cls(np.add.reduceat(rows, lgd.first_steps, axis=1), pd, lgd)

    @property
    def marginals(self) -> tuple[Floats, Floats]:
        return self.probabilities.sum(axis=1), self.probabilities.sum(axis=0)

    @property
    def moments(self) -> Moments:
        """In rates, not in levels."""
        sides = list(zip(self.marginals, (self.pd.values, self.lgd.values), strict=True))
        means = [float(law @ values) for law, values in sides]
        sds = [float(np.sqrt(law @ (values - law @ values) ** 2)) for law, values in sides]
        medians = [float(values[quantile_position(law, 0.5)]) for law, values in sides]
        covariance = float((self.pd.values - means[0]) @ self.probabilities @ (self.lgd.values - means[1]))
        correlation = covariance / (sds[0] * sds[1]) if min(sds) > 1e-12 else np.nan
        return Moments(correlation, *means, *sds, *medians)

    @property
    def lgd_law(self) -> LgdLaw:
        """Wrong-way risk: a scenario at some quantile of severity has the LGD of that quantile of PD."""
        states, pending = [], np.zeros(len(self.lgd))
        for row in self.probabilities[::-1]:
            pending = pending + row
            if pending.sum() >= _SMALLEST_STATE:
                states.append(pending)
                pending = np.zeros(len(self.lgd))
        states[-1] = states[-1] + pending
        table = np.array(states[::-1])
        possible, shares = table.any(axis=0), table.sum(axis=1)
        return LgdLaw(self.lgd.values[possible], table[:, possible] / shares[:, None], shares / shares.sum())
