"""The explanation of a change."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ...analysis import Result
from ...notes import Notes

if TYPE_CHECKING:
    import xarray as xr

_LISTED, _MOST_LINES = 10, 50  # facilities, and lines of a table by a column, in the summary


@dataclass(frozen=True)
class Explanation(Result):
    runs: tuple[str, str]  # as they are called
    level: float
    start: dict[str, float]  # capital, rwa and, where both runs have it, ecl
    end: dict[str, float]
    steps: dict[str, dict[str, float]]  # the same with capital_se and facilities, in the order taken
    by: dict[str, pl.DataFrame]  # a row for each value of a column and each step that moved it
    facilities: pl.DataFrame  # the one that moved most first
    warnings: Notes

    @property
    def measures(self) -> list[str]:
        return [*self.start]

    def totals(self, column: str) -> pl.DataFrame:
        """The whole change for each value of a column, the largest first."""
        table = self.by[column]
        names, group = np.unique(table[column].to_numpy(), return_inverse=True)
        sums = {name: np.bincount(group, table[name].to_numpy(), len(names)) for name in self.measures}
        return pl.DataFrame({column: names.tolist(), **sums})[
            np.argsort(-np.abs(sums["capital"]), kind="stable")
        ]

    def figures(self) -> dict[str, Any]:
        by: dict[str, dict[str, Any]] = {}
        for column, table in self.by.items():
            for row in table.to_dicts() if table[column].n_unique() <= _MOST_LINES else ():
                value, step = row.pop(column), row.pop("step")
                by.setdefault(column, {}).setdefault(value, {})[step] = row
        return {
            "a": self.runs[0],
            "b": self.runs[1],
            "level": self.level,
            "start": self.start,
            "end": self.end,
            "change": {name: self.end[name] - self.start[name] for name in self.measures},
            "steps": self.steps,
            "by": by,
            "facilities": self.facilities.head(_LISTED).to_dicts(),
        }

    def to_dataset(self) -> xr.Dataset:
        import xarray as xr

        names = [*self.measures, "capital_se"]
        variables = {name: ("step", [step[name] for step in self.steps.values()]) for name in names}
        about = {"level": self.level, "start": self.start, "end": self.end}
        return xr.Dataset(variables, {"step": [*self.steps]}, about)

    def exports(self) -> Mapping[str, pl.DataFrame]:
        steps = pl.DataFrame([{"step": key, **step} for key, step in self.steps.items()])
        by = {"changes_by_" + re.sub(r"\W", "_", name)[:80]: table for name, table in self.by.items()}
        return {"changes": steps, "changes_by_facility": self.facilities} | by
