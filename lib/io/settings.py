"""Settings from a file, from flags or from keyword arguments, all refused in the same words."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from ...schemas.settings.base import Settings
from ..errors import InputError

Model = TypeVar("Model", bound=Settings)


def validated(model: type[Model], given: Mapping[str, Any], path: Path | None = None) -> Model:
    try:
        return model.model_validate(dict(given))
    except ValidationError as error:
        faults = list(dict.fromkeys(map(_describe, error.errors())))[:8]
        lines = faults[0] if len(faults) == 1 else "".join(f"\n  {fault}" for fault in faults)
        raise InputError(f"{path}: {lines}" if path else lines) from None


def _describe(error: Any) -> str:
    key = ".".join(part for part in error["loc"] if isinstance(part, str) and part.isidentifier())
    problem = error["msg"].removeprefix("Value error, ").replace("Input should", "should")
    shown = error["type"] != "value_error" and not isinstance(error["input"], dict)
    value = f" = {error['input']!r:.60}" if shown else ""
    return f"{key}{value}: {problem}" if key else str(problem)
