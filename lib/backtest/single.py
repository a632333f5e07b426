"""The backtest of one series of VaR and ES forecasts, whoever made them."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...schemas.settings.backtest import BacktestSettings
from ..analysis import Result
from ..errors import InputError
from ..notes import Note, Notes
from .battery import TESTS, Battery, run_battery
from .null import residual_nulls
from .sample import Sample, checked_series
from .verdict import judge

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class BacktestResult(Result):
    battery: Battery
    warnings: Notes = ()

    def figures(self) -> dict[str, Any]:
        return {"level": self.battery.sample.level, **battery_summary(self.battery)}

    def to_dataset(self) -> xr.Dataset:
        return battery_dataset(self.battery).assign_attrs(level=self.battery.sample.level)


def battery_summary(battery: Battery) -> dict[str, Any]:
    return judge(battery).summary() | battery.summary()


def battery_dataset(battery: Battery) -> xr.Dataset:
    import xarray as xr

    sample = battery.sample
    series = {"loss": sample.loss, "var": sample.var, "es": sample.es, "breach_probability": sample.chances}
    variables = {name: ("period", values) for name, values in series.items() if values is not None}
    for name in ("statistic", "df", "p_value", "p_value_exact"):
        variables[name] = (
            "test",
            np.array([getattr(battery.tests[test], name) for test in TESTS], dtype=float),
        )
    labels = {"period": sample.periods, "test": tuple(TESTS)}
    return xr.Dataset(variables, {name: np.array(values, dtype=object) for name, values in labels.items()})


def backtest(
    loss: ArrayLike,
    var: ArrayLike,
    level: float,
    es: ArrayLike | None = None,
    sd: ArrayLike | None = None,
    *,
    breach_probability: ArrayLike | None = None,
    periods: Sequence[str] | None = None,
    settings: BacktestSettings | None = None,
    seed: int = 1,
    executor: Executor | None = None,
) -> BacktestResult:
    """Test forecasts at the confidence `level` against the losses that followed, oldest first.

    Losses are positive. `breach_probability` is each forecast's own P[loss > VaR], for discrete losses.
    """
    if not 0.5 <= level < 1:
        raise InputError(f"A confidence level is at least 0.5 and below 1, such as 0.975, not {level:g}.")
    losses = checked_series("loss", loss)
    count, tail = len(losses), round(1 - level, 15)
    sample = Sample(
        periods=tuple(map(str, range(1, count + 1) if periods is None else periods)),
        loss=losses,
        var=checked_series("var", var, count),
        level=float(level),
        chances=checked_series(
            "breach_probability", tail if breach_probability is None else breach_probability, count
        ),
        es=None if es is None else checked_series("es", es, count),
        sd=None if sd is None else checked_series("sd", sd, count),
    )
    if len(sample.periods) != count:
        raise InputError(f"periods needs one label for each of {count:,} losses.")
    rules = {
        f"breach_probability must lie between 0 and 1 - level = {tail:g}": (
            (sample.chances < 0) | (sample.chances > tail * (1 + 1e-6))
        ),
        "ES must reach VaR": sample.es is not None and sample.es < sample.var,
        "sd must not be negative": sample.sd is not None and sample.sd < 0,
    }
    for rule, broken in rules.items():
        if np.any(broken):
            raise InputError(f"{rule}. Correct it in period {sample.periods[np.argmax(broken)]}.")
    warnings = []
    if sample.ties and sample.is_nominal:
        warnings.append(
            Note(
                "tied-losses",
                f"{sample.ties:,} loss(es) equal the VaR and are not breaches. A discrete loss exceeds its "
                f"VaR less often than {tail:g} of the time: give each forecast's breach_probability for "
                "p-values that allow for it.",
            )
        )
    battery = run_battery(sample, residual_nulls(sample), settings or BacktestSettings(), seed, executor)
    return BacktestResult(battery, tuple(warnings))
