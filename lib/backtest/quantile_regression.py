"""The VaR quantile (VQ) test of Gaglianone, Lima, Linton and Smith (2011).

Regress the loss on a constant and the VaR at the VaR's level, and test for an intercept of 0 and a slope
of 1. The covariance is Hendricks and Koenker's (1992) sandwich with Hall and Sheather's (1988) bandwidth.
"""

import numpy as np

from ..numerics.arrays import Floats
from .lines import quantile_lines
from .regression import (
    FEWEST_PERIODS,
    local_densities,
    standardised,
    varies,
    wald,
    weighted_gram,
    with_constant,
)
from .sample import Outcome, Sample


def vq_statistics(sample: Sample, losses: Floats) -> tuple[Floats, Floats]:
    """The Wald statistic, and the line of loss - VaR on the standardised VaR, for each row of losses."""
    x, scale = standardised(sample.var), (sample.loss - sample.var).std() or 1.0
    responses, design = (losses - sample.var) / scale, with_constant(x)
    lines = quantile_lines(x, responses, np.ones_like(responses), sample.level)
    bread = weighted_gram(design, local_densities(x, responses, sample.level), design)
    return wald(lines, bread, sample.level * sample.tail * design @ design.T), lines * scale


def vq_test(sample: Sample) -> Outcome:
    if len(sample) < FEWEST_PERIODS:
        return Outcome(reason=f"needs at least {FEWEST_PERIODS} periods")
    if not varies(sample.var):
        return Outcome(reason="the VaR never changes, so there is nothing to regress on")
    statistics, lines = vq_statistics(sample, sample.loss[None])
    if np.isnan(statistics[0]):
        return Outcome(reason="too few distinct losses near the VaR to estimate their density")
    slope = lines[0, 1] / sample.var.std()
    intercept = lines[0, 0] - slope * sample.var.mean()
    return Outcome.chi_square(statistics[0], 2, coefficients=[float(intercept), float(1 + slope)])
