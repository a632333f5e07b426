"""Text files: their encoding, their delimiter and their rows."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from ...schemas.settings.base import Source
from ..errors import InputError
from ..notes import Note
from .faults import Fault, TableError
from .foreign import foreign_format
from .raw import MAX_CELLS, MAX_LINE, RawFile, Row, check_limit, check_size

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MARKUP = re.compile(r"\s*(<(\?xml|!doctype|html|table|head|meta)\b|(\[\s*)?\{\s*\")", re.IGNORECASE)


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


def open_text(content: bytes, source: Source) -> RawFile:
    if b"\0" not in content[:2000]:  # not UTF-16, so too many rows show before memory goes on decoding
        check_size(source.path, content.count(b"\n") - 1, 1)
    text, encoding = decode(content, source.path, source.encoding)
    if foreign := foreign_format(text[:20_000].splitlines()):
        raise InputError(f"{source.path} {foreign}")
    if _MARKUP.match(text):
        raise InputError(f"{source.path} holds HTML, XML or JSON, whatever its name. Save it as CSV or xlsx.")
    lines = max(text.count("\n"), text.count("\r")) + (not text.endswith(("\n", "\r")))
    check_size(source.path, lines - 1, 1)
    _check_line_lengths(text, source.path)
    declared = re.match(r'"?sep=(.)"?[,;]*(?=[\r\n])', text)
    if declared:
        text = text[declared.end() :]
    delimiter = declared[1] if declared else _find_delimiter(text[:200_000])
    check_limit(source.path, text.count(delimiter), MAX_CELLS, "cells")
    raw = RawFile({"format": "text", "encoding": encoding, "delimiter": delimiter}, lines=lines)
    raw.rows = _csv_rows(text, delimiter, source.path)
    if encoding == "cp1252" and source.encoding is None:
        raw.warnings.append(
            Note("encoding-assumed", "Read as Windows-1252. If names look wrong, give --encoding.")
        )
    return raw


def _check_line_lengths(text: str, path: Path) -> None:
    """A line is split whole, which takes many times its size."""
    start = 0
    while (stop := start + MAX_LINE + 1) <= len(text):
        end = max(text.rfind("\n", start, stop), text.rfind("\r", start, stop))
        check_limit(path, (stop if end < 0 else end) - start, MAX_LINE, "characters in a line")
        start = end + 1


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
