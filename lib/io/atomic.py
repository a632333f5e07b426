"""Folders are written aside and renamed when whole, so that a kill leaves nothing that looks finished."""

import errno
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import StorageError
from .owner import has_ended, this_process

_PREFIX = ".partial_"


@contextmanager
def storage_errors(place: object) -> Iterator[None]:
    """Turn a full disk or a read-only folder into a message."""
    try:
        yield
    except OSError as error:
        remedy = "Free some space, or choose another folder"
        if isinstance(error, NotADirectoryError | FileExistsError):
            remedy = "A file is in the way: move it, or choose another folder"
        elif error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
            remedy = "Choose a folder that can be written"
        raise StorageError(
            f"Cannot write to {place}: {error.strerror or error}. {remedy}. Earlier results are untouched."
        ) from error


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """A hidden folder under `parent` that is removed afterwards, or by the next writer after a kill."""
    scratch = parent / f"{_PREFIX}{this_process()}_{uuid.uuid4().hex[:8]}"
    with storage_errors(parent):
        scratch.mkdir(parents=True)
    for other in parent.glob(f"{_PREFIX}*_*"):
        if has_ended(other.name.split("_")[1]):
            shutil.rmtree(other, ignore_errors=True)
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def atomic_folder(target: Path) -> Iterator[Path]:
    """Yield an empty folder that becomes `target` on success. If another writer was first, theirs stays."""
    with scratch_folder(target.parent) as scratch, storage_errors(target.parent):
        yield scratch
        try:
            scratch.rename(target)
        except OSError:
            if not target.is_dir():
                raise
