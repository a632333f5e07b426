"""Reading a study file, and finding the input files that it names."""

import re
import tomllib
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any, TypeVar

from ...schemas.settings.base import Settings, Source
from ...schemas.settings.study import Study
from ...schemas.urls import UrlPath, as_path
from ..errors import InputError
from .faults import quoted
from .settings import validated

MAX_STUDY_BYTES = 1_000_000
_DATE_PATTERN = re.compile(r"\{as_of(?::([^{}]*))?\}")
_SLASHES = "Write paths with / instead of a backslash."
_TOML_HINTS = {
    r"\\": _SLASHES,
    "[\u2018-\u201e]": 'Use straight quotation marks (").',
    "\u00a0": "Replace the no-break space with a plain one.",
    r"=.*\d\s*%": "Write a fraction, such as 0.45 for 45%.",
}

Value = TypeVar("Value")


def read_study(path: str | Path, seed: int | None = None) -> Study:
    """Read a study file. Its input paths become absolute, and `seed` overrides its own."""
    path = Path(path)
    with suppress(OSError):  # which reading it will report
        path = path / "study.toml" if path.is_dir() else path
    given = {"name": path.stem} | _read_toml(path) | ({} if seed is None else {"seed": seed})

    def absolute(file: Path) -> Path:
        if re.search(r"[\x00-\x1f]", str(file)):  # as from "data\new.csv"
            raise InputError(f"{path}: the path {quoted(str(file))} holds a control character. {_SLASHES}")
        if isinstance(file, UrlPath):
            return file
        with suppress(RuntimeError):  # a name such as ~$book.xlsx has no home folder
            file = file.expanduser()
        return (path.parent / file).absolute()

    return with_paths(validated(Study, given, path), absolute)


def _read_toml(path: Path) -> dict[str, Any]:
    from .text import decode  # which imports polars

    try:
        with path.open("rb") as file:
            content = file.read(MAX_STUDY_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. `obligor init DIR` writes a study."
        ) from None
    if len(content) > MAX_STUDY_BYTES:
        raise InputError(f"{path} is over {MAX_STUDY_BYTES:,} bytes, too large for a study file.")
    try:
        lines = re.split(r"\r\n?|\n", decode(content, path)[0])
    except InputError:
        raise InputError(f"{path} is not Unicode text. A study is a TOML file, saved as UTF-8.") from None
    try:
        return tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1 if place else -1]
        hint = next((hint for sign, hint in _TOML_HINTS.items() if re.search(sign, line)), "")
        raise InputError(f"{path} is not valid TOML: {error}. {hint}".strip()) from None


def with_paths(value: Value, change: Callable[[Path], Path]) -> Value:
    """A copy of settings in which every input path has been through `change`."""
    changed: Any = value
    if isinstance(value, Source):
        changed = value.model_copy(update={"path": change(value.path)})
    elif isinstance(value, Settings):
        parts = {key: with_paths(item, change) for key, item in value}
        changed = value.model_copy(update={k: item for k, item in parts.items() if item != getattr(value, k)})
    elif isinstance(value, tuple | list):
        changed = type(value)(with_paths(item, change) for item in value)
    elif isinstance(value, dict):
        changed = {key: with_paths(item, change) for key, item in value.items()}
    return changed  # type: ignore[no-any-return]


def input_paths(*settings: Settings) -> list[Path]:
    """Every input path in the settings, once."""
    found: dict[Path, Path] = {}
    with_paths(settings, lambda path: found.setdefault(path, path))
    return list(found)


def has_date_pattern(path: Path) -> bool:
    return bool(_DATE_PATTERN.search(str(path)))


def dated(settings: Value, as_of: date | None) -> Value:
    """A copy with the date patterns in its paths filled in."""

    def fill(path: Path) -> Path:
        if not has_date_pattern(path):
            return path
        if as_of is None:
            raise InputError(f"{path} holds a date pattern, so the run needs --as-of DATE.")
        quarter = str((as_of.month + 2) // 3)
        return as_path(
            _DATE_PATTERN.sub(
                lambda m: as_of.strftime((m[1] or "%Y-%m-%d").replace("%q", quarter)), str(path)
            )
        )

    return with_paths(settings, fill)
