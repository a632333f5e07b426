"""What tasks have computed, by the hash of its inputs, settings and code.

Prefect's own result store would pickle the fitted models, so the entries are written here.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ...lib.analysis import Result
from ...lib.io import codec
from ...lib.io.workspace import build, kept_entry, load, mark_used


@dataclass(frozen=True)
class Cache:
    workspace: Path

    def get(self, section: str, key: str) -> Any:
        """None if the entry is absent or fails its checksums."""
        return load(kept_entry(self.workspace, "cache", section, key), _usable)

    def put(self, section: str, key: str, result: object) -> None:
        build(kept_entry(self.workspace, "cache", section, key), partial(codec.save, result))


def _usable(entry: Path) -> Any:
    result = codec.load(entry)
    needed = result.workspace_entries() if isinstance(result, Result) else ()
    for path in needed:
        mark_used(path)
    return result if all(load(path, Path.exists) for path in needed) else None
