"""Generated temperature records, with gaps that change monthly as in the EVA 2019 competition."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from ..numerics.arrays import Bools, Floats
from ..numerics.chunks import seeded_rng
from .axes import Days, day_of_month, months_of
from .sampling import gap_patches, random_waves
from .sea import Sea
from .simd import Singles

_WAVES = 96
_PERSISTENCE = 0.95  # of each wave, from one day to the next


class Month(NamedTuple):
    dates: Days
    anomalies: Singles  # (day, cell), before the gaps are cut
    gaps: Bools


def generate_months(sea: Sea, dates: Days, missing: Floats, seed: int) -> Iterator[Month]:
    """Persistent waves from 30 km to basin size, a little noise and a trend. `missing` is a share per day."""
    rng, months = seeded_rng(seed, "generated temperatures"), months_of(dates)
    scales = np.geomspace(30, 3000, _WAVES)
    heights = scales**0.3
    waves = random_waves(sea, scales, rng) * (0.8 * heights / np.linalg.norm(heights))[:, None]
    state = rng.standard_normal(_WAVES)
    for month in np.unique(months):
        days, states = np.flatnonzero(months == month), []
        for _ in days:
            state = _PERSISTENCE * state + np.sqrt(1 - _PERSISTENCE**2) * rng.standard_normal(_WAVES)
            states.append(state)
        values = np.array(states) @ waves + 0.02 * rng.standard_normal((len(days), len(sea)), np.float32)
        values += 0.6 * (days[:, None] / len(dates) - 0.5)
        yield Month(dates[days], values.astype(np.float32), gap_patches(sea, missing[days[0]], 100.0, rng))


def hidden_points(sea: Sea, month: Month, count: int, rng: np.random.Generator) -> pl.DataFrame:
    """`count` cells of the month's gaps on each of its 5th, 15th and 25th."""
    days = month.dates[np.isin(day_of_month(month.dates), (5, 15, 25))]
    cells = np.concatenate([rng.choice(np.flatnonzero(month.gaps), count, replace=False) for _ in days])
    places = {"lat": sea.cell_lat[cells].round(4), "lon": sea.cell_lon[cells].round(4)}
    return pl.DataFrame({"time": days.repeat(count), **places})


def write_demo(folder: Path, seed: int = 1) -> tuple[Path, Path]:
    """Write `sst.nc`, twelve years of a generated bay with an island, and `sst_points.csv` in its gaps."""
    import xarray as xr

    lat, lon = 20 + 0.25 * np.arange(20), 37 + 0.25 * np.arange(24)
    north, east = np.meshgrid(np.linspace(-1, 1, len(lat)), np.linspace(-1, 1, len(lon)), indexing="ij")
    land = (east < 0.25 * np.sin(3 * north) - 0.7) | (np.hypot(north - 0.3, east - 0.3) < 0.2)
    sea = Sea(lat, lon, np.flatnonzero(~land))
    dates = np.arange("2012-01-01", "2024-01-01", dtype="datetime64[D]")
    last_year = dates >= np.datetime64("2023-01-01")
    months = list(generate_months(sea, dates, np.where(last_year, 0.6, 0.15), seed))
    values = np.concatenate([np.where(month.gaps, np.nan, month.anomalies) for month in months])
    season = 3 * np.sin(2 * np.pi * (np.arange(len(dates)) - 130) / 365.25)
    grid = sea.on_grid(values + season[:, None] + 27 - 0.4 * (sea.cell_lat - lat[0]))
    dataset = xr.Dataset(
        {"sst": (("time", "lat", "lon"), grid, {"units": "degree_C"})},
        {"time": dates.astype("datetime64[s]"), "lat": lat, "lon": lon},
        {"title": "Generated sea-surface temperatures"},
    )
    folder.mkdir(parents=True, exist_ok=True)
    paths = folder / "sst.nc", folder / "sst_points.csv"
    packed = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -999}
    dataset.to_netcdf(paths[0], engine="scipy", encoding={"sst": packed})
    rng = seeded_rng(seed, "generated points")
    pl.concat([hidden_points(sea, month, 5, rng) for month in months[-12:]]).write_csv(paths[1])
    return paths
