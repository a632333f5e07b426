"""The text files inside folders and nested zips, read in blocks of whole lines.

Nothing is unpacked under a name that a zip chose: inner archives are copied to numbered scratch
files, and text is streamed.
"""

import codecs
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import IO, cast

from ..errors import InputError
from ..io.atomic import storage_errors
from ..io.faults import quoted
from ..io.patterns import matching
from .layouts import identify

MAX_DEPTH = 5  # archives within archives; the full data set has three
MAX_ENTRIES = 10_000  # in one download, at all depths
MAX_UNZIPPED_BYTES = 2 << 40
MAX_EXPANSION = 200  # unzipped over zipped size, where loan files have about 10
MAX_LINE_BYTES = 10_000
_ALWAYS_ALLOWED_BYTES = 1 << 26
_HEAD_BYTES = 1 << 16
_ZIP, _GZIP = b"PK\x03\x04", b"\x1f\x8b"
_ESCAPING_NAME = re.compile(r"^([/\\]|[A-Za-z]:)|(^|[/\\])\.\.([/\\]|$)")
_CLUTTER = re.compile(r"(^|/)(\.[^/]|__MACOSX/)")


@dataclass(frozen=True)
class Member:
    """A file on disk, or one entry of a zip on disk."""

    name: str  # as the user would find it
    path: Path
    entry: str | None = None
    asked_for: bool = False  # named by the user, rather than found in a folder or zip

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with _read_errors(self.name), ExitStack() as stack:
            if self.entry is None:
                yield stack.enter_context(self.path.open("rb"))
            else:
                yield stack.enter_context(stack.enter_context(zipfile.ZipFile(self.path)).open(self.entry))

    def fingerprint(self) -> tuple[int, int]:
        """The content's length and CRC-32, which a zip tells without being unpacked."""
        if self.entry is not None:
            with _read_errors(self.name), zipfile.ZipFile(self.path) as archive:
                info = archive.getinfo(self.entry)
            return info.file_size, info.CRC
        checksum = 0
        with self.open() as stream:
            while piece := stream.read(1 << 20):
                checksum = zlib.crc32(piece, checksum)
            return stream.tell(), checksum

    def head(self) -> list[str]:
        """The first lines."""
        with self.open() as stream:
            pieces = _pieces(stream, _HEAD_BYTES)
            lines = next(pieces, b"").decode(errors="replace").split("\n")
            return lines[:-1] if next(pieces, b"") and len(lines) > 1 else lines

    def blocks(self, size: int) -> Iterator[bytes]:
        """The text in blocks of about `size` bytes, each ending in a newline."""
        rest = b""
        with self.open() as stream:
            for piece in _pieces(stream, size):
                end = piece.rfind(b"\n") + 1
                if end:
                    yield b"".join((rest, memoryview(piece)[:end]))
                rest = piece[end:] if end else rest + piece
                if len(rest) > MAX_LINE_BYTES:
                    raise InputError(
                        f"{self.name} has a line of over {MAX_LINE_BYTES:,} bytes, so it is damaged. "
                        "Download it again."
                    )
        if rest := rest.rstrip(b"\x1a"):
            yield rest + b"\n"


def _pieces(stream: IO[bytes], size: int) -> Iterator[bytes]:
    """The content as UTF-8 with newlines, also where an editor has saved it otherwise."""
    head = stream.read(MAX_LINE_BYTES)
    stream.seek(0)
    wide = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if wide or (b"\r" in head and b"\n" not in head):
        text = io.TextIOWrapper(stream, "utf-16" if wide else "utf-8-sig", errors="replace")
        return (piece.encode() for piece in iter(lambda: text.read(size), ""))
    stream.read(len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0)
    return iter(lambda: stream.read(size), b"")


@contextmanager
def _read_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise InputError(f"{name} is a damaged or cut-off archive ({error}). Download it again.") from None
    except NotImplementedError as error:
        raise InputError(f"{name} cannot be unzipped here ({error}). Unzip it first.") from None
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{name} does not exist. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror or error}.") from None


