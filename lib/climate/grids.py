"""Gridded temperatures from netCDF files and zarr stores, read through xarray a block of days at a time."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...schemas.settings.sst import SstSettings
from ..errors import InputError
from ..io.faults import listing, quoted
from ..io.patterns import matching
from ..notes import Note
from ..numerics.arrays import Floats, Ints
from ..numerics.chunks import split
from .axes import Days, days_covered, order_latitudes, order_longitudes, same_axis
from .simd import Singles

if TYPE_CHECKING:
    import xarray as xr

BLOCK_VALUES = 8_000_000
MOST_GRID_CELLS = 50_000_000
_SUFFIXES = (".nc", ".nc4", ".cdf", ".zarr")
_DAMAGE = (OSError, ValueError, TypeError, LookupError, EOFError, OverflowError, RuntimeError)
_AXES = {
    "time": {"time", "t", "date", "day", "valid_time"},
    "lat": {
        "lat",
        "latitude",
        "degrees_north",
        "degree_north",
        "degrees_n",
        "degree_n",
        "degreesn",
        "degreen",
    },
    "lon": {
        "lon",
        "longitude",
        "degrees_east",
        "degree_east",
        "degrees_e",
        "degree_e",
        "degreese",
        "degreee",
    },
}
_AXIS_LETTERS = {"time": "T", "lat": "Y", "lon": "X"}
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
    warnings: list[Note] = field(default_factory=list)  # reading the blocks may add to it
    points: tuple[Days, Ints] | None = None  # days and places to forecast, where the file names them


class _Axis(NamedTuple):
    taken: Ints  # positions in the file
    degrees: Floats


class _Grid(NamedTuple):
    """One open file."""

    values: xr.Variable  # still on disk, in the file's order of dimensions
    dims: tuple[Hashable, ...]  # of time, latitude and longitude
    days: Days
    lat: _Axis
    lon: _Axis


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
            found = [path] if path.exists() else matching(path)
            if not found:
                raise InputError(f"{path} does not exist. Check the name and the folder.")
        files += found
    return files


def open_grids(files: Sequence[Path], settings: SstSettings) -> Record:
    """Check the axes of all files. No temperature is read until `blocks` is."""
    days = []
    for number, path in enumerate(files):
        with _opened(path, settings) as grid:
            days.append(grid.days)
        if number == 0:
            lat, lon = grid.lat.degrees, grid.lon.degrees
        elif not (same_axis(grid.lat.degrees, lat) and same_axis(grid.lon.degrees, lon)):
            raise InputError(f"{path} is on another grid than {files[0]}. Give files of one grid.")
    name = str(files[0]) if len(files) == 1 else f"The record in {files[0]} and {len(files) - 1:,} more"
    if len(lat) * len(lon) > MOST_GRID_CELLS:
        raise InputError(f"{name} has more than {MOST_GRID_CELLS:,} cells. Choose a box with --region.")
    notes: list[Note] = []
    in_time = sorted(zip(files, days, strict=True), key=lambda pair: pair[1][:1].tolist())
    blocks = (block for path, _ in in_time for block in _blocks(path, settings, notes))
    return Record(name, lat, lon, np.arange(len(lat) * len(lon)), np.concatenate(days), blocks, notes)


def _is_zarr(path: Path) -> bool:
    return any((path / marker).exists() for marker in ("zarr.json", ".zgroup"))


@contextmanager
def _opened(path: Path, settings: SstSettings) -> Iterator[_Grid]:
    import xarray as xr

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about calendars and fill values, which are checked here
            if _is_zarr(path):
                from zarr.storage import LocalStore

                store: Any = LocalStore(path, read_only=True)
                dataset = xr.open_dataset(store, engine="zarr", consolidated=False, decode_timedelta=False)
            else:
                with path.open("rb") as stream:
                    classic = stream.read(3) == b"CDF" or path.suffix == ".gz"
                engine = "scipy" if classic else "h5netcdf"
                dataset = xr.open_dataset(path, engine=engine, cache=False, decode_timedelta=False)
    except _DAMAGE as error:
        raise InputError(
            f"{path} could not be read as netCDF, zarr or RData ({str(error).split('. ')[0][:160]}). "
            "Check that it is a grid and that it was copied whole."
        ) from None
    with dataset:
        yield _grid(dataset, path, settings)


def _grid(dataset: xr.Dataset, path: Path, settings: SstSettings) -> _Grid:
    """Keeps to the file's own variables, since making new ones has xarray import `dask.array`."""
    names = [_axis_name(dataset, axis, path) for axis in _AXES]
    bounds = dataset.variables.get(dataset.variables[names[0]].attrs.get("bounds"))
    if dataset.variables[names[0]].ndim == 0:
        dataset = dataset.set_coords(names).expand_dims(names[0])
    time, lat, lon = (dataset.variables[name] for name in names)
    dims = (*time.dims, *lat.dims, *lon.dims)
    if not time.ndim == lat.ndim == lon.ndim == 1 or len(set(dims)) < 3:
        raise InputError(
            f"{path} is a curvilinear grid, a swath or a list of places. "
            "Interpolate it to regular axes of latitude and longitude first."
        )
    if not all(axis.size and axis.dtype.kind in "fiu" for axis in (lat, lon)):
        raise InputError(f"{path}: {names[1]} or {names[2]} holds no numbers. Give them in degrees.")
    fields = [str(name) for name, one in dataset.data_vars.variables.items() if set(dims) <= set(one.dims)]
    values = dataset.variables[_variable(dataset, fields, path, settings)]
    for dim, size in values.sizes.items():
        if dim not in dims and size != 1:
            raise InputError(f"{path} has {size} levels of {quoted(str(dim))}. Keep only the surface.")
    return _Grid(
        values.isel({dim: 0 for dim in values.dims if dim not in dims}),
        dims,
        days_covered(time.values, None if bounds is None else bounds.values, str(path)),
        _Axis(*order_latitudes(lat.values.astype(float), settings.region, str(path))),
        _Axis(*order_longitudes(lon.values.astype(float), settings.region, str(path))),
    )


