"""The record as a (day, sea cell) zarr array in the workspace, written once and read in pieces."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...schemas.settings.sst import SstSettings
from ..errors import InputError
from ..io.digest import digest_of, file_digest
from ..io.workspace import kept_entry, load_or_build
from ..notes import Note, Notes
from ..numerics.arrays import Ints
from ..numerics.chunks import report_progress, split
from .axes import Days, daily_calendar
from .grids import Record, grid_files, open_grids
from .sea import Sea
from .simd import Singles

if TYPE_CHECKING:
    import zarr

MOST_SEA_CELLS = 300_000
_STORE = "store.zarr"
_CHUNK_VALUES = 1 << 19
_HELD_VALUES = 1 << 24  # in memory, so that a small record is read from disk once
_PLAUSIBLE = {False: (-5.0, 50.0), True: (-25.0, 25.0)}  # °C, by whether the values are anomalies


@dataclass(frozen=True)
class Cube:
    """What was known at the as-of date. A sea cell is one that had been observed by then."""

    sea: Sea
    dates: Days  # successive
    observed: Ints  # cells, on each day
    holds_anomalies: bool
    warnings: Notes
    points: tuple[Days, Ints] | None  # days and grid places that the file itself asks forecasts for
    key: str
    values: zarr.Array[Any]
    columns: Ints  # of `values`, for each sea cell

    def read(self, days: Ints) -> Singles:
        """(day, cell) in °C, with NaN in the gaps. `days` ascend."""
        numbers, rows = np.divmod(days, self.values.chunks[0])
        return np.concatenate([self._chunk(int(one))[rows[numbers == one]] for one in np.unique(numbers)])

    @cached_property
    def _chunk(self) -> Callable[[int], Singles]:
        """Reads a stored run of days. The last few are kept, since the next read is usually near."""
        values, columns, size = self.values, self.columns, self.values.chunks[0]

        @lru_cache(maxsize=max(3, _HELD_VALUES // (size * len(columns))))
        def chunk(number: int) -> Singles:
            stored = values[number * size : (number + 1) * size, : int(columns.max()) + 1]
            return np.asarray(stored, np.float32).take(columns, axis=1)

        return chunk

    def blocks(self) -> list[Ints]:
        """All days, in runs that are quick to read and small enough to hold."""
        size = self.values.chunks[0] * max(1, 4 * _CHUNK_VALUES // (self.values.chunks[0] * len(self.sea)))
        return [np.arange(part.start, part.stop) for part in split(len(self.dates), size)]


def open_cube(
    paths: Sequence[Path], settings: SstSettings, workspace: Path, as_of: date | None = None
) -> Cube:
    """Read netCDF files, zarr stores or the competition's RData, unless the workspace has them already."""
    import zarr

    files = grid_files(paths)
    digests = sorted(file_digest(file) for file in files)
    key = digest_of(digests, settings.anomalies, settings.variable, settings.region)

    def write(folder: Path) -> None:
        in_r = [file for file in files if file.suffix.lower() in (".rdata", ".rda")]
        if in_r and len(files) > 1:
            raise InputError(f"{in_r[0]} is a whole record. Give it without other grids.")
        if in_r:
            from .competition import open_competition

            record = open_competition(in_r[0], settings, folder)
        else:
            record = open_grids(files, settings)
        _write(record, settings.anomalies or bool(in_r), zarr.open_group(folder / _STORE, mode="w"))

    store = load_or_build(kept_entry(workspace, "sst", "cube", key), lambda entry: entry / _STORE, write)
    name = str(files[0]) if len(files) == 1 else "The record"
    cube = _known_part(zarr.open_group(store, mode="r"), name, key, as_of)
    if constant := _constant_cells(cube):
        note = (
            f"{constant:,} cell(s) keep one value throughout. If they are land or ice, set them to missing."
        )
        return replace(cube, warnings=(*cube.warnings, Note("constant-cells", note)))
    return cube


def _constant_cells(cube: Cube) -> int:
    """Judged on days from all over the record. Land that is coded as 0 would otherwise pass for sea."""
    values = cube.read(np.unique(np.linspace(0, len(cube.dates) - 1, 24).astype(np.int64)))
    often = np.isfinite(values).sum(axis=0) >= 12
    return int(np.sum(often & (np.fmin.reduce(values) == np.fmax.reduce(values))))


