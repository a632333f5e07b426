"""What calamine does not tell about a sheet of an xlsx or ods workbook, read from its XML.

Calamine gives an error value or an uncalculated formula as an empty cell, and 120% as a bare 1.2.
It also loads a sheet as a dense block, so one stray far-off cell can need gigabytes.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import product
from xml.etree import ElementTree
from zipfile import ZipFile

from .raw import MAX_CELLS, UNCALCULATED

Place = tuple[int, int]  # row and column, from 0

_BUILT_IN_PERCENT = ("9", "10")
_LITERALS = re.compile(r'"[^"]*"|[\\_*].')  # in a number format, where a percent sign does not scale
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"


@dataclass
class SheetMarks:
    height: int = 0  # from the top left corner to the last filled cell
    width: int = 0
    hidden_rows: bool = False
    errors: dict[Place, str] = field(default_factory=dict)
    percentages: list[Place] = field(default_factory=list)


def xlsx_marks(archive: ZipFile, sheet: str) -> SheetMarks:
    if "xl/workbook.xml" not in archive.namelist():
        return SheetMarks()
    # Patterns, because an XML parser that calls Python for every cell takes longer than all the rest.
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    xml = archive.read(_sheet_part(archive, book, sheet))
    if prefix := re.search(rb"<(\w+:)sheetData", xml):
        xml = xml.replace(b"<" + prefix[1], b"<").replace(b"</" + prefix[1], b"</")
    marks = SheetMarks(hidden_rows=bool(re.search(rb'<row [^>]*hidden="(1|true)"[^>]*(?<!/)>', xml)))
    filled = rb'<c [^>]*?\br="([A-Z]{1,3})%b"[^>]*(?<!/)>(?!</c>)'
    if last := re.match(rb"(?s:.*)" + filled % rb"(\d+)", xml):
        marks.height = int(last[2])
        marks.width = 1 + max(map(_column_number, set(re.findall(filled % rb"\d+", xml))))

    marks.errors = {at: text.decode() for at, text in _cells(xml, rb'[^>]*\bt="e"[^>]*>')}
    results = dict(_cells(xml, rb"[^>]*>\s*<f[ >/]")) if b"<f" in xml else {}
    # A script that writes formulas leaves their results empty or 0, and asks for them on opening.
    asks = any(part.get("fullCalcOnLoad") in ("1", "true") for part in book.iterfind("{*}calcPr"))
    if set(results.values()) <= {b"", b"0"} and asks:
        marks.errors |= dict.fromkeys(results, UNCALCULATED)
    if styles := b"|".join(b"%d" % style for style in _percent_styles(archive)):
        marks.percentages = [at for at, _ in _cells(xml, rb'[^>]*\bs="(?:%b)"[^>]*>' % styles)]
    return marks


def _cells(xml: bytes, tag: bytes) -> Iterator[tuple[Place, bytes]]:
    """The place and the stored value of each cell whose opening tag ends like the pattern `tag`."""
    formula = rb"(?:<f[^>]*>(?:[^<]*</f>)?)?"
    pattern = rb'<c (?=%b)[^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>\s*%b\s*(?:<v>([^<]*))?' % (tag, formula)
    for letters, row, value in re.findall(pattern, xml):
        yield (int(row) - 1, _column_number(letters)), value


@cache
def _column_number(letters: bytes) -> int:
    return int(sum(26**i * (letter - ord("A") + 1) for i, letter in enumerate(reversed(letters)))) - 1


def _sheet_part(archive: ZipFile, book: ElementTree.Element, sheet: str) -> str:
    entry = {entry.get("name"): entry for entry in book.iterfind(".//{*}sheet")}[sheet]
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = {entry.get("Id"): entry.get("Target", "") for entry in links}[link]
    path = "xl/" + target.removeprefix("/").removeprefix("xl/")
    return {name.lower(): name for name in archive.namelist()}[path.lower()]


def _percent_styles(archive: ZipFile) -> list[int]:
    if "xl/styles.xml" not in archive.namelist():
        return []
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    codes: dict[str | None, str] = dict.fromkeys(_BUILT_IN_PERCENT, "%")
    codes |= {f.get("numFmtId"): f.get("formatCode", "") for f in styles.iterfind("{*}numFmts/{*}numFmt")}
    formats = [codes.get(style.get("numFmtId"), "") for style in styles.iterfind("{*}cellXfs/{*}xf")]
    return [i for i, code in enumerate(formats) if "%" in _LITERALS.sub("", code)]


def ods_marks(archive: ZipFile) -> dict[str, SheetMarks]:
    """Of every sheet, by name. Empty for a workbook of another format."""
    sheets: dict[str, SheetMarks] = {}
    if "content.xml" not in archive.namelist():
        return sheets
    marks, top = SheetMarks(), 0
    with archive.open("content.xml") as content:
        for event, element in ElementTree.iterparse(content, ("start", "end")):
            if event == "start" and element.tag == f"{_TABLE}table":
                marks, top = sheets.setdefault(element.get(f"{_TABLE}name", ""), SheetMarks()), 0
            elif event == "end" and element.tag == f"{_TABLE}table-row":
                rows = range(top, top + int(element.get(f"{_TABLE}number-rows-repeated", 1)))
                _mark_ods_row(marks, element, rows)
                top = rows.stop
                element.clear()
    return sheets


def _mark_ods_row(marks: SheetMarks, row: ElementTree.Element, rows: range) -> None:
    columns = range(0)
    for cell in row:
        columns = range(columns.stop, columns.stop + int(cell.get(f"{_TABLE}number-columns-repeated", 1)))
        kind = cell.get(f"{_CALC}value-type") or cell.get(f"{_OFFICE}value-type")
        if not kind and not cell.get(f"{_TABLE}formula"):
            continue
        marks.height, marks.width = rows.stop, max(marks.width, columns.stop)
        if marks.height * marks.width > MAX_CELLS:
            return  # the sheet will be refused
        marks.hidden_rows |= row.get(f"{_TABLE}visibility", "visible") != "visible"
        if kind == "percentage":
            marks.percentages += product(rows, columns)
        elif kind == "error":
            marks.errors |= dict.fromkeys(product(rows, columns), "".join(cell.itertext()))
        elif not kind and not len(cell):  # a formula that gave "" has no type either, but has a paragraph
            marks.errors |= dict.fromkeys(product(rows, columns), UNCALCULATED)
