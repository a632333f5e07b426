import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import binom, norm

from obligor.lib.credit.counts import cohort_total, nodes_for


@pytest.mark.parametrize("factors", [1, 2, 3])
@pytest.mark.slow
def test_quantiles_of_a_large_cohort_are_those_of_the_one_factor_that_drives_it(factors):
    obligors, levels = 140_000, [0.9, 0.95, 0.99, 0.999]
    nodes, weights = nodes_for(lambda x: x[:, 0], factors)
    law = cohort_total(ndtr(-2 + 0.3 * nodes[:, :1]), np.array([float(obligors)]), weights)
    found = [law.var(level) for level in levels]

    x = np.linspace(-7, 7, 14_001)
    weights = norm.pdf(x) / norm.pdf(x).sum()
    for count, level in zip(found, levels, strict=True):
        below, above = binom.cdf(np.outer([0.997, 1.003], count), obligors, ndtr(-2 + 0.3 * x)) @ weights
        assert below < level < above
