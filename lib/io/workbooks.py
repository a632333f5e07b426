"""A sheet of a workbook as rows of text, as its CSV export would have them, but with every digit."""

import io
import re
import zlib
from datetime import date, datetime, time
from decimal import Decimal
from typing import Any
from xml.etree.ElementTree import ParseError
from zipfile import BadZipFile, ZipFile

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from ...schemas.settings.base import Source
from ..errors import InputError
from ..notes import Note
from .faults import listing
from .raw import MAX_WORKBOOK_BYTES, RawFile, check_limit, check_size
from .sheet_metadata import SheetMarks, ods_marks, xlsx_marks

_DAMAGE = (CalamineError, BadZipFile, zlib.error, ParseError, KeyError, ValueError, EOFError, RuntimeError)
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def open_workbook(content: bytes, source: Source) -> RawFile:
    try:
        name, cells, marks, hidden = _load(content, source)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{source.path} is not a readable workbook ({error}). "
            "Unzip it, or save it again without a password."
        ) from None
    typed = list({cell for row in cells for cell in row if isinstance(cell, str)})
    mark = "," if source.decimal == "comma" else "."
    rows = [[_cell_text(cell, mark) for cell in row] for row in cells]
    for row, column in marks.percentages:
        if row < len(rows) and column < len(rows[row]) and type(cell := cells[row][column]) in (int, float):
            rows[row][column] = _number_text(f"{Decimal(repr(cell)).scaleb(2).normalize():f}", mark) + "%"
    if marks.errors:  # calamine leaves out the rows and columns at the edge that hold nothing else
        height, width = (1 + max(places) for places in zip(*marks.errors, strict=True))
        width = max(width, len(rows[0]))
        rows = [row + [""] * (width - len(row)) for row in rows + [[]] * (height - len(rows))]
    for (row, column), error_value in marks.errors.items():
        rows[row][column] = error_value
    raw = RawFile({"format": "workbook", "sheet": name}, rows=enumerate(rows, start=1), typed_text=typed)
    if hidden:
        raw.warnings.append(
            Note(
                "hidden-sheet", f"Read the sheet {name!r}, not the hidden {listing(hidden)}. --sheet chooses."
            )
        )
    if marks.hidden_rows:
        raw.warnings.append(
            Note("hidden-rows", "Rows that are hidden or filtered out are read too. --where chooses rows.")
        )
    return raw


def _load(content: bytes, source: Source) -> tuple[str, list[list[Any]], SheetMarks, list[str]]:
    """The one sheet to read: its name, cells and marks, and the hidden sheets that were passed over."""
    path, archive = source.path, ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
    size = sum(member.file_size for member in archive.infolist()) if archive else len(content)
    check_limit(path, size, MAX_WORKBOOK_BYTES, "bytes once unzipped")
    # Calamine loads every sheet of an ods file as it opens it, so those are measured first.
    surveyed = ods_marks(archive) if archive else {}
    for marks in surveyed.values():
        _check_extent(source, marks.height, marks.width)
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    names, hidden = _candidates(book, source)
    filled = []
    for name in names:
        marks = surveyed.get(name) or (xlsx_marks(archive, name) if archive else SheetMarks())
        _check_extent(source, marks.height, marks.width)
        if (sheet := book.get_sheet_by_name(name)).height:
            filled.append((sheet, marks))
    if len(filled) > 1:
        raise InputError(
            f"{path} has the sheets {listing([s.name for s, _ in filled])}. Choose with --sheet."
        )
    if not filled:
        raise InputError(f"{path} is empty in {listing(names)}. Its sheets are {listing(book.sheet_names)}.")
    sheet, marks = filled[0]
    last_row, last_column = sheet.end or (0, 0)
    _check_extent(source, last_row + 1, last_column + 1)
    return sheet.name, sheet.to_python(skip_empty_area=False), marks, hidden


def _candidates(book: CalamineWorkbook, source: Source) -> tuple[list[str], list[str]]:
    """The sheets that may hold the table, and those that are passed over as hidden."""
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if not source.sheet:
        hidden = [sheet.name for sheet in sheets if sheet.visible != SheetVisibleEnum.Visible]
        return [sheet.name for sheet in sheets if sheet.name not in hidden], hidden
    wanted = source.sheet.strip().casefold()
    if names := [sheet.name for sheet in sheets if sheet.name.strip().casefold() == wanted]:
        return names, []
    raise InputError(f"{source.path} has no sheet {source.sheet!r}. It has {listing(book.sheet_names)}.")


def _check_extent(source: Source, height: int, width: int) -> None:
    try:
        check_size(source.path, height - 1, width)
    except InputError as error:
        raise InputError(
            f"{error} A sheet's used range reaches row {height:,} and column {width:,}: look for stray cells."
        ) from None


def _cell_text(cell: object, mark: str) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, float):
        return _number_text(repr(cell).removesuffix(".0"), mark)
    if isinstance(cell, datetime) and cell.time() == time():
        cell = cell.date()
    return cell.isoformat() if isinstance(cell, date) else str(cell)


def _number_text(text: str, mark: str) -> str:
    """A true number, written so that it reads one way only, with the mark that `--decimal` announces."""
    if text[-4:-3] == "." and _LIKE_THOUSANDS.fullmatch(text):
        text += "0"
    return text.replace(".", mark)
