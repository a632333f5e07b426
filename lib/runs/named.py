"""The files that a section's own settings name, beside those under `[inputs]`."""

from collections.abc import Callable
from typing import Any, TypeVar

from ...schemas.settings.base import Settings, Source
from ...schemas.settings.study import Study
from ..io.held import held

Value = TypeVar("Value")
Named = tuple[str, Source]  # the key that names a file, which is its kind, and the file


def named_sources(settings: Settings | None) -> list[Named]:
    found: list[Named] = []

    def note(key: str, source: Source) -> Source:
        if (key, source) not in found:
            found.append((key, source))
        return source

    _changed(settings, "", note)
    return found


def held_throughout(study: Study) -> Study:
    """Every source is held, and those that are alike share what is read from them."""
    holders: list[Source] = []

    def hold(_key: str, source: Source) -> Source:
        if source not in holders:
            holders.append(held(source))
        return holders[holders.index(source)]

    return _changed(study, "", hold)


def _changed(value: Value, key: str, change: Callable[[str, Source], Source]) -> Value:
    changed: Any = value
    if isinstance(value, Source):
        changed = change(key, value)
    elif isinstance(value, Settings):
        parts = {name: new for name, item in value if (new := _changed(item, name, change)) is not item}
        changed = value.model_copy(update=parts) if parts else value
    elif isinstance(value, tuple):
        items = tuple(_changed(item, key, change) for item in value)
        changed = value if all(new is old for new, old in zip(items, value, strict=True)) else items
    return changed  # type: ignore[no-any-return]
