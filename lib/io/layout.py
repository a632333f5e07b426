"""Where the table is in a file: below its titles and header, and above its footnotes or the next table."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice, takewhile

import polars as pl

from ...schemas.settings.base import Source
from ..errors import InputError
from ..notes import Note
from .faults import Fault, quoted
from .keys import PADDING, is_number, name_key
from .raw import Row, check_size
from .units import is_unit

_HEADER_SEARCH = 60  # rows
_MOST_FOOTNOTES = 40
_YEAR = re.compile(r"(19|20)\d\d")
_FOOTNOTE = re.compile(r"([*†‡#©¹²³]|[(\[]?\w[)\]] |[^\W\d_]+( [^\W\d_]+)? ?:).*[^\W\d_]{2}.*", re.DOTALL)


def filled(row: Sequence[str]) -> list[str]:
    return [text for cell in row if (text := cell.strip(PADDING))]


def row_range(source: Source) -> range:
    """The rows that `--rows` names."""
    first, _, last = (source.rows or "-").partition("-")
    return range(int(first or 1), int(last or 2**62) + 1)


def split_header(
    rows: Iterator[Row], hints: set[str], source: Source, warnings: list[Note]
) -> tuple[list[str], Iterator[Row]]:
    """The header, and the rows below it. `hints` are the keys of the names that it may hold."""
    if source.rows:
        wanted = row_range(source)
        rows = (row for row in takewhile(lambda row: row[0] < wanted.stop, rows) if row[0] in wanted)
    top: list[Row] = []
    for number, row in islice((row for row in rows if filled(row[1])), _HEADER_SEARCH):
        check_size(source.path, 1, len(row))
        top.append((number, row))
    if not top:
        raise InputError(f"{source.path} is empty{f' in the rows {source.rows}' if source.rows else ''}.")
    lines = [[cell.strip(PADDING) for cell in row] for _, row in top]
    first = last = _header_at(lines, hints)
    header = lines[first]
    below = [cell.strip("-\u2013") for cell in lines[first + 1]] if first + 2 < len(lines) else []
    if _continues(header, below, lines[first + 2 :]):
        header, last = _joined(header, below, hints), first + 1
    elif first and _heads(lines[first - 1], header, lines[first + 1 :], hints):
        header, first = _joined(lines[first - 1], header, hints, lower_wins=True), first - 1
    if first:
        text = f"Skipped {first} title row(s) above the header, the first {quoted(filled(lines[0])[0])}."
        warnings.append(Note("title-rows", text))
    if last > first:
        warnings.append(
            Note("two-row-header", f"Read rows {top[first][0]} and {top[last][0]} as one header.")
        )
    return header, chain(top[last + 1 :], rows)


def _header_at(lines: list[list[str]], hints: set[str]) -> int:
    cells = [filled(line) for line in lines]
    matches = [len(hints.intersection(map(name_key, row))) for row in cells]
    if max(matches) < 2:
        # Title rows are narrow. A matrix's header may lack only its corner.
        usual = Counter(map(len, cells)).most_common(1)[0][0]
        return next(i for i, row in enumerate(cells) if len(row) >= max(usual - 1, min(usual, 2)))
    best = matches.index(max(matches))
    # A whole table above the best header is no title.
    earlier = (i for i in range(best - 1) if matches[i] >= 2 and repeats_header(lines[best], lines[i]))
    return next((i for i in earlier if any(map(is_number, cells[i + 1]))), best)


def _cell(line: list[str], at: int) -> str:
    return line[at] if at < len(line) else ""


def _continues(header: list[str], line: list[str], body: list[list[str]]) -> bool:
    """Whether `line` is the header's second row: it has words over columns of figures, and names no row."""
    columns = [filled([_cell(row, at) for row in body]) for at in range(len(line))]
    figures = [
        cell
        for cell, column in zip(line, columns, strict=True)
        if cell and column and 2 * sum(map(is_number, column)) > len(column)
    ]
    if not figures or any(is_number(c) and not (_YEAR.fullmatch(c) or is_unit(c)) for c in figures):
        return False
    fills_gap = any(cell and columns[at] and not _cell(header, at) for at, cell in enumerate(line) if at)
    lead = next(at for at, cell in enumerate(header) if cell)
    return not _cell(line, lead) and (fills_gap or all(map(is_unit, figures)))


def _heads(line: list[str], header: list[str], body: list[list[str]], hints: set[str]) -> bool:
    """Whether the row above the header names columns that the header leaves blank or names alike."""
    gaps = [
        cell
        for at, cell in enumerate(line)
        if cell and not _cell(header, at) and any(_cell(row, at) for row in body)
    ]
    if len(filled(line)) < 2 or any(cell.endswith(":") for cell in line):
        return False
    names = filled(header)
    return len(gaps) > 1 or any(name_key(cell) in hints for cell in gaps) or len(set(names)) < len(names) - 1


def _joined(upper: list[str], lower: list[str], hints: set[str], lower_wins: bool = False) -> list[str]:
    """A name that recurs in the lower row takes the group above it, whose cell spans to the right."""
    names, group, counts = [], "", Counter(lower)
    for at in range(max(len(upper), len(lower))):
        above, below = _cell(upper, at), _cell(lower, at)
        group = above or group
        if not below:
            names.append(above)
        elif above and is_unit(below):
            names.append(f"{above} ({below.strip('()[]')})")
        elif counts[below] > 1:
            names.append(f"{group} {below}".strip())
        else:
            names.append(
                below if not above or lower_wins or name_key(below) in hints else f"{above} ({below})"
            )
    return names


def repeats_header(row: Sequence[str | None], header: Sequence[str]) -> bool:
    """Whether a row is the header of another table of the same kind."""
    cells, names = set(filled([cell or "" for cell in row])), set(filled(header))
    shared = {cell for cell in cells & names if not is_number(cell)}
    if any(map(is_number, cells - names)):
        return False
    return bool(shared) and len(cells & names) >= max(2, len(cells) / 2)


def second_table(row: int, source: Source) -> Fault:
    wanted = row_range(source)
    choice = f"--rows {wanted.start}-{row - 1} or --rows {row}-{wanted[-1] if wanted.stop < 2**62 else ''}"
    return Fault(f"a second table starts here. Choose one with {choice}, or remove this header.", row)


def count_footnotes(frame: pl.DataFrame, rows: pl.Series) -> int:
    """How many of the last rows are remarks: words without a figure, set off by a mark or a blank row."""
    tail = [filled([cell or "" for cell in row]) for row in frame.tail(_MOST_FOOTNOTES).iter_rows()]
    numbers, found = rows.tail(_MOST_FOOTNOTES).to_list(), 0
    for at in range(len(tail) - 1, 0, -1):
        first, *rest = tail[at]
        is_marked, length = bool(_FOOTNOTE.fullmatch(first)), len(re.findall(r"[^\W\d_]{2,}", first))
        if len(tail[at]) >= len(tail[0]) or (rest and (not is_marked or any(map(is_number, rest)))):
            break
        is_apart = numbers[at] > numbers[at - 1] + 1 and numbers[1] == numbers[0] + 1
        if is_marked or length > 7 or (is_apart and length > 2):
            found = len(tail) - at
    return found
