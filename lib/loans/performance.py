"""Streams a performance file.

A compiled scan checks the width of every row and reads its first eleven fields. The loss fields are
filled only on a loan's last row, so only those rows are split any further.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from numba import njit
from numpy.typing import NDArray

from ...schemas.tables.loans import REO_STATUS, UNKNOWN_STATUS, ExitSchema, PerformanceSchema
from ..numerics.arrays import Bools, Floats, Ints
from .fields import NOT_A_MONTH, Lines, month_numbers
from .layouts import PERFORMANCE_FIELDS, RECOVERIES, SIGNS_FLIPPED
from .vintages import LoanFile

BLOCK_BYTES, PART_BLOCKS = 1 << 22, 16  # a block fits the processor's cache; a part is one Parquet file
UNKNOWN_AGE = -999
_EXITS_AT_ONCE = 50_000
_ID_BYTES = 16
_SCANNED = 11  # fields
_NEWLINE, _RETURN, _PIPE, _SPACE, _POINT, _MINUS, _ZERO, _NINE = b"\n\r| .-09"
_EXIT_MONTHS = ("exit_month", "last_paid")
_EXIT_NUMBERS = ("code", "deferred", *RECOVERIES, "expenses", "reported_loss", "removal_balance", "interest")

Bytes = NDArray[np.uint8]
Columns = dict[str, np.ndarray]


@njit(nogil=True, cache=True)
def _scan(text: Bytes, starts: Ints, widths: Ints, ids: Bytes, numbers: Floats, letters: Bytes) -> None:
    """Fill, per line: its start, its number of fields (0 if blank), its loan id and, per field, the
    number there (NaN if none) and the first character that is no part of a number (0 if none)."""
    at = np.uint64(0)  # unsigned, which spares each look-up the test for a negative index
    one = np.uint64(1)
    for line in range(len(widths)):
        starts[line] = at
        length, width = 0, 1
        while text[at] != _PIPE and text[at] != _NEWLINE:
            if text[at] > _SPACE and length < _ID_BYTES:
                ids[line, length] = text[at]
                length += 1
            at += one
        while width < _SCANNED and text[at] == _PIPE:
            value, scale, sign, digits, letter, point = 0.0, 1.0, 1.0, False, 0, False
            at += one
            while text[at] != _PIPE and text[at] != _NEWLINE:
                byte = text[at]
                if _ZERO <= byte <= _NINE:
                    value, digits = 10.0 * value + (byte - _ZERO), True
                    if point:
                        scale *= 10.0
                elif byte == _POINT and not point:
                    point = True
                elif byte == _MINUS and not digits and sign > 0:
                    sign = -1.0
                elif byte == _SPACE and not _ZERO <= text[at + one] <= _NINE:
                    pass
                elif not letter and byte != _RETURN and (byte != _SPACE or digits):
                    letter = max(byte, 1)
                at += one
            numbers[width, line] = sign * value / scale if digits else np.nan
            letters[width, line] = letter
            width += 1
        while text[at] != _NEWLINE:
            width += text[at] == _PIPE
            at += one
        at += one
        widths[line] = width if length or width > 1 else 0
    starts[-1] = at


@dataclass(frozen=True)
class _Block:
    """The scan of a block. Arrays end in one entry per row of data."""

    file: LoanFile
    text: bytes
    bounds: Ints  # (2, rows)
    rows: Ints  # their numbers in the file
    ids: Bytes  # (rows, bytes)
    numbers: Floats
    letters: Bytes

    def lines(self, which: Bools | Ints) -> list[tuple[int, bytes]]:
        starts, ends = self.bounds[:, which].tolist()
        return [
            (row, self.text[a:b]) for row, a, b in zip(self.rows[which].tolist(), starts, ends, strict=True)
        ]

    def number(self, name: str) -> Floats:
        return np.asarray(self.numbers[PERFORMANCE_FIELDS[name] - 1])

    def letter(self, name: str) -> Bytes:
        return np.asarray(self.letters[PERFORMANCE_FIELDS[name] - 1])

    def refuse(self, name: str, bad: Bools, problem: str) -> None:
        if bad.any():
            Lines.of(self.file, self.lines(bad)).refuse(name, pl.Series(bad[bad]), problem)


class _Extract:
    """Rows set aside from the blocks, with their text, so that the cost of checking them is paid once."""

    def __init__(self) -> None:
        self.lines: list[tuple[int, bytes]] = []
        self.parts: list[Columns] = []

    def add(self, block: _Block, columns: Columns, which: Ints) -> None:
        self.lines += block.lines(which)
        self.parts.append({name: values[which] for name, values in columns.items()})


class PerformanceReader:
    """Go through `months()`, then ask for `exits()`. `loans` are the origination file's ids."""

    def __init__(self, file: LoanFile, loans: pl.Series) -> None:
        self._file, self._last_rows = file, _Extract()
        self._exits: list[pl.DataFrame] = []
        ids = np.array(loans.to_list(), dtype=f"S{_ID_BYTES}")
        self._order = np.argsort(ids)
        self._ids = ids[self._order]

    def months(self) -> Iterator[pl.DataFrame]:
        """The monthly rows, in parts. They are valid only once the last has been taken."""
        # The schema sets ranges, so it holds for a block if it holds for the block's extreme rows.
        extremes, done = _Extract(), 0
        waiting: list[Columns] = []
        for text in self._file.member.blocks(BLOCK_BYTES):
            count = int(np.count_nonzero(np.frombuffer(text, np.uint8) == _NEWLINE))
            block = _scanned(self._file, text, done, count)
            done += count
            if not len(block.rows):
                continue
            if len(waiting) == PART_BLOCKS:
                yield _frame(waiting)
                waiting = []
            if len(self._last_rows.lines) > _EXITS_AT_ONCE:
                self._type_exits()
            columns = _months(block, _positions(block.ids, self._ids, self._order))
            ends = [end(values) for values in columns.values() for end in (np.argmin, np.argmax)]
            extremes.add(block, columns, np.unique(ends))
            self._last_rows.add(block, columns, np.flatnonzero(columns["exits"]))
            waiting.append(columns)
        Lines.of(self._file, extremes.lines).validate(_frame(extremes.parts), PerformanceSchema)
        self._type_exits()
        yield _frame(waiting)

    def exits(self) -> pl.DataFrame:
        return pl.concat(self._exits)

    def _type_exits(self) -> None:
        rows, self._last_rows = self._last_rows, _Extract()
        self._exits.append(_exits(Lines.of(self._file, rows.lines), _frame(rows.parts)))


