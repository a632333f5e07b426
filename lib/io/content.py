"""The hash of a table that has been read, whatever file it came from."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from pydantic import BaseModel


def content_digest(value: object) -> str:
    """Of plain data. Its `warnings` do not count: they are about the whole file, later rows included."""
    digest = hashlib.sha256()
    for piece in _pieces(value):
        digest.update(len(piece).to_bytes(8) + piece)
    return digest.hexdigest()


def _pieces(value: Any) -> Iterator[bytes]:
    yield type(value).__name__.encode()
    parts: list[Any] = []
    if isinstance(value, Path):
        yield value.name.encode()
    elif value is None or isinstance(value, str | int | float | date | range | np.generic):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}".encode()
        yield repr(value.tolist()).encode() if value.dtype.kind in "OT" else value.tobytes()
    elif isinstance(value, pl.Series):
        parts = [value.to_frame()]
    elif isinstance(value, pl.DataFrame):
        yield f"{value.schema}\n{value.write_csv()}".encode()
    elif isinstance(value, Mapping):
        parts = list(value.items())
    elif isinstance(value, list | tuple | BaseModel):
        parts = list(value)
    elif dataclasses.is_dataclass(value):
        parts = [
            getattr(value, field.name) for field in dataclasses.fields(value) if field.name != "warnings"
        ]
    else:
        raise TypeError(f"{type(value).__name__} is not plain data.")
    yield str(len(parts)).encode()
    for part in parts:
        yield from _pieces(part)
