"""The joint law of a workout's length and final recovery level."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...credit.lgd import LgdLaw
from ...numerics.arrays import Floats

_LGD_BINS = 50


@dataclass(frozen=True)
class WorkoutLaw:
    """Arrays are (months since default, final level). The last two are expectations times the probability."""

    probabilities: Floats
    recoveries: Floats
    present_values: Floats  # of the recoveries, at the default

    @classmethod
    def mixture(cls, laws: Sequence["WorkoutLaw"], shares: Sequence[float]) -> "WorkoutLaw":
        longest = max(len(law.probabilities) for law in laws)
        total = np.zeros((3, longest, laws[0].probabilities.shape[1]))
        for law, share in zip(laws, shares, strict=True):
            total[:, : len(law.probabilities)] += share * np.stack(
                [law.probabilities, law.recoveries, law.present_values]
            )
        return cls(*total)

    @property
    def months(self) -> Floats:
        return np.asarray(self.probabilities.sum(axis=1))

    @property
    def levels(self) -> Floats:
        return np.asarray(self.probabilities.sum(axis=0))

    @property
    def median_months(self) -> int:
        return self.months_quantile(0.5)

    def months_quantile(self, probability: float) -> int:
        return quantile_position(self.months, probability)

    @property
    def mean_months(self) -> float:
        return float(self.months @ np.arange(len(self.probabilities)))

    @property
    def median_level(self) -> int:
        return quantile_position(self.levels, 0.5)

    @property
    def mean_recovery(self) -> float:
        return float(self.recoveries.sum())

    @property
    def mean_lgd(self) -> float:
        """After discounting."""
        return 1 - float(self.present_values.sum())

    @property
    def lgd_law(self) -> LgdLaw:
        """Each length and final level has its mean discounted LGD. Close ones merge; the mean is exact."""
        possible = self.probabilities > 0
        weights = self.probabilities[possible]
        lgd = np.clip(1 - self.present_values[possible] / weights, 0, 1)
        bins = np.ceil(lgd * _LGD_BINS).astype(np.int64)
        mass, loss = np.bincount(bins, weights), np.bincount(bins, weights * lgd)
        used = mass > 0
        return LgdLaw(loss[used] / mass[used], (mass[used] / mass.sum())[None, :], np.ones(1))


def quantile_position(probabilities: Floats, probability: float) -> int:
    """The first position at which the cumulative probability is reached, allowing for rounding."""
    return int(np.searchsorted(np.cumsum(probabilities), probability - 1e-12))
