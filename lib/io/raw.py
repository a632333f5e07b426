"""What the reader of each format hands on, and the limits that all of them keep."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from ..errors import InputError
from ..notes import Note

MAX_BYTES = 1 << 30  # of one table, after unzipping
MAX_WORKBOOK_BYTES = 1 << 29  # a workbook is held whole, at several times its unzipped size
MAX_ROWS = 10_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 100_000_000
MAX_LINE = 1_000_000  # characters

UNCALCULATED = "#UNCALCULATED!"  # stands for a formula whose result the workbook does not hold

Row = tuple[int, list[str]]  # its number in the file, and its cells


@dataclass
class RawFile:
    """`rows` for text and workbooks; `columns` for Parquet, which has its header and its types already."""

    form: dict[str, str]  # how the file was read, for `obligor check`
    rows: Iterator[Row] | None = None
    lines: int = 0  # of a text file
    columns: dict[str, pl.Series] | None = None
    typed_text: list[str] | None = None  # the cells a workbook holds as text rather than as numbers
    warnings: list[Note] = field(default_factory=list)


def check_size(path: Path, rows: int, columns: int) -> None:
    check_limit(path, rows, MAX_ROWS, "rows")
    check_limit(path, columns, MAX_COLUMNS, "columns")
    check_limit(path, rows * columns, MAX_CELLS, "cells")


def check_limit(path: Path, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise InputError(f"{path} has more than {limit:,} {unit}, the limit for a table. Split or trim it.")
