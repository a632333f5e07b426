"""What a backtest is given, and what each of its tests returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from ..errors import InputError
from ..numerics.arrays import Bools, Floats

MOST_FORECASTS = 20_000


@dataclass(frozen=True)
class Sample:
    """Forecasts at one level, oldest first, with the losses that followed. A breach is loss > VaR."""

    periods: tuple[str, ...]
    loss: Floats
    var: Floats
    level: float
    chances: Floats  # of a breach, if the forecast is right: below 1 - level where losses are discrete
    es: Floats | None = None
    sd: Floats | None = None

    def __len__(self) -> int:
        return len(self.loss)

    @property
    def tail(self) -> float:
        return round(1 - self.level, 15)

    @property
    def breached(self) -> Bools:
        return self.loss > self.var

    @property
    def breaches(self) -> int:
        return int(self.breached.sum())

    @property
    def ties(self) -> int:
        return int((self.loss == self.var).sum())

    @property
    def is_nominal(self) -> bool:
        return bool(np.allclose(self.chances, self.tail, rtol=1e-9, atol=0))

    def nominal(self) -> "Sample":
        """As the textbook tests see it: every period has a chance of 1 - level of a breach."""
        return replace(self, chances=np.full(len(self), self.tail))

    def quantile_losses(self) -> Floats:
        return (self.loss - self.var) * (self.breached - self.tail)

    def fz0_losses(self) -> Floats | None:
        """The joint score of VaR and ES of Patton, Ziegel and Chen (2019), which needs a positive ES."""
        if self.es is None or (self.es <= 0).any():
            return None
        return (self.var + np.maximum(self.loss - self.var, 0) / self.tail) / self.es + np.log(self.es) - 1


def checked_series(name: str, values: ArrayLike, length: int | None = None) -> Floats:
    series = np.array(values, dtype=np.float64)
    if length is not None and series.ndim == 0:
        series = np.full(length, series)
    if series.ndim != 1 or not 0 < len(series) <= MOST_FORECASTS or length not in (None, len(series)):
        wanted = (
            f"1 to {MOST_FORECASTS:,} values"
            if length is None
            else f"one value for each of {length:,} losses"
        )
        raise InputError(f"{name} needs {wanted}, but has the shape {series.shape}.")
    if not np.isfinite(series).all():
        raise InputError(
            f"{name} is not finite at position {np.isfinite(series).argmin()}. Leave that period out."
        )
    return series


@dataclass(frozen=True)
class Outcome:
    """`p_value` is the asymptotic one. `p_value_exact` holds at this sample size, by `method`."""

    statistic: float | None = None
    df: int | None = None
    p_value: float | None = None
    p_value_exact: float | None = None
    method: str | None = None  # "enumerated" or "simulated"
    reason: str | None = None  # why the test is undefined
    details: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def chi_square(cls, statistic: float, df: int, **details: Any) -> "Outcome":
        return cls(float(statistic), df, float(chdtrc(df, max(statistic, 0.0))), details=details)

    def summary(self) -> dict[str, Any]:
        figures = {name: getattr(self, name) for name in ("statistic", "df", "p_value", "p_value_exact")}
        notes = {name: text for name in ("method", "reason") if (text := getattr(self, name))}
        return figures | notes | dict(self.details)


def less_rounding(statistics: Floats) -> Floats:
    """Just below each, so that an equal statistic that was summed in another order still reaches it."""
    return np.asarray(statistics - 1e-9 * np.abs(statistics).clip(1.0, 1e300))
