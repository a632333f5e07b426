"""Reading options for a command's other files, written like `--sheet matrix:Moves`."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from obligor.lib.errors import InputError, ObligorError

READING_FLAGS = (
    *("columns", "where", "sheet", "encoding", "decimal", "dates"),
    *("percent", "fraction", "rows", "ignore", "assume"),
)
_REMEDY = re.compile(rf"""(?<!\w)'[^']*'|--({"|".join(READING_FLAGS)})(?![\w-])( "| (?=[^\s(]))?""")
_PROSE = re.compile(r"(chooses|names|leaves|and|or)\b")  # what follows a flag that is only mentioned


@dataclass(frozen=True)
class OtherFile:
    name: str  # of its flag or, among several, its own
    path: Path
    flags: dict[str, list[str]] = field(default_factory=dict)

    def respelled(self, text: str) -> str:
        """The text with each reading flag aimed at this file."""

        def aim(found: re.Match[str]) -> str:
            if not found[1]:
                return found[0]
            if found[2] and not _PROSE.match(text, found.end()):
                return f"{found[0]}{self.name}:"
            return f"--{found[1]} {self.name}:{'NAME' if found[1] == 'sheet' else '...'}{found[2] or ''}"

        return _REMEDY.sub(aim, text)


@dataclass(frozen=True)
class OtherFiles:
    main: Path | None = None
    files: tuple[OtherFile, ...] = ()

    @classmethod
    def among(cls, given: Mapping[str, Any], main: str) -> "OtherFiles":
        """From a command's arguments, of which the one called `main` takes the plain flags."""
        files = []
        for key, value in given.items():
            paths = [
                path for path in (value if isinstance(value, list) else [value]) if isinstance(path, Path)
            ]
            if key != main:
                files += [OtherFile(key.replace("_", "-") if len(paths) == 1 else p.name, p) for p in paths]
        return cls(given[main] if isinstance(given[main], Path) else None, tuple(files))

    def take(self, flag: str, values: list[str] | None) -> list[str] | None:
        """Keep the values that are meant for other files, and give back those for the main one."""
        left = []
        for value in values or ():
            name, colon, rest = value.partition(":")
            if takers := [file for file in self.files if colon and name in (file.name, file.path.name)]:
                value = rest
            elif flag == "sheet" and self.main and not _is_workbook(self.main):
                takers = [file for file in self.files if _is_workbook(file.path)]
                if len(takers) > 1:
                    raise InputError(
                        f"Say which workbook has that sheet, as in --sheet {takers[0].name}:{value}."
                    )
            for file in takers:
                file.flags.setdefault(flag, []).append(value)
            left += [] if takers else [value]
        return left or None

    def note(self, text: str) -> str:
        """A warning, which starts with the name of its file."""
        about = (f for f in self.files if text.startswith(f"{f.path.name}: ") and f.path != self.main)
        return next((file.respelled(text) for file in about), text)

    @contextmanager
    def advising(self) -> Iterator[None]:
        """An error starts with the path of its file."""
        try:
            yield
        except ObligorError as error:
            text = str(error)
            for file in self.files:
                if not re.match(
                    rf"({re.escape(str(file.path))}|{re.escape(str(file.path.absolute()))})[: ]", text
                ):
                    continue
                if file.path != self.main:
                    error.args = (file.respelled(text),)
                elif file.respelled(text) != text:
                    error.add_note(f"For --{file.name}, put {file.name}: before the flag's value.")
                break
            raise


def _is_workbook(path: Path) -> bool:
    with suppress(OSError):
        if path.is_file():  # not a pipe, which can be read only once
            with path.open("rb") as file:
                return file.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
    return False
