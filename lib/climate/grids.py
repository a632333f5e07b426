"""Gridded temperatures from netCDF files and zarr stores, read through xarray a block of days at a time."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...schemas.settings.sst import SstSettings
from ..errors import InputError
from ..io.faults import listing, quoted
from ..numerics.arrays import Floats, Ints
from ..numerics.chunks import split
from .axes import Days, days_of, order_latitudes, order_longitudes
from .lanes import Singles

if TYPE_CHECKING:
    import xarray as xr

BLOCK_VALUES = 8_000_000
MOST_GRID_CELLS = 50_000_000
_SUFFIXES = (".nc", ".nc4", ".cdf", ".zarr")
_AXES = {
    "time": {"time", "t", "date", "day", "valid_time"},
    "lat": {"lat", "latitude", "degrees_north", "degree_north"},
    "lon": {"lon", "longitude", "degrees_east", "degree_east"},
}
_TEMPERATURES = {"sst", "analysed_sst", "tos", "sea_surface_temperature", "surface_temperature"}
_ANOMALIES = {"anom", "anomaly", "ssta", "sst_anomaly", "sea_surface_temperature_anomaly"}


@dataclass(frozen=True)
class Record:
    """Daily fields in °C. `blocks` yields days with their (day, column) values; `places` locates a column."""

    name: str
    lat: Floats
    lon: Floats
    places: Ints
    days: Days
    blocks: Iterator[tuple[Days, Singles]]
    warnings: list[str] = field(default_factory=list)  # reading the blocks may add to it
    points: tuple[Days, Ints] | None = None  # days and places to forecast, where the file names them


def grid_files(paths: Sequence[Path]) -> list[Path]:
    """The files and stores that the paths, folders and `*` patterns stand for."""
    files: list[Path] = []
    for path in paths:
        if path.is_dir() and not _is_zarr(path):
            found = sorted(file for file in path.rglob("*") if file.suffix.lower() in _SUFFIXES)
            # A hidden folder may be our own workspace.
            found = [file for file in found if "/." not in f"/{file.relative_to(path).as_posix()}"]
            if not found:
                raise InputError(f"{path} holds no .nc file and no .zarr store. Check the folder.")
        else:
            found = [path] if path.exists() else sorted(path.parent.glob(path.name))
            if not found:
                raise InputError(f"{path} does not exist. Check the name and the folder.")
        files += found
    return files


def open_grids(files: Sequence[Path], settings: SstSettings) -> Record:
    """Check the axes of all files. No temperature is read until `blocks` is."""
    days, axes = [], []
    for path in files:
        with _opened(path, settings) as array:
            days.append(days_of(array["time"].to_numpy(), str(path)))
            axes.append(_axes(array, path, settings))
        for ours, first in zip(axes[-1], axes[0], strict=True):
            if len(ours[1]) != len(first[1]) or not np.allclose(ours[1], first[1], rtol=0, atol=1e-3):
                raise InputError(f"{path} is on another grid than {files[0]}. Give files of one grid.")
        del axes[1:]
    (_, lat), (_, lon) = axes[0]
    name = str(files[0]) if len(files) == 1 else f"The record in {files[0]} and {len(files) - 1:,} more"
    if len(lat) * len(lon) > MOST_GRID_CELLS:
        raise InputError(f"{name} has more than {MOST_GRID_CELLS:,} cells. Choose a box with --region.")
    notes: list[str] = []
    in_time = sorted(zip(files, days, strict=True), key=lambda pair: pair[1][:1].tolist())
    blocks = (block for path, own in in_time for block in _blocks(path, own, settings, notes))
    return Record(name, lat, lon, np.arange(len(lat) * len(lon)), np.concatenate(days), blocks, notes)


def _is_zarr(path: Path) -> bool:
    return any((path / marker).exists() for marker in ("zarr.json", ".zgroup"))


@contextmanager
def _opened(path: Path, settings: SstSettings) -> Iterator[xr.DataArray]:
    """The temperature variable, still on disk, with the dimensions time, lat and lon in any order."""
    import xarray as xr

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about calendars and fill values, which are checked here
            if _is_zarr(path):
                dataset = xr.open_dataset(path, engine="zarr", consolidated=False, decode_timedelta=False)
            else:
                with path.open("rb") as stream:
                    classic = stream.read(3) == b"CDF" or path.suffix == ".gz"
                engine = "scipy" if classic else "h5netcdf"
                dataset = xr.open_dataset(path, engine=engine, cache=False, decode_timedelta=False)
    except (OSError, ValueError, TypeError, KeyError, IndexError, EOFError) as error:
        raise InputError(
            f"{path} could not be read as netCDF, zarr or RData ({str(error).split('. ')[0][:160]}). "
            "Check that it is a grid and that it was copied whole."
        ) from None
    with dataset:
        yield _temperatures(dataset, path, settings)


def _temperatures(dataset: xr.Dataset, path: Path, settings: SstSettings) -> xr.DataArray:
    names = {axis: _axis_name(dataset, axis, path) for axis in _AXES}
    dataset = dataset.set_coords(names.values())
    if dataset[names["time"]].ndim == 0:
        dataset = dataset.expand_dims(names["time"])
    dims = {axis: dataset[name].dims for axis, name in names.items()}
    if any(len(own) != 1 for own in dims.values()) or len(set(dims.values())) < 3:
        raise InputError(
            f"{path} is a curvilinear grid, a swath or a list of places. "
            "Interpolate it to regular axes of latitude and longitude first."
        )
    wanted = {own[0] for own in dims.values()}
    fields = [str(name) for name, array in dataset.data_vars.items() if wanted <= set(array.dims)]
    array = dataset[_variable(dataset, fields, path, settings)]
    for dim, size in array.sizes.items():
        if dim not in wanted and size != 1:
            raise InputError(f"{path} has {size} levels of {quoted(str(dim))}. Keep only the surface.")
    array = array.isel({dim: 0 for dim in array.dims if dim not in wanted})
    coordinates = {axis: dataset[name].to_numpy() for axis, name in names.items()}
    bare = array.drop_vars(list(array.coords))
    return bare.rename({own[0]: axis for axis, own in dims.items() if own[0] != axis}).assign_coords(
        coordinates
    )


def _labels(name: object, variable: xr.Variable, *attributes: str) -> set[str]:
    return {str(label).lower() for label in (name, *(variable.attrs.get(key) for key in attributes))}


def _axis_name(dataset: xr.Dataset, axis: str, path: Path) -> str:
    found = [
        str(name)
        for name, variable in dataset.variables.items()
        if _labels(name, variable, "standard_name", "units") & _AXES[axis]
        or (axis == "time" and name in dataset.dims and variable.dtype.kind == "M")
    ]
    if not found:
        raise InputError(
            f"{path} has no {axis} coordinate among {listing(list(dataset.variables))}. Rename it to {axis}."
        )
    return min(found, key=lambda name: (name not in dataset.dims, dataset[name].ndim > 1, name != axis))


def _variable(dataset: xr.Dataset, fields: list[str], path: Path, settings: SstSettings) -> str:
    if not fields:
        raise InputError(f"{path} has no variable over time, latitude and longitude. Check the file.")
    if settings.variable is not None:
        if settings.variable not in fields:
            raise InputError(f"{path} has no grid {quoted(settings.variable)}. It has {listing(fields)}.")
        return settings.variable
    for usual in (_ANOMALIES, _TEMPERATURES) if settings.anomalies else (_TEMPERATURES,):
        known = [name for name in fields if _labels(name, dataset[name].variable, "standard_name") & usual]
        if known:
            break
    if len(known or fields) > 1:
        raise InputError(f"{path}: any of {listing(known or fields)} may be meant. Choose with --variable.")
    return (known or fields)[0]


def _axes(array: xr.DataArray, path: Path, settings: SstSettings) -> list[tuple[Ints, Floats]]:
    return [
        order(array[axis].to_numpy().astype(float), settings.region, str(path))
        for axis, order in (("lat", order_latitudes), ("lon", order_longitudes))
    ]


def _blocks(
    path: Path, days: Days, settings: SstSettings, notes: list[str]
) -> Iterator[tuple[Days, Singles]]:
    with _opened(path, settings) as array:
        (rows, _), (columns, _) = _axes(array, path, settings)
        # Slices read far faster than lists of indices, so the enclosing box is read and then reordered.
        box = array.isel(lat=slice(rows.min(), rows.max() + 1), lon=slice(columns.min(), columns.max() + 1))
        taken = ((rows - rows.min())[:, None] * box.sizes["lon"] + columns - columns.min()).ravel()
        in_order = np.array_equal(taken, np.arange(box.sizes["lat"] * box.sizes["lon"]))
        for steps in split(len(days), max(1, BLOCK_VALUES // (box.sizes["lat"] * box.sizes["lon"]))):
            span = slice(steps.start, steps.stop)
            try:
                block = box.isel(time=span).compute().transpose("time", "lat", "lon").to_numpy()
                block = block.reshape(len(steps), -1).astype(np.float32, copy=False)
            except (OSError, ValueError, RuntimeError) as error:
                raise InputError(f"{path} is damaged ({str(error)[:160]}). Copy it again.") from None
            block = block if in_order else block.take(taken, axis=1)
            yield days[span], _celsius(block, str(array.attrs.get("units", "")), path, settings, notes)


def _celsius(block: Singles, units: str, path: Path, settings: SstSettings, notes: list[str]) -> Singles:
    unit = units.lower().removeprefix("degrees").removeprefix("degree").removeprefix("deg").strip("°_. ")
    if unit in ("f", "fahrenheit"):
        return (block - (0 if settings.anomalies else 32)) / np.float32(1.8)
    if unit not in ("", "c", "celsius", "celcius", "centigrade", "k", "kelvin", "kelvins"):
        raise InputError(
            f"{path}: {quoted(units)} is no unit of temperature. Correct it, or choose another --variable."
        )
    kelvin = unit.startswith("k")
    if not unit:
        kelvin = bool(np.fmin.reduce(block, axis=None) > 200)
        if np.isfinite(block).any():
            notes.append(f"The grid gives no units. Its values were read as {'kelvin' if kelvin else '°C'}.")
    return block - np.float32(273.15) if kelvin and not settings.anomalies else block
