"""The bandwidth rule, against its equation solved without bins."""

import numpy as np
import pytest
from scipy import optimize, stats

from obligor.lib.numerics.bandwidth import sheather_jones


def unbinned(values):
    """Equation 12 of Sheather and Jones (1991)."""
    count, gaps = len(values), values[:, None] - values
    scale = min(values.std(ddof=1), stats.iqr(values) / 1.349)

    def roughness(polynomial, width):
        total = (np.polyval(polynomial, gaps / width) * stats.norm.pdf(gaps / width)).sum()
        return total / (count * (count - 1) * width ** len(polynomial))

    fourth, sixth = [1, 0, -6, 0, 3], [-1, 0, 15, 0, -45, 0, 15]
    ratio = roughness(fourth, 1.24 * scale * count ** (-1 / 7)) / roughness(
        sixth, 1.23 * scale * count ** (-1 / 9)
    )

    def gap(width):
        pilot = 1.357 * ratio ** (1 / 7) * width ** (5 / 7)
        return (2 * np.sqrt(np.pi) * count * roughness(fourth, pilot)) ** -0.2 - width

    return optimize.brentq(gap, 0.01, 3)


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-12, 0), (1, 1e12)])
def test_the_bandwidth_in_any_unit(unit, origin):
    values = np.random.default_rng(1).normal([0, 4], [1, 0.5], (100, 2)).ravel()
    assert sheather_jones(origin + unit * values) / unit == pytest.approx(unbinned(values), rel=0.01)


@pytest.mark.parametrize("count", [1, 50])
def test_equal_values_get_a_positive_bandwidth(count):
    assert 0 < sheather_jones(np.full(count, 1e5)) < 1
