"""A Parquet file as columns of text or of numbers."""

import io
from datetime import time
from pathlib import Path

import polars as pl

from ..errors import InputError
from ..notes import Note
from ..numerics.sums import whole_sum
from .faults import listing
from .raw import MAX_BYTES, RawFile, check_limit, check_size

_TEXT = (pl.String, pl.Binary, pl.Categorical, pl.Enum)
_OTHER = (pl.Boolean, pl.Date, pl.Datetime, pl.Time, pl.Null)
_PANDAS_INDEX = "__index_level_0__"


def open_parquet(content: bytes, path: Path) -> RawFile:
    try:
        scan = pl.scan_parquet(io.BytesIO(content))
        schema = scan.collect_schema()
        check_size(path, scan.select(pl.len()).collect().item(), len(schema))
        # Polars takes some names for patterns, so the columns go by number.
        scan = scan.rename({name: str(i) for i, name in enumerate(schema)})
        lengths = [_bytes(pl.nth(i), dtype) for i, dtype in enumerate(schema.dtypes()) if dtype in _TEXT]
        sizes = scan.select(whole_sum(each.cast(pl.Int64)) for each in lengths).collect(engine="streaming")
        check_limit(path, sum(size.item() for size in sizes), MAX_BYTES, "bytes once unzipped")
        stored = scan.collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(f"{path} is a damaged or cut-off Parquet file ({error}). Copy it again.") from None
    columns = {name: _readable(column) for name, column in zip(schema, stored, strict=True)}
    # pandas stores its index last, and a matrix's labels belong first.
    names = sorted(columns, key=lambda name: name != _PANDAS_INDEX)
    kept = {name: column for name in names if (column := columns[name]) is not None}
    raw = RawFile({"format": "Parquet"}, columns=kept)
    if others := [name for name in names if name not in kept]:
        raw.warnings.append(
            Note("unused-column", f"Left out {listing(others)}: only text, numbers and dates are read.")
        )
    if not kept:
        raise InputError(f"{path} has no column of text, numbers or dates. Save it with flat columns.")
    return raw


def _bytes(column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """Each value's size. A repeated one is stored once, but takes its room in every row once it is read."""
    if dtype in (pl.Categorical, pl.Enum):
        return column.cat.len_bytes()
    return column.cast(pl.Binary).bin.size()


def _readable(column: pl.Series) -> pl.Series | None:
    """Numbers as they are and all else as text, or None for a type that has no plain text."""
    if column.dtype.is_numeric():
        return column.fill_nan(None) if column.dtype.is_float() else column
    if column.dtype == pl.Datetime and (column.dt.time() == time()).all():
        column = column.dt.date()
    try:
        return column.cast(pl.String) if column.dtype in (*_TEXT, *_OTHER) else None
    except pl.exceptions.PolarsError:  # bytes that are no text
        return None
