"""Observed macro factors, standardised, with the autoregression that carries them into the future."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..credit.covariates import Covariates
from ..errors import InputError
from ..io.faults import listing
from ..io.periods import PeriodUnit
from ..numerics.arrays import Floats, Ints
from ..numerics.statespace import Autoregression


@dataclass(frozen=True)
class Macro:
    names: tuple[str, ...]
    values: Floats  # (periods, series), lagged, in standard deviations from their means
    upcoming: Floats | None = None  # (series,) for the next period, which a lag makes known
    latest: Floats | None = None  # after a stale history: for the period forecast, or without a lag for today

    @property
    def dynamics(self) -> Autoregression:
        values = self.values
        persistence = ((values[1:] * values[:-1]).sum(axis=0) / len(values)).clip(-0.99, 0.99)
        shocks = values[1:] - persistence * values[:-1]
        return Autoregression.stationary(persistence, np.atleast_2d(np.corrcoef(shocks.T)))


def macro_for(
    covariates: Covariates | None, periods: Ints, unit: PeriodUnit, lag: int, unobserved: int = 0
) -> Macro | None:
    """The series that lead each of `periods` by `lag`."""
    if covariates is None:
        return None
    raw = covariates.aligned(np.append(periods, periods[-1] + 1) if lag else periods, unit, lag)
    past, names = raw[: len(periods)], covariates.names
    if 3 * (len(names) + 1) > len(periods):
        raise InputError(
            f"{len(periods)} periods are too few for {len(names)} covariate(s). Give fewer series."
        )
    spread = past.std(axis=0)
    values = (raw - past.mean(axis=0)) / np.where(spread > 0, spread, 1)
    if (np.ptp(past, axis=0) == 0).any() or np.linalg.matrix_rank(values[: len(periods)], 1e-6) < len(names):
        raise InputError(
            f"Among the covariates {listing(names)}, one is constant or follows from the others. Remove it."
        )
    latest = None
    with suppress(InputError):  # the series may have stopped too, and are then rolled forward with the cycle
        latest = (
            covariates.aligned(periods[-1:] + unobserved + bool(lag), unit, lag)[0] - past.mean(axis=0)
        ) / spread
    return Macro(names, values[: len(periods)], values[-1] if lag else None, latest)