def _labels(name: object, variable: xr.Variable, *attributes: str) -> set[str]:
    return {str(label).lower() for label in (name, *(variable.attrs.get(key) for key in attributes))}


def _axis_name(dataset: xr.Dataset, axis: str, path: Path) -> str:
    found = [
        str(name)
        for name, variable in dataset.variables.items()
        if _labels(name, variable, "standard_name", "units") & _AXES[axis]
        or (axis == "time" and name in dataset.dims and variable.dtype.kind == "M")
    ] or [
        str(name)
        for name, variable in dataset.variables.items()
        if str(variable.attrs.get("axis")).upper() == _AXIS_LETTERS[axis]
        # X and Y also mark the metres of a projection, and the degrees about a rotated pole.
        and (axis == "time" or str(variable.attrs.get("units", "degrees")).lower().startswith("deg"))
        and not str(variable.attrs.get("standard_name")).startswith(("grid_", "projection_"))
    ]
    if not found:
        raise InputError(
            f"{path} has no {axis} coordinate among {listing(list(dataset.variables))}. Rename it to {axis}."
        )
    return min(
        found, key=lambda name: (name not in dataset.dims, dataset.variables[name].ndim > 1, name != axis)
    )


def _variable(dataset: xr.Dataset, fields: list[str], path: Path, settings: SstSettings) -> str:
    if not fields:
        raise InputError(f"{path} has no variable over time, latitude and longitude. Check the file.")
    if settings.variable is not None:
        if settings.variable not in fields:
            raise InputError(f"{path} has no grid {quoted(settings.variable)}. It has {listing(fields)}.")
        return settings.variable
    for usual in (_ANOMALIES, _TEMPERATURES) if settings.anomalies else (_TEMPERATURES,):
        known = [name for name in fields if _labels(name, dataset.variables[name], "standard_name") & usual]
        if known:
            break
    if len(known or fields) > 1:
        raise InputError(f"{path}: any of {listing(known or fields)} may be meant. Choose with --variable.")
    return (known or fields)[0]


def _blocks(path: Path, settings: SstSettings, notes: list[Note]) -> Iterator[tuple[Days, Singles]]:
    with _opened(path, settings) as grid:
        # Slices read far faster than lists of indices, so the enclosing box is read and then reordered.
        rows, columns = grid.lat.taken, grid.lon.taken
        box = slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)
        height, width = (int(side.stop - side.start) for side in box)
        taken = ((rows - rows.min())[:, None] * width + columns - columns.min()).ravel()
        in_order = np.array_equal(taken, np.arange(height * width))
        for steps in split(len(grid.days), max(1, BLOCK_VALUES // (height * width))):
            span = slice(steps.start, steps.stop)
            try:
                stored = grid.values.isel(dict(zip(grid.dims, (span, *box), strict=True)))
                block = stored.values.transpose(stored.get_axis_num(grid.dims)).reshape(len(steps), -1)
                block = block.astype(np.float32, copy=False)
            except _DAMAGE as error:
                raise InputError(f"{path} is damaged ({str(error)[:160]}). Copy it again.") from None
            block = block if in_order else block.take(taken, axis=1)
            block = _within_valid_range(block, grid.values, path, notes)
            units = str(grid.values.attrs.get("units", ""))
            yield grid.days[span], _celsius(block, units, path, settings, notes)


def _within_valid_range(block: Singles, values: xr.Variable, path: Path, notes: list[Note]) -> Singles:
    """CF counts a value outside `valid_range` as missing, and gives that range in the packed units."""
    attrs, packing = values.attrs, values.encoding
    given = [*np.ravel(attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")]))]
    if len(given) != 2 or given == [None, None]:
        return block
    try:
        limits = np.array(
            [end if v is None else float(v) for v, end in zip(given, (-np.inf, np.inf), strict=True)]
        )
    except ValueError:
        return block
    scale, offset = float(packing.get("scale_factor", 1)), float(packing.get("add_offset", 0))
    # Many producers write the range of packed whole numbers as unpacked floats.
    kinds = {
        np.asarray(attrs[key]).dtype.kind for key in ("valid_range", "valid_min", "valid_max") if key in attrs
    }
    if "f" not in kinds or np.dtype(packing.get("dtype", "f4")).kind == "f":
        limits = np.sort(limits * scale + offset)
    low, high = limits + np.array([-1e-4, 1e-4])  # of single precision
    outside = (block < low) | (block > high)
    if not outside.any():
        return block
    span = f"its valid range, {limits[0]:g} to {limits[1]:g}"
    if outside.sum() == np.isfinite(block).sum():  # as when the values were converted and the range was not
        notes.append(
            Note("valid-range", f"Whole fields of {path.name} lie outside {span}, which is ignored.")
        )
        return block
    notes.append(Note("valid-range", f"Values of the grid outside {span}, count as missing."))
    return np.where(outside, np.float32("nan"), block)


def _celsius(block: Singles, units: str, path: Path, settings: SstSettings, notes: list[Note]) -> Singles:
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
            notes.append(
                Note(
                    "unit-assumed",
                    f"The grid gives no units. Its values were read as {'kelvin' if kelvin else '°C'}.",
                )
            )
    return block - np.float32(273.15) if kelvin and not settings.anomalies else block
