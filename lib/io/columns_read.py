"""Which of a file's columns were read as what, for the terminal, `--json`, the manifest and the report."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from .faults import listing, quoted

_MOST_SHOWN = 40


@dataclass
class ColumnsRead:
    """A reader fills in `used` as it finds out what the columns hold."""

    file: str
    headers: tuple[str, ...]
    used: dict[str, str] = field(default_factory=dict)  # our name -> the file's
    amounts: str | None = None  # their unit, where a header states it

    @property
    def other(self) -> list[str]:
        used = set(self.used.values())
        return [header for header in self.headers if header not in used]

    def summary(self) -> dict[str, Any]:
        return {"file": self.file, "used": dict(self.used), "other": self.other, "amounts": self.amounts}

    def __str__(self) -> str:
        used = [
            name if name == header else f"{name} = {quoted(header)}" for name, header in self.used.items()
        ]
        more = f" and {len(used) - _MOST_SHOWN:,} more" if len(used) > _MOST_SHOWN else ""
        unit = f"; amounts in {self.amounts}" if self.amounts else ""
        rest = f"; other columns: {listing(self.other, 8)}" if self.other else ""
        return f"{self.file}: read {', '.join(used[:_MOST_SHOWN])}{more}{unit}{rest}"


_recorded: ContextVar[list[ColumnsRead] | None] = ContextVar("columns read", default=None)


@contextmanager
def recording() -> Iterator[list[ColumnsRead]]:
    """Collects what the readers record meanwhile."""
    found: list[ColumnsRead] = []
    token = _recorded.set(found)
    try:
        yield found
    finally:
        _recorded.reset(token)


def record(*tables: ColumnsRead) -> None:
    if (found := _recorded.get()) is not None:
        found.extend(tables)


def each_once(tables: Iterable[ColumnsRead]) -> tuple[ColumnsRead, ...]:
    return tuple({repr(table): table for table in tables}.values())
