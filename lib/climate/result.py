"""What the `[sst]` analysis returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ...schemas.settings.sst import SstSettings
from ..analysis import Result
from ..errors import InputError
from ..notes import Notes
from ..numerics.arrays import Floats
from .cube import Cube
from .fields import Snapshot, open_fields, write_fields
from .index import SERIES, RegionalIndex
from .points import PointForecasts
from .validation import LEARNED, SCORED, Validation

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Extent:
    """The record that was used."""

    lat: Floats
    lon: Floats
    cells: int
    basins: int
    days: int
    first: str
    last: str
    missing: float  # share of all sea cells on all days
    weeks: int  # reference weeks
    holds_anomalies: bool

    @classmethod
    def of(cls, cube: Cube, weeks: int) -> Extent:
        sea, dates = cube.sea, cube.dates
        return cls(
            lat=sea.lat,
            lon=sea.lon,
            cells=len(sea),
            basins=int(sea.basins.max()) + 1,
            days=len(dates),
            first=str(dates[0]),
            last=str(dates[-1]),
            missing=float(1 - cube.observed.mean() / len(sea)),
            weeks=weeks,
            holds_anomalies=cube.holds_anomalies,
        )


@dataclass(frozen=True)
class SstResult(Result):
    settings: SstSettings
    method: str  # the one that was used: a record too short for kriging gets the ensemble
    kriged_share: float  # of the samples
    extent: Extent
    validation: Validation | None
    index: RegionalIndex
    snapshot: Snapshot
    forecasts: PointForecasts | None
    fields: Path | None  # the zarr store of the filled fields, in the workspace
    warnings: Notes

    def figures(self) -> dict[str, Any]:
        scores: dict[str, float | None] = dict.fromkeys(("benchmark", *SCORED))
        if self.settings.method in LEARNED:
            scores |= dict.fromkeys(LEARNED)
        if self.validation:
            scores |= dict(zip(self.validation.methods, self.validation.twcrps.tolist(), strict=True))
        return {
            "model": self.method,
            "kriged_share": self.kriged_share,
            "twcrps": scores,
            "validation_points": int(self.validation.points.sum()) if self.validation else 0,
            "cells": self.extent.cells,
            "days": self.extent.days,
            "missing": self.extent.missing,
            "samples": self.extent.weeks,
            "points": len(self.forecasts.cdf) if self.forecasts else 0,
        }

    def to_dataset(self) -> xr.Dataset:
        import xarray as xr

        shown, settings = self.snapshot, self.settings
        arrays: dict[str, Any] = {
            f"map_{name}": (("lat", "lon"), getattr(shown, name))
            for name in ("observed", "filled", "spread", "exceedance")
        }
        arrays |= {name: ("period", own) for name, own in zip(SERIES, self.index.values.T, strict=True)}
        coordinates: dict[str, Any] = {"lat": self.extent.lat, "lon": self.extent.lon}
        coordinates["period"] = np.array(self.index.labels, object)
        if scores := self.validation:
            coordinates |= {"method": np.array(scores.methods, object), "year": scores.years}
            arrays["twcrps"] = ("method", scores.twcrps)
            arrays["coverage"] = ("method", scores.coverage)
            arrays["twcrps_by_year"] = (("year", "method"), scores.totals / scores.points[:, None])
            arrays["validation_points"] = ("year", scores.points)
        if forecasts := self.forecasts:
            coordinates |= {
                "point": np.arange(len(forecasts.cdf)),
                "point_time": ("point", forecasts.points.dates.astype("datetime64[s]")),
                "point_lat": ("point", forecasts.points.lat),
                "point_lon": ("point", forecasts.points.lon),
                "threshold": forecasts.thresholds,
            }
            arrays["cdf"] = (("point", "threshold"), forecasts.cdf)
            arrays["exceedance"] = ("point", forecasts.exceedance)
        attributes = settings.model_dump(include={"radius", "window", "extreme", "tail"})
        attributes |= {"method": self.method, "kriged_share": self.kriged_share}
        attributes |= {"map_date": shown.date, "map_gaps": "generated" if shown.generated_gaps else "real"}
        dataset = xr.Dataset(arrays, coordinates, attributes)
        return dataset.assign(open_fields(self.fields).data_vars) if self.fields else dataset

    def exports(self) -> Mapping[str, pl.DataFrame]:
        tables = {"sst_index": self.index.table()} if len(self.index.periods) else {}
        if forecasts := self.forecasts:
            points = forecasts.points
            columns = {"time": points.dates, "lat": points.lat, "lon": points.lon}
            tables["sst_points"] = pl.DataFrame(
                columns | {"exceedance": forecasts.exceedance}, nan_to_null=True
            )
        return tables

    def workspace_entries(self) -> Sequence[Path]:
        return [self.fields.parent] if self.fields else []

    def write_fields(self, path: str | Path) -> None:
        """Write the filled fields to a new `.nc` file or `.zarr` store."""
        if self.fields is None:
            raise InputError("No fields were filled. Set fill = true.")
        write_fields(self.fields, Path(path))
