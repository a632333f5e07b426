"""The result of `[bridge]`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ...analysis import Result
from ...credit.distribution import MEASURES
from ...notes import Notes
from ..walk import Figure

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Step:
    key: str
    var: Figure  # before the step "expected_loss", capital rather than VaR
    es: Figure | None = None  # Basel's formula has none

    def figures(self) -> dict[str, float | None]:
        found: dict[str, float | None] = {}
        for name, figure in zip(MEASURES, (self.var, self.es), strict=True):
            values = (
                (figure.value, figure.error, figure.change, figure.change_error) if figure else [None] * 4
            )
            found |= zip((name, f"{name}_se", f"{name}_change", f"{name}_change_se"), values, strict=True)
        return found


@dataclass(frozen=True)
class BridgeResult(Result):
    level: float
    scenarios: int
    fitted: bool  # whether the step "cycle" is to a fitted model
    has_sectors: bool  # if not, the step "sectors" is to a fitted model's further factors
    start: str  # what IRB capital rests on, in words
    end: str  # and what the final figures do
    steps: tuple[Step, ...]
    expected_loss: float  # the final model's exact one
    assumptions: tuple[str, ...]
    warnings: Notes

    @property
    def economic_capital(self) -> float:
        return self.steps[-1].var.value - self.expected_loss

    def figures(self) -> dict[str, Any]:
        final = self.steps[-1].figures()
        return {
            "level": self.level,
            "scenarios": self.scenarios,
            "irb_capital": self.steps[0].var.value,
            **{name: final[name] for name in ("var", "var_se", "es", "es_se")},
            "economic_capital": self.economic_capital,
            "steps": {step.key: step.figures() for step in self.steps},
        }

    def to_dataset(self) -> xr.Dataset:
        import xarray as xr

        rows = [step.figures() for step in self.steps]
        variables = {
            name: ("step", np.array([row[name] for row in rows], dtype=np.float64)) for name in rows[0]
        }
        keys = np.array([step.key for step in self.steps], dtype=object)
        return xr.Dataset(variables, {"step": keys}, {"level": self.level, "scenarios": self.scenarios})

    def exports(self) -> dict[str, pl.DataFrame]:
        return {"bridge_steps": pl.DataFrame([{"step": step.key, **step.figures()} for step in self.steps])}
