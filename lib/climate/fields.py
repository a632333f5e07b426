"""Filled fields: the mean and the standard deviation of a day's fills over the reference days."""

from __future__ import annotations

import shutil
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numba import njit

from ...schemas.settings.sst import SstSettings
from ..errors import InputError, StorageError
from ..io.atomic import scratch_folder, storage_errors
from ..numerics.arrays import Floats, Ints
from ..numerics.chunks import LazyChunks, map_chunks, seeded_rng, split
from .anomalies import Anomalies
from .forecast import CHUNK_VALUES, Query, sample_minima
from .masks import days_by_mask
from .sampler import MaskedDays, Sampler
from .sampling import gap_patches
from .simd import LANES, Singles, empty_lanes
from .tails import exceedances

if TYPE_CHECKING:
    import xarray as xr

FIELDS = {
    "filled": "anomaly: observed, or the mean of its fills",
    "spread": "standard deviation of the fills, 0 where observed",
    "temperature": "filled anomaly plus climatology",
}


@dataclass(frozen=True)
class Snapshot:
    """One day for the maps. Each array is (lat, lon), with NaN on land."""

    date: str
    observed: Singles
    filled: Singles
    spread: Singles
    exceedance: Singles
    generated_gaps: bool


def fill_days(sampler: Sampler, masked: MaskedDays) -> tuple[Singles, Singles]:
    """The mean and spread, as (day, cell), of days that share their gaps. The sampler has one method."""
    days = masked.values
    mean, spread, gaps = days.copy(), np.zeros_like(days), np.flatnonzero(np.isnan(days[0]))
    if not len(gaps):
        return mean, spread
    slots, fills = np.arange(len(days)), empty_lanes(1, len(days), len(gaps))
    totals = np.zeros((3, len(days), len(gaps)))
    for source in sampler.sources:
        filler, references, sums = (
            source.filler(sampler.sea, masked),
            source.references,
            np.zeros_like(totals),
        )
        for batch, week in enumerate(references.fields):
            fills[:] = np.inf
            filler.fill(week[sampler.window], slots, slots, fills)
            _add_moments(fills[0], len(references.centres[references.batch(batch)]), sums)
        totals += sums[:, :, np.argsort(filler.gaps)]
    with np.errstate(invalid="ignore"):
        first, second = totals[1:] / totals[0]
    mean[:, gaps], spread[:, gaps] = first, np.sqrt(np.maximum(second - first**2, 0))
    return mean, spread


