"""Maximum likelihood for badly scaled parameters, with a convergence test that does not depend on scale.

Every Hessian costs one gradient per parameter. `defaults.estimation`, which has a formula for its own and
hundreds of parameters, therefore keeps a search of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from .arrays import Floats

Objective = Callable[[Floats], tuple[float, Floats]]  # a log-likelihood and its gradient

_ROUNDS = 30
_NUDGE = 5e-4
_FLATTEST = 0.25  # the least curvature that scaling assumes, so that no step is wild


@dataclass(frozen=True)
class Maximum:
    """`converged` means that a Newton step would gain under 0.0001 and that the point is no saddle."""

    point: Floats
    value: float
    information: Floats  # minus the Hessian
    converged: bool

    def root(self, flattest: float) -> Floats:
        """R with R R' the covariance of the estimate, where no curvature counts as below `flattest`."""
        curvatures, axes = np.linalg.eigh(self.information)
        root: Floats = axes / np.sqrt(np.abs(curvatures).clip(min=flattest))
        return root


def maximise(objective: Objective, start: Floats) -> Maximum:
    """Rounds of L-BFGS, each in coordinates in which the Hessian at its start is the identity."""
    found = examine(objective, start, 0.03 * np.eye(len(start)))
    for _ in range(_ROUNDS):
        if np.isfinite(found.value):
            found = examine(objective, _climb(objective, found), found.root(_FLATTEST))
        if found.converged:
            break
    return found


def examine(objective: Objective, point: Floats, root: Floats) -> Maximum:
    """The curvature at `point`, and whether it is a maximum. The gradient is differenced along the columns
    of `root`, which should be about a standard error long, so that neither rounding nor bending shows."""
    value, gradient = objective(point)
    nudged = [objective(point + _NUDGE * axis) for axis in root.T]
    slopes = (gradient - np.array([slope for _, slope in nudged])) @ root / _NUDGE
    inverse = np.linalg.inv(root)
    information = inverse.T @ (slopes + slopes.T) @ inverse / 2
    curvatures, axes = np.linalg.eigh(information)
    gain = ((gradient @ axes) ** 2 / curvatures.clip(min=_FLATTEST)).sum() / 2
    finite = np.isfinite([value, *(height for height, _ in nudged)]).all()
    return Maximum(point, value, information, bool(finite and gain < 1e-4 and curvatures[0] > -_FLATTEST))


def _climb(objective: Objective, start: Maximum) -> Floats:
    root = start.root(_FLATTEST)

    def descent(step: Floats) -> tuple[float, Floats]:
        value, gradient = objective(start.point + root @ step)
        return min(start.value - value, 1e6), -gradient @ root

    first = np.zeros(len(root))
    if np.linalg.eigvalsh(start.information)[0] < -_FLATTEST:  # at a saddle the gradient shows no way out
        first = min(
            (sign * np.eye(len(root))[0] for sign in (0, 0.3, -0.3)), key=lambda step: descent(step)[0]
        )
    options = {"maxiter": 30 + len(root), "maxcor": 30, "gtol": 5e-4, "ftol": 1e-9}
    point: Floats = (
        start.point + root @ minimize(descent, first, jac=True, method="L-BFGS-B", options=options).x
    )
    return point
