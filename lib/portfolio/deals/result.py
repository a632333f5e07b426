"""The result of `[price]`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import polars as pl

from ....schemas.settings.price import PriceSettings
from ...analysis import Result
from ...notes import Notes

if TYPE_CHECKING:
    import xarray as xr

_LISTED = 100  # limits in the summary, beside every breach


@dataclass(frozen=True)
class PriceResult(Result):
    settings: PriceSettings
    level: float
    period: str  # the horizon
    book: dict[str, float]  # its el, capital, es and rwa before any deal
    deals: pl.DataFrame | None  # a row per obligor, in the file's order
    limits: pl.DataFrame | None
    assumptions: tuple[str, ...]
    warnings: Notes

    def figures(self) -> dict[str, Any]:
        rows = [] if self.deals is None else self.deals.to_dicts()
        found = {
            "level": self.level,
            "period": self.period,
            "hurdle": self.settings.hurdle,
            "costs": self.settings.costs,
            "book": self.book,
            "deals": {row.pop("obligor"): row for row in rows},
            "assumptions": list(self.assumptions),
        }
        if self.limits is not None:
            breaches = int(self.limits["breached"].sum())
            found |= {"breaches": breaches, "limits": self.limits.head(breaches + _LISTED).to_dicts()}
        return found

    def to_dataset(self) -> xr.Dataset:
        import xarray as xr

        variables: dict[str, Any] = {}
        for dimension, table in (("deal", self.deals), ("limit_row", self.limits)):
            for column in () if table is None else table:
                values = column.fill_null("") if column.dtype == pl.String else column
                variables[column.name] = (dimension, values.to_numpy())
        return xr.Dataset(variables, attrs={"level": self.level, "period": self.period})

    def exports(self) -> Mapping[str, pl.DataFrame]:
        tables = {"deals": self.deals, "limits": self.limits}
        return {name: table for name, table in tables.items() if table is not None}
