"""Reading a study file, and finding the input files that it names."""

import re
import tomllib
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Any, TypeVar

from ...schemas.settings.base import Settings, Source
from ...schemas.settings.study import Study
from ..errors import InputError
from .settings import validated

MAX_STUDY_BYTES = 1_000_000
_DATE_PATTERN = re.compile(r"\{as_of(?::([^{}]*))?\}")

Value = TypeVar("Value")


def read_study(path: str | Path, seed: int | None = None) -> Study:
    """Read a study file. Its input paths become absolute, and `seed` overrides its own."""
    from .files import decode

    path = Path(path)
    if path.is_dir():
        path /= "study.toml"
    try:
        if path.stat().st_size > MAX_STUDY_BYTES:
            raise InputError(f"{path} is over {MAX_STUDY_BYTES:,} bytes, too large for a study file.")
        given = tomllib.loads(decode(path.read_bytes(), path)[0].replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. `obligor init DIR` writes a study."
        ) from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    study = validated(Study, {"name": path.stem} | given | ({} if seed is None else {"seed": seed}), path)
    return with_paths(study, lambda file: (path.parent / file.expanduser()).absolute())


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


def dated(study: Study, as_of: date | None) -> Study:
    """The study with the date patterns in its paths filled in."""

    def fill(path: Path) -> Path:
        if not has_date_pattern(path):
            return path
        if as_of is None:
            raise InputError(f"{path} holds a date pattern, so the run needs --as-of DATE.")
        quarter = str((as_of.month + 2) // 3)
        return Path(
            _DATE_PATTERN.sub(
                lambda m: as_of.strftime((m[1] or "%Y-%m-%d").replace("%q", quarter)), str(path)
            )
        )

    return with_paths(study, fill)
