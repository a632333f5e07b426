"""The workspace holds what can be made again but is slow to make: `<workspace>/<shelf>/<entry>/`."""

import json
import logging
import os
import shutil
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Literal, TypeVar, get_args

from ...schemas.urls import UrlPath
from ..errors import InputError, StorageError
from .atomic import atomic_folder, scratch_folder
from .digest import code_digest, digest_of, file_digest
from .remote import download

WORKSPACE = Path(".obligor")
MOST_BYTES = 20 << 30
_DAY = 86_400  # seconds

_SEAL = "checksums.json"
_log = logging.getLogger(__name__)
Value = TypeVar("Value")
Shelf = Literal["cache", "demo", "downloads", "loans", "sst", "valuation"]


def kept_entry(workspace: Path, shelf: Shelf, name: str, *key: object) -> Path:
    """The folder for what this code makes from `key`. It may not exist yet; if it does, it counts as used."""
    entry = workspace.absolute() / shelf / f"{name}-{digest_of(key, code_digest())[:24]}"
    mark_used(entry)
    return entry


def local_copy(path: Path, workspace: Path = WORKSPACE) -> Path:
    """For a reader that needs files on a disk. What is at a URL is fetched once for each content."""
    if not isinstance(path, UrlPath):
        return path
    entry = kept_entry(workspace, "downloads", "input", path.name, file_digest(path))
    return load_or_build(entry, lambda at: at / "files" / path.name, lambda at: download(path, at / "files"))


def load_or_build(entry: Path, read: Callable[[Path], Value], write: Callable[[Path], object]) -> Value:
    """What `read` makes of the entry. If that is absent or damaged, `write` first fills an empty folder."""
    if (found := load(entry, read)) is not None:
        return found
    build(entry, write)
    return read(entry)


def load(entry: Path, read: Callable[[Path], Value | None]) -> Value | None:
    """None if the entry is absent, damaged or of no use to `read`. In the last two cases it is removed."""
    if not entry.is_dir():
        return None
    try:
        sealed = json.loads((entry / _SEAL).read_text())
        if sealed != _checksums(entry, [*sealed]):
            raise ValueError("its files are not those that were written")
        if (found := read(entry)) is not None:
            return found
    except InputError:
        raise
    except (OSError, EOFError, ValueError, TypeError, KeyError) as error:
        _log.warning("Making %s again, because it is damaged: %s", entry, error)
    shutil.rmtree(entry, ignore_errors=True)
    return None


def build(entry: Path, write: Callable[[Path], object]) -> None:
    with atomic_folder(entry) as folder:
        write(folder)
        names = [file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file()]
        (folder / _SEAL).write_text(json.dumps(_checksums(folder, names)))


def _checksums(folder: Path, names: list[str]) -> dict[str, int]:
    """Zarr reads a lost chunk as gaps, and NumPy reads zeros as numbers, without a word."""
    sums = dict.fromkeys(names, 0)
    for name in names:
        with (folder / name).open("rb") as file:
            while piece := file.read(1 << 22):
                sums[name] = zlib.crc32(piece, sums[name])
    return sums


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
