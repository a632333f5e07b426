"""A fitted model's parameters by name, with standard errors by the delta method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Floats
from .models import LogitModel, ProbitModel, TransitionModel
from .parameters import BOUND

_BOUNDED = ("autocorrelation", "factor correlation")


@dataclass(frozen=True)
class Estimate:
    """`error` is NaN where the estimate is on a bound or the data leave it open."""

    kind: str
    name: str
    value: float
    error: float

    @property
    def on_bound(self) -> bool:
        return self.kind in _BOUNDED and abs(self.value) > BOUND - 1e-3


def estimates_of(
    build: Callable[[Floats], TransitionModel], point: Floats, root: Floats, series: Sequence[str]
) -> tuple[Estimate, ...]:
    """`build` makes the model of a parameter vector, whose covariance is `root @ root.T`."""
    named = _named(build(point), series)
    values = np.array(list(named.values()))
    nudged = [_named(build(point + nudge), series) for nudge in 1e-6 * np.eye(len(point))]
    slopes = (np.array([[other.get(key, 0.0) for key in named] for other in nudged]) - values).T / 1e-6
    found = []
    for (kind, name), value, error in zip(named, values, np.linalg.norm(slopes @ root, axis=1), strict=True):
        is_open = Estimate(kind, name, value, error).on_bound or error > (1 if kind in _BOUNDED else 20)
        if error > 0:  # otherwise it is fixed by the model's form
            found.append(Estimate(kind, name, float(value), np.nan if is_open else float(error)))
    return tuple(found)


def _named(model: TransitionModel, series: Sequence[str]) -> dict[tuple[str, str], float]:
    factors, grades = model.factor_names, model.grades
    named = {("autocorrelation", name): a for name, a in zip(factors, model.autocorrelation, strict=True)}
    if isinstance(model, ProbitModel):
        for i, (name, loading) in enumerate(zip(factors, model.loadings, strict=True)):
            named["loading", name] = loading
            named["asset correlation", name] = loading**2 / (1 + loading**2)
            if model.macro_loadings is not None:
                named |= {
                    ("macro loading", f"{name} on {s}"): model.macro_loadings[i, j]
                    for j, s in enumerate(series)
                }
        if model.cutoffs is not None:
            shocks = model.dynamics.innovation
            named["factor correlation", "innovations"] = shocks[0, 1] / np.sqrt(shocks[0, 0] * shocks[1, 1])
        named |= {("threshold", f"{grade} to default"): model.thresholds[i] for i, grade in enumerate(grades)}
        if model.cutoffs is not None:
            for (i, j), cutoff in np.ndenumerate(model.cutoffs):
                named["threshold", f"{grades[i]} to {grades[j]} or worse"] = cutoff
    elif isinstance(model, LogitModel):
        for (i, j), intercept in np.ndenumerate(model.intercepts):
            move = f"{grades[i]} to {(*grades, 'default')[j]}"
            named["intercept", move] = intercept
            named |= {
                ("move loading", f"{move} on {f}"): model.loadings[i, j, k] for k, f in enumerate(factors)
            }
            if model.macro_loadings is not None:
                named |= {
                    ("move loading", f"{move} on {s}"): model.macro_loadings[i, j, k]
                    for k, s in enumerate(series)
                }
    return {key: float(value) for key, value in named.items() if np.isfinite(value)}
