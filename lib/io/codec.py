"""Writes plain data as JSON, arrays and Parquet, and reads it back. Nothing is pickled.

The cache names a record by its class. What must outlive a release names it by a `Kinds` table instead.
"""

import dataclasses
import json
from collections.abc import Mapping
from datetime import date, datetime
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import xarray as xr
from pydantic import BaseModel
from zarr.storage import LocalStore

from ..notes import Note
from .plain import plain

_INDEX = "index.json"


Kinds = Mapping[str, str]  # the name under which a record is stored -> "module:class"


class NotPlainError(TypeError):
    pass


def save(value: Any, folder: Path, kinds: Kinds | None = None) -> None:
    (folder / _INDEX).write_text(json.dumps(_Writer(folder, kinds).encode(value)))


def load(folder: Path, kinds: Kinds | None = None) -> Any:
    return _decode(json.loads((folder / _INDEX).read_text()), folder, kinds)


def storable(dataset: xr.Dataset) -> xr.Dataset:
    """Zarr 3 has no settled type for fixed-width strings, and its attributes are JSON."""
    dataset = dataset.copy()
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind in "UT":
            dataset[name] = (variable.dims, np.asarray(variable.values, dtype=object), variable.attrs)
    dataset.attrs = plain(dataset.attrs)
    return dataset


class _Writer:
    """Encodes a value as itself if JSON has its type, and otherwise as [tag, content...]."""

    def __init__(self, folder: Path, kinds: Kinds | None) -> None:
        self.folder = folder
        self.names = None if kinds is None else {place: name for name, place in kinds.items()}
        self.files = 0

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic | pl.DataFrame | pl.Series | xr.Dataset):
            return self._to_file(value)
        if isinstance(value, Note):
            return ["note", value.code, str(value), value.setting]
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, date):
            return ["datetime" if isinstance(value, datetime) else "date", value.isoformat()]
        if isinstance(value, Path):
            return ["path", str(value)]
        if isinstance(value, range):
            return ["range", [value.start, value.stop, value.step]]
        if isinstance(value, Mapping):
            return ["dict", [[self.encode(key), self.encode(item)] for key, item in value.items()]]
        if type(value) in (list, tuple):
            return [type(value).__name__, [self.encode(item) for item in value]]
        name = f"{type(value).__module__}:{type(value).__qualname__}"
        if self.names is not None:
            if name not in self.names:
                raise NotPlainError(f"{name} has no stored form.")
            name = self.names[name]
        if isinstance(value, BaseModel):  # a later release may have other defaults
            return ["settings", name, value.model_dump(mode="json", exclude_unset=self.names is None)]
        if dataclasses.is_dataclass(value):
            fields = [field.name for field in dataclasses.fields(value) if field.init]
        elif isinstance(value, tuple):
            fields = list(type(value)._fields)  # type: ignore[attr-defined]
        else:
            raise NotPlainError(f"A result holds plain data only, and {name} is not.")
        return ["record", name, {field: self.encode(getattr(value, field)) for field in fields}]

    def _to_file(self, value: Any) -> list[Any]:
        if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.dtype.kind in "OT"):
            return ["small", str(value.dtype).replace("StringDType()", "T"), self.encode(value.tolist())]
        self.files += 1
        name = str(self.files)
        if isinstance(value, np.ndarray):
            np.save(self.folder / f"{name}.npy", value, allow_pickle=False)
            return ["array", f"{name}.npy"]
        if isinstance(value, xr.Dataset):
            storable(value).to_zarr(LocalStore(self.folder / name), consolidated=False)
            return ["dataset", name, bool(value.chunks)]
        (value.to_frame() if isinstance(value, pl.Series) else value).write_parquet(self.folder / name)
        return ["series" if isinstance(value, pl.Series) else "frame", name]


def _decode(node: Any, folder: Path, kinds: Kinds | None) -> Any:
    match node:
        case ["date" | "datetime" as tag, text]:
            return (date if tag == "date" else datetime).fromisoformat(text)
        case ["note", code, text, setting]:
            return Note(code, text, setting)
        case ["path", text]:
            return Path(text)
        case ["range", bounds]:
            return range(*bounds)
        case ["dict", pairs]:
            return {_decode(key, folder, kinds): _decode(item, folder, kinds) for key, item in pairs}
        case ["list" | "tuple" as tag, items]:
            return (list if tag == "list" else tuple)(_decode(item, folder, kinds) for item in items)
        case ["settings", name, content]:
            return _own_class(name, kinds).model_validate(content)
        case ["record", name, fields]:
            return _own_class(name, kinds)(
                **{key: _decode(item, folder, kinds) for key, item in fields.items()}
            )
        case ["small", dtype, content]:
            return np.array(_decode(content, folder, kinds), dtype=dtype)[()]
        case ["array", name]:
            return np.load(folder / name, allow_pickle=False)
        case ["dataset", name, lazy]:
            dataset = xr.open_zarr(
                LocalStore(folder / name, read_only=True), consolidated=False
            ).drop_encoding()
            return dataset if lazy else dataset.load()
        case ["frame" | "series" as tag, name]:
            frame = pl.read_parquet(folder / name, glob=False)
            return frame if tag == "frame" else frame.to_series()
    return node


def _own_class(name: str, kinds: Kinds | None) -> Any:
    """A file can name our own records and nothing else."""
    module, _, attribute = (name if kinds is None else kinds[name]).partition(":")
    if not module.startswith(("obligor.lib.", "obligor.schemas.")):
        raise ValueError(f"{name} is not part of a result")
    found = getattr(import_module(module), attribute)
    if not (dataclasses.is_dataclass(found) or issubclass(found, BaseModel | tuple)):
        raise ValueError(f"{name} is not a record")
    return found
