"""The credit cycle: its factors' dynamics and state, and the one place that carries them forward.

    x_k = A x_{k-1} + L e_k,    L L' = Q,    e_k standard normal.

The factors are a fit's latent ones, followed by any macro series. A high latent factor is a bad period.
"""

from dataclasses import dataclass
from datetime import date

import numpy as np

from ..io.periods import PeriodUnit, last_known, period_label
from ..notes import Note
from ..numerics.arrays import Floats
from ..numerics.statespace import Autoregression


@dataclass(frozen=True)
class Normal:
    mean: Floats
    covariance: Floats  # may be singular

    def draw(self, normals: Floats) -> Floats:
        """Standard normal draws (..., factors) -> draws of this law."""
        variances, axes = np.linalg.eigh(self.covariance)
        root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
        draws: Floats = self.mean + normals @ root
        return draws

    def after_one_period(self, dynamics: Autoregression) -> "Normal":
        transition = dynamics.transition
        return Normal(
            transition @ self.mean, transition @ self.covariance @ transition.T + dynamics.innovation
        )

    def knowing(self, values: Floats | None) -> "Normal":
        """With the last factors, which are the macro series, at these values."""
        if values is None:
            return self
        latent = len(self.mean) - len(values)
        covariance = np.pad(self.covariance[:latent, :latent], (0, len(values)))
        return Normal(np.append(self.mean[:latent], values), covariance)

    def root(self) -> Floats:
        """(factors, those that are not known): the Cholesky factor of the covariance."""
        random = np.diag(self.covariance) > 0
        return np.asarray(
            np.eye(len(random))[:, random] @ np.linalg.cholesky(self.covariance[random][:, random])
        )


@dataclass(frozen=True)
class Cycle:
    dynamics: Autoregression  # whose initial covariance is the stationary one
    today: Normal  # of x_0, the period that has just ended
    upcoming: Floats | None = None  # the macro series in period 1, where a lag makes them known
    unobserved: int = 0  # the periods between the end of the history and today

    @property
    def factors(self) -> int:
        return self.dynamics.factors

    def law_after(self, periods: int) -> Normal:
        law = self.today
        for period in range(periods):
            law = law.after_one_period(self.dynamics).knowing(None if period else self.upcoming)
        return law

    def rolled(self, periods: int) -> "Cycle":
        """That many periods later, with nothing seen of them."""
        if not periods:
            return self
        return Cycle(self.dynamics, self.law_after(periods), None, self.unobserved + periods)

    def through_the_cycle(self) -> "Cycle":
        """Started from the long-run law of the factors, whatever today's state."""
        return Cycle(self.dynamics, Normal(np.zeros(self.factors), self.dynamics.initial))

    def paths(self, starts: Floats, shocks: Floats) -> Floats:
        """x_0 (..., factors) and e (..., periods, factors) -> x_1, x_2, ... The leading axes broadcast."""
        steps = shocks @ np.linalg.cholesky(self.dynamics.innovation).T
        paths: Floats = np.empty(np.broadcast_shapes(steps.shape, starts[..., None, :].shape))
        state = starts
        for period in range(paths.shape[-2]):
            paths[..., period, :] = state = state @ self.dynamics.transition.T + steps[..., period, :]
        return paths

    def paths_from_today(self, normals: Floats) -> Floats:
        """(paths, 1 + periods, factors), of which the first row draws x_0 -> (paths, periods, factors)."""
        first = self.paths(self.today.draw(normals[:, 0]), normals[:, 1:2])
        if self.upcoming is not None:
            first[..., self.factors - len(self.upcoming) :] = self.upcoming
        return np.concatenate([first, self.paths(first[:, 0], normals[:, 2:])], axis=1)

    def along(self, normals: Floats, macro: Floats) -> Floats:
        """Draws for `paths_from_today` with which the macro series follow `macro` (periods, series)."""
        normals, macro = normals.copy(), macro[: normals.shape[1] - 1]
        series = slice(self.factors - macro.shape[1], None)
        today = self.today.draw(normals[:, 0])[:, None, series]
        before = np.concatenate(
            [today, np.broadcast_to(macro[:-1], (len(normals), *macro[:-1].shape))], axis=1
        )
        steps = macro - before @ self.dynamics.transition[series, series].T
        root = np.linalg.cholesky(self.dynamics.innovation)[series, series]
        normals[:, 1 : 1 + len(macro), series] = steps @ np.linalg.inv(root).T
        return normals


def unobserved_periods(last: int, unit: PeriodUnit, as_of: date | None) -> tuple[int, list[Note]]:
    """How many periods after a history's `last` had ended by `as_of`, with a warning if any had."""
    count = 0 if as_of is None else max(last_known(as_of, unit) - int(last), 0)
    text = (
        f"The history ends in {period_label(int(last), unit)}, {count:,} period(s) before {as_of}. "
        "The forecast is for the period after that date, and knows nothing of those in between."
    )
    return count, [Note("stale-history", text)] * bool(count)
