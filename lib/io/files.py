"""From a file of any supported format to rows of text. The format is told by content, not by name."""

import codecs
import csv
import gzip
import io
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date, datetime
from itertools import islice
from pathlib import Path

import polars as pl

from ...schemas.settings.base import Source
from ..errors import InputError
from .faults import Fault, TableError, listing

MAX_BYTES = 1 << 30  # of one table, after unzipping
MAX_WORKBOOK_BYTES = 1 << 29  # a workbook is held whole, at several times its unzipped size
MAX_ROWS = 10_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 100_000_000

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

Row = tuple[int, list[str]]  # its number in the file, and its cells


@dataclass
class RawFile:
    """`rows` for text and workbooks; `frame` for Parquet, which has its header already."""

    form: dict[str, str]  # how the file was read, for `obligor check`
    rows: Iterator[Row] | None = None
    lines: int = 0  # of a text file
    frame: pl.DataFrame | None = None
    typed_text: list[str] | None = None  # the cells a workbook holds as text rather than as numbers
    warnings: list[str] = field(default_factory=list)


def open_file(source: Source) -> RawFile:
    content = _read_bytes(source.path)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(content, source)
    if source.sheet is not None:
        raise InputError(f"{source.path} is not a workbook, so it has no sheet {source.sheet!r}.")
    return _parquet(content, source.path) if content.startswith(b"PAR1") else _text(content, source)


def check_size(path: Path, rows: int, columns: int) -> None:
    for size, limit, unit in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if size > limit:
            raise _too_large(path, limit, unit)


def _too_large(path: Path, limit: int, unit: str) -> InputError:
    return InputError(f"{path} has more than {limit:,} {unit}, the limit for a table. Split or trim it.")


def _read_bytes(path: Path) -> bytes:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a table file: CSV, TSV, xlsx or Parquet.")
    try:
        if path.stat().st_size > MAX_BYTES:
            raise _too_large(path, MAX_BYTES, "bytes")
        content = path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path} does not exist. Check the name and the folder.") from None
    except PermissionError:
        raise InputError(f"{path} may not be read by this user. Check its permissions.") from None
    return _gunzip(content, path) if content.startswith(b"\x1f\x8b") else content


def _gunzip(content: bytes, path: Path) -> bytes:
    try:
        with gzip.open(io.BytesIO(content)) as stream:
            # Measure first, so that a file past the limit is refused without being held.
            while stream.read(1 << 24):
                if stream.tell() > MAX_BYTES:
                    raise _too_large(path, MAX_BYTES, "bytes once unzipped")
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged or cut-off gzip file ({error}). Copy it again.") from None


def _parquet(content: bytes, path: Path) -> RawFile:
    try:
        scan = pl.scan_parquet(io.BytesIO(content))
        schema = scan.collect_schema()
        check_size(path, scan.select(pl.len()).collect().item(), len(schema))
        flat = [name for name, dtype in schema.items() if not dtype.is_nested() and dtype != pl.Binary]
        frame = scan.select(_as_text(name, schema[name]) for name in flat).collect()
    except (pl.exceptions.PolarsError, OSError) as error:
        raise InputError(f"{path} is a damaged or cut-off Parquet file ({error}). Copy it again.") from None
    nested = [name for name in schema if name not in flat]
    warnings = [f"Left out the nested or binary columns {listing(nested)}."] if nested else []
    return RawFile({"format": "Parquet"}, frame=frame, warnings=warnings)


def _as_text(name: str, dtype: pl.DataType) -> pl.Expr:
    text = pl.col(name).cast(pl.String)
    return text.str.strip_suffix(".0") if dtype.is_float() else text


