"""How a loss counts towards the contributions to VaR and ES.

For ES it counts in full above VaR. For VaR it counts by a smooth kernel, unless VaR is an atom of the law.
The kernel's centre is such that the losses under it have VaR as their mean, which removes the bias that a
falling density would give.
"""

from dataclasses import dataclass

import numpy as np

from ...credit.distribution import ATOM_SCENARIOS, ROUNDING, LossDistribution
from ...numerics.arrays import Floats
from ..dense_kernels import Window

# The kernel ends before the tail probability has changed by such a factor. Large names put steps into the
# law, so a book with any needs the narrow one.
_WIDE, _NARROW = 3.3, 1.55
_SMALL = {_WIDE: 0.1, _NARROW: 0.2}  # of the kernel's width: the size up to which `series` serves
_FEW_OWNERS = 2000  # of more, an atom's scenarios say too little, and the law is smooth across its atoms
_KERNEL_AREA = 32 / 35


@dataclass(frozen=True)
class Tail:
    window: Window
    small: float = 0.0  # the size of name up to which `series` stands for `counts`

    @classmethod
    def of(cls, law: LossDistribution, level: float, sizes: Floats) -> "Tail":
        """`sizes` says how much each owner is apt to lose at once."""
        var, probability = law.var(level), 1 - level
        gaps, tolerance = law.losses - var, ROUNDING * abs(var)
        at = np.abs(gaps) <= tolerance
        share = float((probability - law.weights[gaps > tolerance].sum()) / law.weights[at].sum())
        for reach in (_WIDE, _NARROW):
            low, high = (law.var(max(1 - probability * factor, level / 2)) for factor in (reach, 1 / reach))
            width, centre = min(var - low, high - var), 0.0
            if sizes.max() < width:
                break
        if width <= tolerance or (at.sum() >= ATOM_SCENARIOS and len(sizes) <= _FEW_OWNERS):
            return cls(Window(tolerance, share, 0.0, 0.0))
        near = np.abs(gaps) < 1.5 * width
        gaps, weights = gaps[near], law.weights[near]
        for _ in range(6):
            under = weights * _bump((gaps - centre) / width) ** 3
            centre = float(np.clip(centre - (under * gaps).sum() / under.sum(), -width / 2, width / 2))
        return cls(Window(tolerance, share, centre, width), _SMALL[reach] * width)

    def counts(self, gaps: Floats) -> Floats:
        """(scenarios, 2): for VaR and for ES, by each loss's gap above VaR."""
        tolerance, share, centre, width = self.window
        at = np.abs(gaps) <= tolerance
        var = _bump((gaps - centre) / width) ** 3 if width else at
        return np.column_stack([var, (gaps > tolerance) + share * at])

    def series(self, gaps: Floats) -> Floats:
        """(2, 3, scenarios): the first terms of Taylor's series of `counts`, for a loss in kernel widths.

        The step of ES is smoothed by the kernel for its derivatives, at the centre that keeps the density.
        """
        _, _, centre, width = self.window
        t, u = (gaps - centre) / width, (gaps - centre / 2) / width
        bump, other, (var, es) = _bump(t), _bump(u), self.counts(gaps).T
        return np.array(
            [
                [var, -6 * t * bump**2, bump * (12 * t * t - 3 * bump)],
                [es, other**3 / _KERNEL_AREA, -3 * u * other**2 / _KERNEL_AREA],
            ]
        )


def _bump(t: Floats) -> Floats:
    return np.maximum(1 - t * t, 0.0)
