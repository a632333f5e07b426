"""Zarr stores in the workspace. Zarr reads a lost chunk as gaps, so each store's size is noted beside it."""

import shutil
from collections.abc import Callable
from pathlib import Path

from ..io.atomic import atomic_folder
from ..io.workspace import folder_bytes, kept_entry

_STORE = "store.zarr"


def kept_store(workspace: Path, name: str, key: object, write: Callable[[Path], None]) -> Path:
    """The store for `key` and this code. `write` fills an empty folder if it is absent or not whole."""
    entry = kept_entry(workspace, "sst", name, key)
    if entry.exists() and not _seal(entry).exists():
        shutil.rmtree(entry, ignore_errors=True)
    if not entry.exists():
        with atomic_folder(entry) as aside:
            (aside / _STORE).mkdir()
            write(aside / _STORE)
            _seal(aside).touch()
    return entry / _STORE


def _seal(entry: Path) -> Path:
    return entry / f"{folder_bytes(entry / _STORE)}-bytes"
