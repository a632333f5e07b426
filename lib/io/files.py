"""Opening a table file of any supported format. The format is told by content, not by name."""

import gzip
import io
import zlib
from pathlib import Path

from ...schemas.settings.base import Source
from ...schemas.urls import UrlPath
from ..errors import InputError
from .access import reading_errors
from .frames import FrameSource
from .parquet import open_parquet
from .raw import MAX_BYTES, RawFile, check_limit
from .remote import remote_bytes
from .text import open_text
from .workbooks import open_workbook

_PIECE = 1 << 24


def open_file(source: Source) -> RawFile:
    content = source.content if isinstance(source, FrameSource) else _read_bytes(source.path)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return open_workbook(content, source)
    if source.sheet is not None:
        raise InputError(f"{source.path} is not a workbook, so it has no sheet {source.sheet!r}.")
    return open_parquet(content, source.path) if content.startswith(b"PAR1") else open_text(content, source)


def _read_bytes(path: Path) -> bytes:
    if isinstance(path, UrlPath):
        content = remote_bytes(path, lambda size: check_limit(path, size, MAX_BYTES, "bytes"))
    else:
        content = _local_bytes(path)
    return _gunzip(content, path) if content.startswith(b"\x1f\x8b") else content


def _local_bytes(path: Path) -> bytes:
    with reading_errors(path):
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a table file: CSV, TSV, xlsx or Parquet.")
        check_limit(path, path.stat().st_size, MAX_BYTES, "bytes")
        with path.open("rb") as file, io.BytesIO() as held:
            while piece := file.read(_PIECE):  # a pipe has no size to ask for
                check_limit(path, held.tell() + held.write(piece), MAX_BYTES, "bytes")
            return held.getvalue()


def _gunzip(content: bytes, path: Path) -> bytes:
    try:
        with gzip.open(io.BytesIO(content)) as stream:
            # Measure first, so that a file past the limit is refused without being held.
            while stream.read(_PIECE):
                check_limit(path, stream.tell(), MAX_BYTES, "bytes once unzipped")
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged or cut-off gzip file ({error}). Copy it again.") from None
