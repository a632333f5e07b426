"""Settings from a file, from flags or from keyword arguments, all refused in the same words."""

from collections.abc import Mapping
from datetime import date, datetime
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar, Unpack

from pydantic import ValidationError

from ...schemas.settings.base import ReadOptions, Settings, Source
from ...schemas.urls import scrubbed
from ..errors import InputError, require

Model = TypeVar("Model", bound=Settings)


def validated(model: type[Model], given: Mapping[str, Any], path: Path | None = None) -> Model:
    try:
        return model.model_validate(dict(given))
    except ValidationError as error:
        faults = list(dict.fromkeys(map(_describe, error.errors())))[:8]
        lines = faults[0] if len(faults) == 1 else "".join(f"\n  {fault}" for fault in faults)
        raise InputError(f"{path}: {lines}" if path else lines) from None


def source_of(path: Any, name: str = "table", **options: Unpack[ReadOptions]) -> Source:
    """What a reader's arguments describe. `name` stands for a frame in messages."""
    from .frames import FrameSource, is_frame, parquet_bytes  # which imports polars

    if is_frame(path):
        return validated(FrameSource, {"path": f"{name} frame", "content": parquet_bytes(path), **options})
    require(path, (str, PathLike, Source), name, "the name of a file, or a pandas or polars frame")
    if isinstance(path, Source):
        return validated(type(path), path.model_dump() | options) if options else path
    return validated(Source, {"path": path, **options})


def day_of(as_of: date | str | None) -> date | None:
    """A public `as_of` argument as a date."""
    if as_of is None or isinstance(as_of, date):
        return as_of.date() if isinstance(as_of, datetime) else as_of
    try:
        return date.fromisoformat(as_of)
    except (ValueError, TypeError):
        raise InputError(f"as_of = {as_of!r} is not a date. Write it like 2024-03-31.") from None


def _describe(error: Any) -> str:
    key = ".".join(part for part in error["loc"] if isinstance(part, str) and part.isidentifier())
    problem = error["msg"].removeprefix("Value error, ").replace("Input should", "should")
    shown = error["type"] != "value_error" and not isinstance(error["input"], dict)
    value = f" = {scrubbed(repr(error['input'])):.60}" if shown else ""
    return f"{key}{value}: {problem}" if key else str(problem)