def _write(record: Record, anomalies: bool, group: zarr.Group) -> None:
    """Columns are numbered as their cells are first observed, so one pass finds the sea and stores it."""
    from zarr.codecs import BloscCodec

    dates = daily_calendar(record.days, record.name)
    width = min(len(record.places), 8192)
    values = group.create_array(
        "values",
        shape=(len(dates), len(record.places)),
        chunks=(_CHUNK_VALUES // width, width),
        dtype="float32",
        fill_value=np.nan,
        compressors=BloscCodec(cname="lz4", shuffle="shuffle"),
    )
    first_seen = np.full(len(record.places), len(dates))
    sea = np.empty(0, np.int64)
    daily = np.zeros((4, len(dates)))  # observed cells, and their least, greatest and mean value
    done = 0
    for days, block in record.blocks:
        at, seen = np.searchsorted(dates, days), ~np.isnan(block)
        wet = np.flatnonzero(seen.any(axis=0))
        sea = np.r_[sea, wet[first_seen[wet] == len(dates)]]
        if len(sea) > MOST_SEA_CELLS:
            raise InputError(
                f"{record.name} has more than {MOST_SEA_CELLS:,} sea cells. Choose a box with --region."
            )
        if len(sea):
            block, seen = np.take(block, sea, axis=1), np.take(seen, sea, axis=1)
            first_seen[sea] = np.minimum(first_seen[sea], np.where(seen, at[:, None], len(dates)).min(axis=0))
            counts = seen.sum(axis=1)
            with np.errstate(invalid="ignore", over="ignore"):
                means = np.nansum(block, axis=1) / counts
            daily[:, at] = counts, np.fmin.reduce(block, axis=1), np.fmax.reduce(block, axis=1), means
            run = bool(np.all(np.diff(at) == 1))
            values.oindex[slice(int(at[0]), int(at[-1]) + 1) if run else at, : len(sea)] = block
        done += len(days)
        report_progress("Reading the grid", done, len(record.days))
    if not len(sea):
        raise InputError(
            f"{record.name} has no temperature on any day: the box is all land. Choose one with sea in it."
        )
    arrays = {"lat": record.lat, "lon": record.lon, "dates": dates.astype(np.int64), "daily": daily}
    arrays |= {"places": record.places[sea], "first_seen": first_seen[sea]}
    if record.points:
        arrays["points"] = np.stack([record.points[0].astype(np.int64), record.points[1]])
    for label, array in arrays.items():
        group.create_array(label, data=array)
    group.attrs.update(anomalies=anomalies, warnings=[[n.code, n] for n in dict.fromkeys(record.warnings)])


def _known_part(group: Any, name: str, key: str, as_of: date | None) -> Cube:
    dates = group["dates"][:].astype("datetime64[D]")
    known = len(dates) if as_of is None else int(np.searchsorted(dates, np.datetime64(as_of), side="right"))
    places, first_seen = group["places"][:], group["first_seen"][:]
    if known <= first_seen.min():
        raise InputError(f"{name} starts on {dates[first_seen.min()]}, after {as_of}. Choose a later date.")
    columns = np.flatnonzero(first_seen < known)
    columns = columns[np.argsort(places[columns])]
    dates, daily, anomalies = dates[:known], group["daily"][:][:, :known], group.attrs["anomalies"]
    _check_values(dates[daily[0] > 0], daily[1:, daily[0] > 0], anomalies, name)
    notes = [Note(*note) for note in group.attrs["warnings"]]
    if len(empty := dates[daily[0] == 0]):
        notes.append(
            Note(
                "missing-periods",
                f"{len(empty):,} day(s) are absent or hold no observation, the first {empty[0]}.",
            )
        )
    points = group["points"][:] if "points" in group else None
    return Cube(
        sea=Sea(group["lat"][:], group["lon"][:], places[columns]),
        dates=dates,
        observed=daily[0].astype(np.int64),
        holds_anomalies=anomalies,
        warnings=tuple(notes),
        points=None if points is None else (points[0].astype("datetime64[D]"), points[1]),
        key=digest_of(key, known),
        values=group["values"],
        columns=columns,
    )


def _check_values(dates: Days, daily: Any, anomalies: bool, name: str) -> None:
    least, greatest, means = daily
    usual = float(np.median(means))
    if anomalies and usual > 5:
        raise InputError(
            f"{name} holds values around {usual:.1f}, which are temperatures. Leave out --anomalies."
        )
    low, high = _PLAUSIBLE[anomalies]
    for day in np.flatnonzero((least < low) | (greatest > high))[:1]:
        value = least[day] if least[day] < low else greatest[day]
        remedy = "Correct its units, or declare that value as the _FillValue."
        if abs(value) < 25:
            remedy = "If it holds anomalies, give --anomalies. Otherwise mask its ice and land."
        elif abs(usual + 273.15) < 5:
            remedy = "If it holds anomalies in kelvin, give --anomalies. Otherwise correct its units."
        raise InputError(
            f"{name} has {value:g} °C on {dates[day]}, outside the plausible {low:g} to {high:g}. {remedy}"
        )
