"""Putting a result's files at a folder or URL, without touching what is not ours."""

import errno
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ...schemas.urls import is_url
from ..errors import InputError
from .atomic import atomic_folder, scratch_folder, storage_errors
from .remote import address, is_local, locate, make_folder, reach
from .results import ARRAYS, MANIFEST, REPORT, folder_name, names_in

_LEAST_FREE_BYTES = 10_000_000  # what even a small run needs, with its databases
_UNFINISHED = ".unfinished"  # lists the files of a write under way, so that the next one may replace them


def check_writable(location: str) -> None:
    """Fail before the work rather than after it."""

    def probe(filesystem: Any, path: str) -> None:
        if is_local(filesystem):
            with scratch_folder(Path(path)) as folder, storage_errors(path):
                if shutil.disk_usage(folder).free < _LEAST_FREE_BYTES:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return
        make_folder(filesystem, path)
        filesystem.pipe_file(file := f"{path}/.probe-{uuid.uuid4().hex[:8]}", b"obligor")
        with suppress(PermissionError):  # an archive may let nothing be deleted
            filesystem.rm_file(file)

    reach(location, probe, "write to")


def check_out(location: str) -> None:
    """As `check_writable`, for the folder of one result."""
    check_writable(location)
    reach(location, lambda fs, path: _replaceable(location, fs, path, (ARRAYS, REPORT, MANIFEST)))


@contextmanager
def staged(location: str) -> Iterator[Path]:
    """Yield an empty folder, whose files then replace any earlier result at `location`."""
    target = None if is_url(address(location)) else Path(locate(location)[1])
    if target and not target.exists():
        with atomic_folder(target) as folder:
            yield folder
        return
    with scratch_folder(target or Path(tempfile.gettempdir())) as folder, storage_errors(target or folder):
        yield folder
        reach(location, lambda fs, path: _replace(location, fs, path, folder), "write to")


def _replace(location: str, filesystem: Any, path: str, folder: Path) -> None:
    """A folder in use or an object store cannot be swapped at once.

    The manifest goes first and comes back last, so in between nothing passes for a result.
    """
    names = sorted((file.name for file in folder.iterdir()), key=lambda name: name == MANIFEST)
    earlier = _replaceable(location, filesystem, path, names)
    make_folder(filesystem, path)
    filesystem.pipe_file(f"{path}/{_UNFINISHED}", json.dumps([*earlier, *names]).encode())
    for name in earlier:
        if is_local(filesystem):
            (shutil.rmtree if Path(path, name).is_dir() else os.unlink)(Path(path, name))
        else:
            filesystem.rm(f"{path}/{name}", recursive=True)
    for name in names:
        if is_local(filesystem):
            shutil.move(folder / name, Path(path, name))
            continue
        files = [file for file in (folder / name, *(folder / name).rglob("*")) if file.is_file()]
        targets = [f"{path}/{file.relative_to(folder).as_posix()}" for file in files]
        for parent in sorted({target.rpartition("/")[0] for target in targets}):
            make_folder(filesystem, parent)
        filesystem.put(list(map(str, files)), targets)
    with suppress(PermissionError):
        filesystem.rm_file(f"{path}/{_UNFINISHED}")


def _replaceable(location: str, filesystem: Any, path: str, wanted: Iterable[str]) -> list[str]:
    """The files there that an earlier run wrote, its manifest first. Any other must not be in the way."""
    present, ours = names_in(filesystem, path), []
    with suppress(ValueError, KeyError, TypeError):
        if MANIFEST in present:
            manifest = json.loads(filesystem.cat_file(f"{path}/{MANIFEST}"))
            if manifest["run_id"] and manifest["fingerprint"]:
                ours += [MANIFEST, ARRAYS, REPORT, *manifest.get("files", ())]
    with suppress(ValueError):
        if _UNFINISHED in present:
            ours += json.loads(filesystem.cat_file(f"{path}/{_UNFINISHED}"))
    for name in wanted:
        if name in present and name not in ours:
            raise InputError(
                f"{location}/{name} is not from an earlier run. Move it, or choose another folder."
            )
    return [name for name in dict.fromkeys(map(folder_name, ours)) if name in present]
