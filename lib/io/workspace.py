"""The workspace holds what can be made again but is slow to make: `<workspace>/<shelf>/<entry>/`."""

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Literal, get_args

from ..errors import StorageError
from .atomic import scratch_folder
from .digest import code_digest, digest_of

WORKSPACE = Path(".obligor")
MOST_BYTES = 20 << 30
_DAY = 86_400  # seconds

Shelf = Literal["cache", "demo", "loans", "sst", "valuation"]


def kept_entry(workspace: Path, shelf: Shelf, name: str, *key: object) -> Path:
    """The folder for what this code makes from `key`. It may not exist yet; if it does, it counts as used."""
    entry = workspace.absolute() / shelf / f"{name}-{digest_of(key, code_digest())[:24]}"
    mark_used(entry)
    return entry


def mark_used(entry: Path) -> None:
    with suppress(OSError):
        os.utime(entry)


def folder_bytes(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def trim(workspace: Path, most_bytes: int = MOST_BYTES) -> None:
    """Drop the entries that were used longest ago until the rest fit.

    An entry used within a day stays, since another run may be reading it. So once a day is often enough.
    """
    stamp, yesterday = workspace / "trimmed", time.time() - _DAY
    with suppress(OSError, StorageError):  # there may be no workspace, or another run may be trimming too
        if stamp.exists() and stamp.stat().st_mtime > yesterday:
            return
        stamp.touch()
        entries = [entry for shelf in get_args(Shelf) for entry in (workspace / shelf).glob("[!.]*")]
        held = 0
        for used, entry in sorted(((entry.stat().st_mtime, entry) for entry in entries), reverse=True):
            held += folder_bytes(entry)
            if held > most_bytes and used < yesterday:
                # Renamed first, so that a kill leaves no part of it under its own name.
                with scratch_folder(entry.parent) as scratch:
                    entry.rename(scratch / entry.name)
