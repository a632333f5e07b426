"""Checksums of a stored result's arrays. Zarr reads a lost chunk as gaps, without a word."""

import warnings
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ..errors import ObligorWarning, StorageError
from .remote import is_local, reach


def seals_of(store: Path) -> dict[str, dict[str, int]]:
    """Section -> the name of each file under it -> its CRC-32."""
    return {
        group.name: {
            file.relative_to(group).as_posix(): zlib.crc32(file.read_bytes())
            for file in sorted(group.rglob("*"))
            if file.is_file()
        }
        for group in sorted(store.iterdir())
        if group.is_dir()
    }


def checked_store(location: str, seals: Mapping[str, int] | None) -> Any:
    """The zarr store of one section, once it is known to be whole. One at a URL is read into memory."""
    from zarr.core.buffer import default_buffer_prototype
    from zarr.storage import LocalStore, MemoryStore

    def verify(read: Callable[[str], bytes | None]) -> None:
        for name, seal in (seals or {}).items():
            if (content := read(name)) is None or zlib.crc32(content) != seal:
                raise StorageError(
                    f"{location}/{name} is {'missing' if content is None else 'damaged'}. Restore the result "
                    "from a copy, or run the study again. The figures in its manifest are not affected."
                )

    def opened(filesystem: Any, path: str) -> Any:
        if is_local(filesystem):
            verify(lambda name: file.read_bytes() if (file := Path(path, name)).is_file() else None)
            return LocalStore(path, read_only=True)
        files = {file.removeprefix(f"{path}/"): filesystem.cat_file(file) for file in filesystem.find(path)}
        verify(files.get)
        buffer = default_buffer_prototype().buffer
        return MemoryStore({name: buffer.from_bytes(data) for name, data in files.items()}, read_only=True)

    store = reach(location, opened)
    if seals is None:
        _warn_of_absent_chunks(location, store)
    return store


def _warn_of_absent_chunks(location: str, store: Any) -> None:
    """Without checksums a lost chunk looks like one of gaps alone, which zarr does not write."""
    import zarr

    try:
        arrays = list(zarr.open_group(store, mode="r").arrays())
    except (FileNotFoundError, ValueError):
        raise StorageError(f"{location} is missing or damaged. Restore the result from a copy.") from None
    if absent := sorted(
        n for n, a in arrays if a.dtype.kind == "f" and a.size and a.nchunks_initialized < a.nchunks
    ):
        text = (
            f"{location} has no data for all or part of {', '.join(absent)}, which reads as NaN. Either no "
            "value was computed there or a file is lost. `obligor reproduce` tells which."
        )
        warnings.warn(ObligorWarning(text, "absent-chunks"), stacklevel=4)