def _workbook(content: bytes, source: Source) -> RawFile:
    from python_calamine import CalamineError, CalamineWorkbook

    path = source.path
    try:
        if content.startswith(b"PK"):
            _check_unzipped(content, path)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        wanted = (source.sheet or "").strip().casefold()
        names = [name for name in book.sheet_names if not wanted or name.strip().casefold() == wanted]
        if not names:
            raise InputError(f"{path} has no sheet {source.sheet!r}. It has {listing(book.sheet_names)}.")
        sheets = [sheet for sheet in map(book.get_sheet_by_name, names) if sheet.height]
    except (CalamineError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not a readable workbook ({error}). Unzip or save it again.") from None
    if len(sheets) > 1:
        raise InputError(f"{path} has the sheets {listing([s.name for s in sheets])}. Choose with --sheet.")
    if not sheets:
        raise InputError(f"{path} is empty.")
    sheet = sheets[0]
    check_size(path, sheet.height, sheet.width)
    cells = sheet.to_python(skip_empty_area=False)
    rows = ((number, [_cell_text(cell) for cell in row]) for number, row in enumerate(cells, start=1))
    typed = list({cell for row in cells for cell in row if isinstance(cell, str)})
    return RawFile({"format": "workbook", "sheet": sheet.name}, rows=rows, typed_text=typed)


def _check_unzipped(content: bytes, path: Path) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_BYTES:
            raise _too_large(path, MAX_WORKBOOK_BYTES, "bytes once unzipped")
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                # A sheet is loaded as a dense block, so one stray far-off cell can need gigabytes.
                with archive.open(name) as sheet:
                    extent = re.search(rb'dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"', sheet.read(4096))
                if extent:
                    width = sum(26**i * (letter - 64) for i, letter in enumerate(reversed(extent[1])))
                    if width * int(extent[2]) > MAX_CELLS:
                        raise _too_large(path, MAX_CELLS, "cells in a sheet's used range")


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        # A fourth decimal keeps a true number from looking like one with a thousands separator.
        return text + "0" if text[-4:-3] == "." else text
    return cell.isoformat() if isinstance(cell, date | datetime) else str(cell)


def decode(content: bytes, path: Path, encoding: str | None = None) -> tuple[str, str]:
    """The text of a file, and the encoding it was read in."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), encoding)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding. Try utf-8, cp1250 or shift_jis.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(
                f"{path} is not valid {encoding} at byte {error.start}. Save it again."
            ) from None
        if _is_mostly_utf8(content):
            problem = (
                "a byte that is not UTF-8, unlike the rest of the file. Retype the text, or give --encoding."
            )
            raise TableError(path, [Fault(problem, content.count(b"\n", 0, error.start) + 1)]) from None
        encoding = "cp1252"
        text = _legacy_text(content, path)
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a table: it holds NUL bytes. Save it as CSV, TSV, xlsx or Parquet.")
    return text.lstrip("\ufeff").rstrip("\0\x1a"), encoding or "utf-8"


def _is_mostly_utf8(content: bytes) -> bool:
    text = content.decode(errors="replace")
    broken = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", errors="ignore")) - broken >= broken


def _legacy_text(content: bytes, path: Path) -> str:
    # Western text has a few accents among plain letters. Other scripts give long runs of high bytes.
    if b"\0" in content or not re.search(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}", content):
        return content.decode("cp1252", errors="replace")
    from charset_normalizer import from_bytes

    guess = from_bytes(content[:1_000_000]).best()
    likely = f", perhaps --encoding {guess.encoding}" if guess else ""
    raise InputError(
        f"{path} is neither Unicode nor Windows-1252. Name its code page with --encoding{likely}."
    )


def _text(content: bytes, source: Source) -> RawFile:
    text, encoding = decode(content, source.path, source.encoding)
    lines = max(text.count("\n"), text.count("\r"))
    check_size(source.path, lines - 1, 1)
    declared = re.match(r'"?sep=(.)"?[,;]*(?=[\r\n])', text)
    if declared:
        text = text[declared.end() :]
    delimiter = declared[1] if declared else _find_delimiter(text[:200_000])
    raw = RawFile({"format": "text", "encoding": encoding, "delimiter": delimiter}, lines=lines)
    raw.rows = _csv_rows(text, delimiter, source.path)
    if encoding == "cp1252" and source.encoding is None:
        raw.warnings.append("Read as Windows-1252. If names look wrong, give --encoding.")
    return raw


def _find_delimiter(sample: str) -> str:
    def score(delimiter: str) -> int:
        lines = csv.reader(io.StringIO(sample, newline=""), delimiter=delimiter, skipinitialspace=True)
        try:
            widths = Counter(len(row) for row in islice(lines, 200) if len(row) > 1)
        except csv.Error:
            return 0
        # Under the true delimiter the header and every row are equally wide.
        return max(widths.values(), default=0)

    # The comma comes last because decimal commas can tie with the true delimiter.
    best = max("\t;|,", key=score)
    return best if score(best) else ","


def _csv_rows(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    # Strict parsing catches an unclosed quote, which would otherwise swallow the rows after it.
    # It also refuses padding after a closing quote, so that goes first.
    text = re.sub(rf'" +(?=[{re.escape(delimiter)}\r\n]|$)', '"', text) if '" ' in text else text
    lines = (line[0] for line in re.finditer(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = 1
    try:
        for row in reader:
            yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        problem = f"a quotation mark is not closed properly, or a cell is too long ({error}). Mend the row."
        raise TableError(path, [Fault(problem, number)]) from None
