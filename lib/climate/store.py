"""Zarr stores in the workspace. Zarr reads a lost chunk as gaps, so each store's size is noted beside it."""

import shutil
from collections.abc import Callable
from pathlib import Path

from ..io.aside import written_aside
from ..io.digest import code_digest, digest_of


def kept_store(workspace: Path, name: str, key: object, write: Callable[[Path], None]) -> Path:
    """The store for `key` and this code. `write` fills an empty folder if it is absent or not whole."""
    store = workspace.absolute() / "sst" / f"{name}-{digest_of(key, code_digest())[:24]}.zarr"

    def seal(folder: Path) -> Path:
        size = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
        return store.with_suffix(f".{size}-bytes")

    if store.exists():
        if seal(store).exists():
            return store
        shutil.rmtree(store, ignore_errors=True)
    with written_aside(store) as aside:
        write(aside)
        seal(aside).touch()
    return store
