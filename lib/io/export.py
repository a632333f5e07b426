"""Tables for spreadsheets, in which users' text stays text."""

import io
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import polars as pl

_XLSX_ROWS = 200_000  # beyond this a workbook takes minutes to write and to open


def write_table(frame: pl.DataFrame, stem: Path) -> None:
    """Write `<stem>.csv` and, unless the table is very long, `<stem>.xlsx`."""
    frame = frame.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))
    # A spreadsheet runs a CSV cell that starts like a formula, unless an apostrophe comes first.
    safe = frame.with_columns(pl.col(pl.String).str.replace(r"^([=+\-@\t\r])", "'${1}"))
    safe = safe.rename({name: f"'{name}" for name in frame.columns if name.startswith(tuple("=+-@"))})
    safe.write_csv(stem.with_name(f"{stem.name}.csv"))
    if frame.height <= _XLSX_ROWS:
        write_workbook({"Sheet1": frame}, stem.with_name(f"{stem.name}.xlsx"))


def write_workbook(sheets: Mapping[str, pl.DataFrame], path: Path) -> None:
    from xlsxwriter import Workbook

    options = {
        "strings_to_formulas": False,
        "strings_to_urls": False,
        "nan_inf_to_errors": True,
        "in_memory": True,
        "default_date_format": "yyyy-mm-dd",
    }
    content = io.BytesIO()
    with Workbook(content, options) as book:
        for name, frame in zip(_sheet_names(sheets), sheets.values(), strict=True):
            sheet = book.add_worksheet(name)
            # `write` would take "{=...}" for an array formula whatever the options say.
            sheet.add_write_handler(str, lambda target, *cell: target.write_string(*cell))
            sheet.write_row(0, 0, frame.columns, book.add_format({"bold": True}))
            for number, row in enumerate(frame.fill_nan(None).iter_rows(), start=1):
                sheet.write_row(number, 0, row)
            sheet.freeze_panes(1, 0)
            for column, values in enumerate(frame):
                longest = (
                    values.str.len_chars().fill_null(0).to_numpy().max(initial=0)
                    if values.dtype == pl.String
                    else 0
                )
                sheet.set_column(column, column, min(max(16, int(longest) + 2), 60))
    path.write_bytes(content.getvalue())


def _sheet_names(names: Iterable[str]) -> list[str]:
    """Excel wants at most 31 plain characters, distinct whatever their case."""
    found: dict[str, str] = {}
    for name in names:
        short = re.sub(r"\W", "_", name)[:31]
        short = f"{short[:26]}~{len(found)}" if short.lower() in found else short
        found[short.lower()] = short
    return [*found.values()]
