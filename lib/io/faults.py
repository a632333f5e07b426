"""Faults in an input file, reported several at a time with their place and remedy."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError

SHOWN = 8


@dataclass(frozen=True)
class Fault:
    problem: str  # what is wrong, then what to do about it
    row: int | None = None  # as an editor or a spreadsheet numbers it
    column: str | None = None
    value: str | None = None

    def __str__(self) -> str:
        place = [
            f"row {self.row}" if self.row is not None else "",
            f"column {quoted(self.column)}" if self.column else "",
            f"value {quoted(self.value)}" if self.value is not None else "",
        ]
        prefix = ", ".join(filter(None, place))
        return f"{prefix}: {self.problem}" if prefix else self.problem


class TableError(InputError):
    """An input error that keeps its faults, so that those of several columns can be shown together."""

    def __init__(self, path: Path, faults: Sequence[Fault], total: int | None = None) -> None:
        self.path, self.faults, self.total = path, list(faults), total or len(faults)
        shown = sorted(self.faults, key=lambda fault: fault.row or 0)[:SHOWN]
        if self.total == 1:
            super().__init__(f"{path}: {shown[0]}")
            return
        more = [f"  and {self.total - len(shown):,} more"] if self.total > len(shown) else []
        super().__init__("\n".join([f"{path} has {self.total:,} faults:", *(f"  {f}" for f in shown), *more]))

    def __reduce__(self) -> tuple[type["TableError"], tuple[Path, list[Fault], int]]:
        return TableError, (self.path, self.faults, self.total)

    @classmethod
    def joined(cls, errors: Sequence["TableError"]) -> "TableError":
        faults = [fault for error in errors for fault in error.faults]
        return cls(errors[0].path, faults, sum(error.total for error in errors))


def quoted(text: str) -> str:
    """A user's text in a message: cut short, and with control characters made visible."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(names: Sequence[object], most: int = 12) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(quoted(str(name)) for name in names[:most]) + more