def take_snapshot(
    sampler: Sampler, anomalies: Anomalies, day: int, settings: SstSettings, seed: int
) -> Snapshot:
    """A day without gaps is given some, as in cross-validation, so that the maps have something to show."""
    cube, sea = anomalies.cube, sampler.sea
    generated = bool(cube.observed[day] == len(sea) > 1)
    if generated:
        mask = gap_patches(sea, settings.validation_gaps, settings.validation_scale, seeded_rng(seed, "maps"))
        reach = max(settings.window, 15)  # a month, since kriging looks at the days around
        anomalies = replace(anomalies, hidden=dict.fromkeys(range(day - reach, day + reach + 1), mask))
    masked, extreme = sampler.read(anomalies, np.array([day])), np.array([settings.extreme])
    exceedance = np.empty((1, len(sea)), np.float32)
    for part in split(len(sea), 2 * CHUNK_VALUES // sampler.samples):
        for query, minima in sample_minima(sampler, anomalies, [Query(day, np.array(part))], None, ""):
            exceedance[0, query.cells] = exceedances(
                minima.samples[0], minima.ceilings, extreme, settings.tail == "gev"
            )[:, 0]
    maps = [sea.on_grid(values[0]) for values in (masked.values, *fill_days(sampler, masked), exceedance)]
    return Snapshot(str(cube.dates[day]), maps[0], maps[1], maps[2], maps[3], generated)


def store_fields(
    sampler: Sampler, anomalies: Anomalies, days: Ints, store: Path, executor: Executor | None
) -> None:
    """Fill a run of days into a zarr store, a few days at a time."""
    import xarray as xr
    import zarr

    cube, sea = anomalies.cube, sampler.sea
    size = max(1, CHUNK_VALUES // (LANES * len(sea)))
    groups = [
        group[part.start : part.stop]
        for group in days_by_mask(anomalies, days)
        for part in split(len(group), min(size, 256))
    ]
    coordinates = {
        "time": cube.dates[days].astype("datetime64[s]"),
        "lat": ("lat", sea.lat, {"units": "degrees_north"}),
        "lon": ("lon", sea.lon, {"units": "degrees_east"}),
    }
    shape = (len(days), len(sea.lat), len(sea.lon))
    xr.Dataset(coords=coordinates).to_zarr(zarr.storage.LocalStore(store), mode="w", consolidated=False)
    arrays = [
        zarr.open_group(store).create_array(
            name,
            shape=shape,
            chunks=(int(np.clip(250_000 // (shape[1] * shape[2]), 1, 64)), *shape[1:]),
            dtype="float32",
            fill_value=np.nan,
            dimension_names=list(coordinates),
            attributes={"long_name": meaning, "units": "degree_C"},
        )
        for name, meaning in FIELDS.items()
        if name != "temperature" or not cube.holds_anomalies
    ]
    chunks = LazyChunks(partial(sampler.read, anomalies), groups)
    outcomes = map_chunks(fill_days, sampler, chunks, executor, "Filling")
    for (mean, spread), group in zip(outcomes, groups, strict=True):
        for array, values in zip(arrays, (mean, spread, mean + anomalies.climatology(group)), strict=False):
            array.oindex[group - days[0]] = sea.on_grid(values)


def open_fields(store: Path) -> xr.Dataset:
    """Backed by Dask, so that nothing is read until it is used."""
    import xarray as xr
    from zarr.storage import LocalStore

    if not store.is_dir():
        raise StorageError(f"The filled fields in {store} are gone. Run again.")
    fields: xr.Dataset = xr.open_zarr(LocalStore(store, read_only=True), consolidated=False).drop_encoding()
    return fields


def check_target(target: Path) -> None:
    """Refuse, before the work, a name that `write_fields` would not write."""
    if target.suffix not in (".nc", ".zarr"):
        raise InputError(f"--filled takes a name that ends in .nc or .zarr, not {target}.")
    if target.exists():
        raise InputError(f"{target} exists already. Remove it, or choose another name.")


def write_fields(store: Path, target: Path) -> None:
    """Copy the filled fields out of the workspace, as netCDF or zarr by the target's suffix."""
    import dask

    check_target(target)
    fields = open_fields(store)
    with scratch_folder(target.parent) as scratch, storage_errors(target.parent):
        if target.suffix == ".zarr":
            shutil.copytree(store, scratch / target.name)
        else:
            encoding = {
                name: {"zlib": True, "complevel": 1, "chunksizes": array.data.chunksize}
                for name, array in fields.data_vars.items()
            }
            # In this thread, since a Dask client that is running would send the writing to its workers.
            with dask.config.set(scheduler="synchronous"):
                fields.to_netcdf(scratch / target.name, engine="h5netcdf", encoding=encoding)
        (scratch / target.name).rename(target)


@njit(nogil=True, cache=True, fastmath={"reassoc"})
def _add_moments(fills: Singles, lanes: int, sums: Floats) -> None:
    """Add the count, sum and sum of squares of the finite values in the first `lanes` lanes."""
    for day in range(fills.shape[0]):
        for cell in range(fills.shape[1]):
            count = total = squares = 0.0
            for lane in range(lanes):
                drawn = fills[day, cell, lane] < np.inf
                value = np.float64(fills[day, cell, lane]) if drawn else 0.0
                count, total, squares = count + drawn, total + value, squares + value * value
            sums[0, day, cell] += count
            sums[1, day, cell] += total
            sums[2, day, cell] += squares
