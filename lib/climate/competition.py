"""The RData file of the EVA 2019 data competition.

It holds `anom.training` (day, cell), `loc` (cell, lon and lat), `year`, `month` and `day`, and in
`index.validation` the points to forecast, as one-based positions in the matrix, column by column.
"""

import bz2
import gzip
import lzma
import tempfile
import warnings
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from rdata.conversion import convert
from rdata.parser import DEFAULT_ALTREP_MAP
from rdata.parser._xdr import ParserXDR

from ...schemas.settings.sst import SstSettings
from ..errors import InputError
from ..io.faults import listing
from ..numerics.arrays import Floats, Ints
from ..numerics.chunks import split
from .axes import order_latitudes, order_longitudes
from .grids import BLOCK_VALUES, MOST_GRID_CELLS, Record

_NEEDED = ("anom.training", "loc", "year", "month", "day")
_LONG = 4_000_000  # numbers


class _StreamingParser(ParserXDR):
    """Reads from a stream and spills long vectors to disk, where rdata would hold them several times."""

    def __init__(self, stream: IO[bytes], scratch: Path) -> None:
        super().__init__(memoryview(b""), expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP)
        self.file: Any = stream
        self.scratch = scratch

    def _parse_array_values(self, dtype: DTypeLike, length: int) -> NDArray[Any]:
        if length < _LONG or np.dtype(dtype) != np.float64:
            return np.asarray(super()._parse_array_values(dtype, length))
        with tempfile.TemporaryFile(dir=self.scratch) as spill, np.errstate(invalid="ignore"):
            for part in split(length, _LONG):
                spill.write(super()._parse_array_values(dtype, len(part)).astype(np.float32).data)
            spill.flush()
            return np.memmap(spill, np.float32, "r", shape=length)


def open_competition(path: Path, settings: SstSettings, scratch: Path) -> Record:
    if settings.region or settings.variable:
        raise InputError(f"{path} is RData, which is read whole. Leave out --region and --variable.")
    objects = _objects(path, scratch)
    if lacking := [name for name in _NEEDED if name not in objects]:
        raise InputError(f"{path} lacks {listing(lacking)}. The competition's layout has {listing(_NEEDED)}.")
    numbers = {name: np.asarray(objects[name]) for name in (*_NEEDED, "index.validation") if name in objects}
    if faulty := [name for name, array in numbers.items() if array.dtype.kind not in "fiu"]:
        raise InputError(f"{path}: {listing(faulty)} must hold numbers only. Convert with R's as.numeric().")
    values, locations = numbers["anom.training"], numbers["loc"].astype(float)
    try:
        parts = zip(*(numbers[name].astype(int) for name in _NEEDED[2:]), strict=True)
        days = np.array([f"{year:04d}-{month:02d}-{day:02d}" for year, month, day in parts], "datetime64[D]")
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: year, month and day do not make dates ({error}). Correct them.") from None
    if values.shape != (len(days), len(locations)) or locations.shape[1:] != (2,):
        raise InputError(
            f"{path}: anom.training has the shape {values.shape} and loc {locations.shape}, for "
            f"{len(days):,} days. It needs a row per day and a column per row of loc, which is lon and lat."
        )
    (lon, columns), (lat, rows) = (_axis(axis, path) for axis in locations.T)
    order_latitudes(lat, None, str(path))
    order_longitudes(lon, None, str(path))
    places = rows * len(lon) + columns
    if len(np.unique(places)) < len(places):
        raise InputError(f"{path}: loc has a place twice. Give each cell once.")
    points = None
    if "index.validation" in numbers:
        index = numbers["index.validation"].ravel()
        if not np.all((index >= 1) & (index <= values.size)):
            raise InputError(f"{path}: index.validation must run from 1 to {values.size:,}. Correct it.")
        cells, steps = np.divmod(index.astype(np.int64) - 1, len(days))
        points = days[steps], places[cells]
    spans = (slice(part.start, part.stop) for part in split(len(days), BLOCK_VALUES // len(places) + 1))
    blocks = ((days[span], _singles(values[span])) for span in spans)
    return Record(str(path), lat, lon, places, days, blocks, points=points)


def _singles(values: NDArray[Any]) -> NDArray[np.float32]:
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN, which the sum makes a quiet one
        return np.asarray(np.add(values, 0, dtype=np.float32, order="C"))


def _objects(path: Path, scratch: Path) -> dict[str, Any]:
    openers: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}
    with path.open("rb") as start:
        opener = openers.get(start.read(2), open)
    try:
        with opener(path, "rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about R classes, such as that of `time`, which are not used
            if stream.read(7) not in (b"RDX2\nX\n", b"RDX3\nX\n"):
                raise ValueError("it does not start as one")
            return dict(convert(_StreamingParser(stream, scratch).parse_all()))
    except (OSError, EOFError, ValueError, IndexError, RuntimeError, zlib.error, lzma.LZMAError) as error:
        raise InputError(
            f"{path} could not be read as an RData file ({str(error)[:160]}). Write it with R's save()."
        ) from None


def _axis(values: Floats, path: Path) -> tuple[Floats, Ints]:
    """The evenly spaced axis on which the values lie, and the position of each."""
    distinct = np.unique(values.round(4))
    if len(distinct) == 1:
        return distinct, np.zeros(len(values), np.int64)
    steps = np.diff(distinct)
    count = np.round(steps / steps.min()).sum() + 1
    if count <= MOST_GRID_CELLS**0.5:
        axis = np.linspace(distinct[0], distinct[-1], int(count))
        positions = (values - axis[0]) / (axis[1] - axis[0])
        if np.abs(positions - positions.round()).max() < 0.1:
            return axis, positions.round().astype(np.int64)
    raise InputError(f"{path}: the places in loc are not on a regular grid. Interpolate them to one.")
