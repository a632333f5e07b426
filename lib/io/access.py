"""The operating system's refusals to read a file, as messages."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError, StorageError

# Faults of a disk or a network that may be gone on another try.
TRANSIENT = {errno.EIO, errno.EAGAIN, errno.EBUSY, errno.ESTALE, errno.EHOSTUNREACH, errno.ENETUNREACH}


def is_transient_io(error: BaseException) -> bool:
    return isinstance(error, ConnectionError | TimeoutError) or (
        isinstance(error, OSError) and error.errno in TRANSIENT
    )


@contextmanager
def reading_errors(path: Path) -> Iterator[None]:
    """A passing fault is no `InputError`, so that a run tries again."""
    try:
        yield
    except (FileNotFoundError, NotADirectoryError):
        remedy = "Check the name and the folder."
        if "\\" in str(path) and os.sep == "/":
            remedy = "Write paths with / instead of a backslash."
        raise InputError(f"{path} does not exist. {remedy}") from None
    except OSError as error:
        problem = f"{path} cannot be read: {error.strerror or error}."
        if is_transient_io(error):
            raise StorageError(f"{problem} Check its disk, and try again.") from error
        raise InputError(f"{problem} Check its name and permissions.") from None
