"""Summaries as strict JSON, and as flat metrics."""

import math
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """`value` in JSON's own types, with null for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, date | Path) else value


def flatten(value: Any, prefix: str = "") -> dict[str, Any]:
    """Nested dicts as one dict with dotted keys."""
    if not isinstance(value, Mapping):
        return {prefix: value}
    parts = (flatten(item, f"{prefix}.{key}" if prefix else str(key)) for key, item in value.items())
    return {key: item for part in parts for key, item in part.items()}


def given_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that have a value, by dotted key."""
    return {key: value for key, value in flatten(settings).items() if value not in (None, [], "")}


def metrics(summary: Mapping[str, Any]) -> dict[str, float]:
    """The finite numbers of a summary, by dotted key."""
    return {key: float(v) for key, v in flatten(plain(summary)).items() if isinstance(v, int | float)}
