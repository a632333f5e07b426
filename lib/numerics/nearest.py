"""The shortest vector of standard normal draws at which a loss reaches a target.

It is the design point of reliability analysis: there the vector lies along the loss's gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from .arrays import Floats

Loss = Callable[[Floats], Floats]  # (points, draws) -> (points,)
_MOST_TURNS, _RESTARTS = 40, 3
_STEP, _PAST_A_JUMP = 1e-4, 1e-3


def nearest_point(
    loss: Loss, target: float, axes: Floats, farthest: float, rough: Loss | None = None, restart: bool = False
) -> tuple[Floats, float] | None:
    """The point and its length, which is negative if the origin loses more. None if it is out of reach.

    `rough` is a cheaper or smoother stand-in, which gives the direction. `axes` are unit vectors that span
    the draws. With `restart` the search also sets out along the worst of them: a loss that is convex in
    weakly related factors has a local optimum near each, and a saddle between them.
    """
    origin, smooth = np.zeros((1, axes.shape[1])), rough or loss
    start, rough_start = float(loss(origin)[0]), float(smooth(origin)[0])
    side = 1.0 if target >= start else -1.0
    ratio = start / rough_start if start * rough_start > 0 and not restart else 1.0
    search = _Search(lambda points: side * (ratio * smooth(points) - target), farthest)
    found = [search.settled(search.slope(origin[0]))]
    if restart:
        ways = np.vstack([axes, -axes])
        worst = np.argsort(-search.gap(found[0][0] * ways), kind="stable")[: min(_RESTARTS, len(axes))]
        found += [search.settled(way) for way in ways[worst]]
    direction = min(found, key=lambda each: each[0])[1]
    exact = _Search(lambda points: side * (loss(points) - target), farthest)
    length = exact.reach(direction)
    if length < farthest and abs(exact.gap(length * direction[None])[0]) > 1e-6 * abs(target):
        length += _PAST_A_JUMP
    return (length * direction, side * length) if length < farthest else None


@dataclass(frozen=True)
class _Search:
    gap: Loss  # below zero short of the target
    farthest: float

    def slope(self, point: Floats) -> Floats:
        gaps = self.gap(point + _STEP * np.eye(len(point) + 1, len(point)))
        return _unit(gaps[:-1] - gaps[-1])

    def reach(self, direction: Floats) -> float:
        """Beyond `farthest` it only ranks directions, by how far short they fall."""

        def gap(length: float) -> float:
            return float(self.gap(length * direction[None])[0])

        if (last := gap(self.farthest)) < 0:
            return self.farthest + float(np.log1p(-last))
        return float(brentq(gap, 0.0, self.farthest, xtol=1e-9)) if gap(0.0) < 0 else 0.0

    def settled(self, direction: Floats) -> tuple[float, Floats]:
        """Turn towards the gradient, and less far whenever that makes the way longer."""
        length, share = self.reach(direction), 1.0
        slope = self.slope(min(length, self.farthest) * direction)
        for _ in range(_MOST_TURNS):
            if slope @ direction > 1 - 1e-6 or share < 0.01:
                break
            turned = _unit(direction + share * (slope - direction))
            if (shorter := self.reach(turned)) < length:
                length, direction = shorter, turned
                slope = self.slope(min(length, self.farthest) * direction)
            else:
                share /= 2
        return length, direction


def _unit(vector: Floats) -> Floats:
    return vector / max(float(np.linalg.norm(vector)), 1e-300)
