"""The predictive law against pairs, in and out of sample (Cheng, section 3.4.3)."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import kolmogorov

from ...numerics.chunks import seeded_rng
from .law import Moments
from .model import DependenceFit

MIN_PAIRS = 20  # on either side of a check


@dataclass(frozen=True)
class Check:
    """P-values are of two-sample Kolmogorov-Smirnov tests on the levels, which ties make conservative."""

    pairs: int
    predicted: Moments
    observed: Moments
    pd_p_value: float
    lgd_p_value: float
    converged: bool


def check(fit: DependenceFit, sample: pl.DataFrame) -> Check:
    law, rates = fit.law, (sample["pd"].to_numpy(), sample["lgd"].to_numpy())
    size = np.sqrt(fit.pairs * sample.height / (fit.pairs + sample.height))
    p_values = []
    for levels, predicted, values in zip((law.pd, law.lgd), law.marginals, rates, strict=True):
        observed = np.bincount(levels.of(values), minlength=len(levels)) / sample.height
        p_values.append(float(kolmogorov(size * np.abs(np.cumsum(observed - predicted)).max())))
    return Check(sample.height, law.moments, Moments.of(*rates), p_values[0], p_values[1], fit.converged)


def held_out(frame: pl.DataFrame, share: float, seed: int) -> tuple[pl.Series, int | None]:
    """Which pairs are for validation, and their first period.

    They are the last periods that hold at most `share` of the pairs, and at least the last one.
    Without several periods they are a random set.
    """
    if not share or "period" not in frame.columns or frame["period"].n_unique() < 2:
        return pl.Series(seeded_rng(seed, "dependence holdout").random(frame.height) < share), None
    periods = frame["period"].sort()
    earlier = periods[max(frame.height - int(share * frame.height) - 1, 0)]
    first = periods[-1] if earlier == periods[-1] else periods.filter(periods > earlier)[0]
    return frame["period"] >= first, first