class _Unpacker:
    """Walks one file from the user, within limits that hold for all its depths together."""

    def __init__(self, top: Member, scratch: Path, numbers: Iterator[int]) -> None:
        self.top, self.scratch, self.numbers = top, scratch, numbers
        with _read_errors(top.name):
            allowed = max(_ALWAYS_ALLOWED_BYTES, MAX_EXPANSION * top.path.stat().st_size)
        self.allowed = min(allowed, MAX_UNZIPPED_BYTES)
        self.unzipped = self.entries = 0

    def walk(self, member: Member, depth: int = 0) -> Iterator[Member]:
        with member.open() as stream:
            magic = stream.read(4)
        if not magic.startswith((_ZIP, _GZIP)):
            yield member
        elif depth == MAX_DEPTH:
            raise self._unsafe(f"its archives nest more than {MAX_DEPTH} deep")
        elif magic.startswith(_GZIP):
            yield from self.walk(replace(member, path=self._copy(member, gunzip=True), entry=None), depth + 1)
        else:
            path = member.path if member.entry is None else self._copy(member)
            for entry in self._entries(path, member.name):
                yield from self.walk(Member(f"{member.name} > {entry}", path, entry), depth + 1)

    def _entries(self, path: Path, name: str) -> list[str]:
        with _read_errors(name), zipfile.ZipFile(path) as archive:
            infos = archive.infolist()
        self.entries += len(infos)
        if self.entries > MAX_ENTRIES:
            raise self._unsafe(f"it has more than {MAX_ENTRIES:,} entries")
        self._count(sum(info.file_size for info in infos))
        if len({info.filename for info in infos}) < len(infos):
            raise self._unsafe("two of its entries have the same name")
        for info in infos:
            if _ESCAPING_NAME.search(info.filename):
                raise self._unsafe(f"the entry {quoted(info.filename)} points outside it")
            if info.flag_bits & 1:
                raise InputError(f"{name} has a password. Unzip it first.")
        return sorted(i.filename for i in infos if not i.is_dir() and not _CLUTTER.search(i.filename))

    def _copy(self, member: Member, gunzip: bool = False) -> Path:
        target = self.scratch / str(next(self.numbers))
        with member.open() as stream:
            source = cast(IO[bytes], gzip.GzipFile(fileobj=stream)) if gunzip else stream
            while True:
                piece = source.read(1 << 24)
                self._count(len(piece) if gunzip else 0)  # a zip has declared its sizes already
                with storage_errors(self.scratch), target.open("ab") as copy:
                    copy.write(piece)
                if not piece:
                    return target

    def _count(self, size: int) -> None:
        self.unzipped += size
        if self.unzipped > self.allowed:
            raise self._unsafe(f"it would unzip to more than {self.allowed:,} bytes, the limit for its size")

    def _unsafe(self, cause: str) -> InputError:
        return InputError(f"{self.top.name} is refused as unsafe: {cause}. Use Freddie Mac's own download.")


def find_members(paths: list[Path], scratch: Path) -> Iterator[Member]:
    """Every file under `paths`, which are files, zips, folders or `*` patterns."""
    numbers = count()
    for given in paths:
        for path in matching(given) or [given]:
            for file in _files_in(path) if path.is_dir() else [path]:
                top = Member(str(file), file.absolute(), asked_for=file == path)
                yield from _Unpacker(top, scratch, numbers).walk(top)


def _files_in(folder: Path) -> list[Path]:
    files = (file for file in folder.rglob("*") if file.is_file())
    return sorted(file for file in files if not _CLUTTER.search(file.relative_to(folder).as_posix()))


def holds_loan_files(path: Path) -> bool:
    """Whether a path is for the loan reader rather than the table reader."""
    if not path.is_file():
        return path.is_dir() or bool(matching(path))
    member = Member(str(path), path)
    with member.open() as stream:
        magic = stream.read(4)
        stream.seek(0)
        if magic == _ZIP:
            # Workbooks are zips too.
            return not {"[Content_Types].xml", "mimetype"}.intersection(zipfile.ZipFile(stream).namelist())
        if magic.startswith(_GZIP):
            lines = gzip.GzipFile(fileobj=stream).read(_HEAD_BYTES).decode(errors="replace").splitlines()
        else:
            lines = member.head()
    return any(identify(line) and line.count("|") >= 10 for line in lines[:5])