def _frame(parts: list[Columns]) -> pl.DataFrame:
    return pl.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def _scanned(file: LoanFile, text: bytes, done: int, count: int) -> _Block:
    starts, widths = np.empty(count + 1, np.int64), np.empty(count, np.int64)
    ids = np.zeros((count, _ID_BYTES), np.uint8)
    numbers, letters = np.empty((_SCANNED, count)), np.empty((_SCANNED, count), np.uint8)
    _scan(np.frombuffer(text, np.uint8), starts, widths, ids, numbers, letters)
    bounds, rows = np.stack([starts[:-1], starts[1:] - 1]), np.arange(done + 1, done + count + 1)
    data = (widths > 0) & (rows > file.skipped_lines)
    keep = slice(None) if data.all() else data
    block = _Block(file, text, bounds[:, keep], rows[keep], ids[keep], numbers[:, keep], letters[:, keep])
    wrong = widths[keep] != file.layout.width
    if wrong.any():
        raise Lines.of(file, block.lines(wrong)).wrong_width(0)
    return block


def _positions(ids: Bytes, known: NDArray[np.bytes_], order: NDArray[np.intp]) -> NDArray[np.int32]:
    """Each row's loan in the origination file, looked up once per run of rows of one loan."""
    words = ids.view(np.uint64)
    firsts = np.flatnonzero(np.r_[True, (words[1:, 0] != words[:-1, 0]) | (words[1:, 1] != words[:-1, 1])])
    names = ids[firsts].view(known.dtype)[:, 0]
    at = np.minimum(np.searchsorted(known, names), len(known) - 1)
    found = np.where(known[at] == names, order[at], -1).astype(np.int32)
    return np.repeat(found, np.diff(firsts, append=len(ids)))


def _months(block: _Block, positions: NDArray[np.int32]) -> Columns:
    for name in ("month", "balance", "age", "code", "rate"):
        block.refuse(name, block.letter(name) > 0, "not a number")
    month = month_numbers(block.number("month"))
    block.refuse("month", month < 0, NOT_A_MONTH)
    late, mark = block.number("status"), block.letter("status")
    reo, unknown = mark == ord("R"), mark == ord("X")
    bad = ((mark > 0) & ~reo & ~unknown) | (late < 0) | (late >= REO_STATUS)
    block.refuse("status", bad, "neither a number of months nor R, RA or XX")
    modified = block.letter("modified")
    return {
        "position": positions,
        "month": month,
        "balance": np.where(np.isnan(block.number("balance")), 0.0, block.number("balance")),
        "status": _whole(np.where(reo, REO_STATUS, late), UNKNOWN_STATUS),
        "age": _whole(block.number("age"), UNKNOWN_AGE),
        "modified": (modified == ord("Y")) | (modified == ord("P")),
        "exits": ~np.isnan(block.number("code")),
        "rate": np.where(np.isnan(block.number("rate")), 0.0, block.number("rate")),
    }


def _whole(values: Floats, missing: int) -> NDArray[np.int16]:
    return np.where(np.abs(values) < 2**15, values, missing).astype(np.int16)


def _exits(lines: Lines, months: pl.DataFrame) -> pl.DataFrame:
    text = lines.fields(["defect", *_EXIT_MONTHS, *_EXIT_NUMBERS])
    withheld = pl.col("proceeds").is_in(["C", "U"]).fill_null(False)
    text = text.with_columns(pl.when(~withheld).then("proceeds"), withheld=withheld)
    exits = text.with_columns(
        *months.select("position", "month"),
        *(lines.numeric(text[name]) for name in _EXIT_NUMBERS),
        *(lines.months(lines.numeric(text[name])) for name in _EXIT_MONTHS),
        defect=(pl.col("defect") != "N").fill_null(False),
    )
    # The layout decides the signs. Absolute values would turn the gains, which exist, into losses.
    flipped = RECOVERIES if lines.file.layout.release >= SIGNS_FLIPPED else ("expenses", "reported_loss")
    exits = exits.with_columns(-pl.col(flipped))
    lines.validate(exits, ExitSchema)
    return exits.cast({"code": pl.Int8})
