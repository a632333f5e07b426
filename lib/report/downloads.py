"""A run's files as the report offers them: inside the page, so that they go wherever it is sent."""

import base64
import mimetypes
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

WORKBOOK = "tables.xlsx"
_ROOM = 3_000_000  # bytes of files in one page


@dataclass(frozen=True)
class Download:
    name: str
    size: int
    uri: str | None  # None if the page has no room for it


def is_main(name: str) -> bool:
    return name.startswith(("capital_", "contributions_"))


def downloads_of(files: Iterable[Path]) -> list[Download]:
    """The workbook and the CSV files. Those of capital get the room first, and then the smallest."""
    found, room = [], _ROOM
    offered = [file for file in files if file.name == WORKBOOK or file.suffix == ".csv"]
    for file in sorted(
        offered, key=lambda file: (file.name != WORKBOOK, not is_main(file.name), file.stat().st_size)
    ):
        size, uri = file.stat().st_size, None
        if size <= room:
            kind = mimetypes.guess_type(file.name)[0] or "application/octet-stream"
            room, uri = room - size, f"data:{kind};base64,{base64.b64encode(file.read_bytes()).decode()}"
        found.append(Download(file.name, size, uri))
    return sorted(found, key=lambda each: (each.name != WORKBOOK, each.name))
