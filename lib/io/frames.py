"""DataFrames as inputs. A frame goes through Parquet, so it meets the very checks that a file does."""

import hashlib
import io
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import polars as pl

from ...schemas.settings.base import Source
from ..errors import InputError
from .atomic import atomic_folder
from .faults import listing


class FrameSource(Source):
    """A table that is held in memory. Its path only names it in messages."""

    content: bytes


def is_frame(value: object) -> bool:
    pandas = sys.modules.get("pandas")  # slow to import, and already there if a caller holds its frames
    return isinstance(value, pl.DataFrame | pl.LazyFrame) or bool(
        pandas and isinstance(value, pandas.DataFrame)
    )


def as_polars(frame: Any) -> pl.DataFrame:
    """An index becomes a column, unless it is of unnamed whole numbers, which only count the rows."""
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.lazy().collect()
    index, columns = frame.index, []
    for level, name in enumerate(index.names):
        values = index.get_level_values(level).to_series()
        is_dated = values.dtype.kind == "M" or str(values.dtype).startswith("period")
        if name is None and values.dtype.kind not in "iu":
            columns.append(("date" if is_dated else f"__index_level_{level}__", values))
        elif name is not None and name not in frame.columns:
            columns.append((str(name), values))
    for name, values in frame.items():
        columns.append((" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name), values))
    if repeated := [name for name, count in Counter(name for name, _ in columns).items() if count > 1]:
        raise InputError(f"The frame has more than one column named {listing(repeated)}. Rename them.")
    return pl.DataFrame({name: _column(values) for name, values in columns})


def _column(values: Any) -> pl.Series:
    if values.dtype.kind in "iufbM":
        return pl.Series(pl.from_pandas(values.reset_index(drop=True)))
    # Text, or a mixture of types that only text can hold.
    return pl.Series(
        [None if blank else str(cell) for cell, blank in zip(values, values.isna(), strict=True)],
        dtype=pl.String,
    )


def parquet_bytes(frame: Any) -> bytes:
    table, content = as_polars(frame), io.BytesIO()
    try:
        table.write_parquet(content)
    except pl.exceptions.PolarsError as error:
        raise InputError(
            f"The frame cannot be read ({error}). Give it columns of text, numbers or dates."
        ) from None
    return content.getvalue()


def saved_input(name: str, value: Any, workspace: Path) -> Any:
    """The input `name` with any frame or xarray object replaced by a file, so that a run can be repeated."""
    if isinstance(value, dict):
        return {
            key: saved_input(name if key == "path" else key, item, workspace) for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [saved_input(name, item, workspace) for item in value]
    if name == "grid" and (is_frame(value) or hasattr(value, "to_netcdf")):
        file, content = "grid.nc", _netcdf_bytes(value)
    elif name == "loans" and is_frame(value):
        file, content = "loans.txt", _loan_file_bytes(as_polars(value))
    elif is_frame(value):
        file, content = f"{name}.parquet", parquet_bytes(value)
    else:
        return value
    folder = workspace.absolute() / "frames" / hashlib.sha256(file.encode() + content).hexdigest()[:24]
    if not (folder / file).is_file():
        with atomic_folder(folder) as scratch:
            (scratch / file).write_bytes(content)
    return folder / file


def _netcdf_bytes(grid: Any) -> bytes:
    if is_frame(grid):
        table = as_polars(grid).to_pandas()
        axes = [name for name in table if name.lower() in ("time", "lat", "latitude", "lon", "longitude")]
        if len(axes) != 3 or table.duplicated(axes).any():
            raise InputError("A grid as a frame needs the columns time, lat and lon, and one row for each.")
        for name in (name for name in axes if name.lower() == "time"):
            table[name] = table[name].astype("datetime64[s]")
        grid = table.set_index(axes).to_xarray()
    return bytes(grid.to_netcdf(engine="h5netcdf"))


def _loan_file_bytes(fields: pl.DataFrame) -> bytes:
    """The fields as Freddie Mac writes them, though a gap has turned pandas' whole numbers into floats."""
    text = fields.select(
        pl.col(name).cast(pl.String).str.replace(r"\.0$", "") if dtype.is_float() else pl.col(name)
        for name, dtype in fields.schema.items()
    )
    return text.write_csv(separator="|", include_header=False, quote_style="never").encode()
