"""Results by the hash of their inputs, settings and code.

Prefect's own result store would pickle the fitted models, so the entries are written here.
"""

import logging
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from ..lib.analysis import Result
from ..lib.io.aside import written_aside
from . import codec

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Cache:
    folder: Path
    most_bytes: int = 4 << 30

    def get(self, key: str) -> Result | None:
        entry = self.folder / key
        if not entry.is_dir():
            return None
        try:
            result: Result = codec.load(entry)
        except (OSError, EOFError, ValueError, TypeError, pl.exceptions.PolarsError) as error:
            _log.warning("Recomputing, because the cache entry %s is damaged: %s", entry, error)
            shutil.rmtree(entry, ignore_errors=True)
            return None
        with suppress(OSError):
            entry.touch()
        return result

    def put(self, key: str, result: Result) -> None:
        with written_aside(self.folder / key) as entry:
            codec.save(result, entry)

    def trim(self) -> None:
        """Drop the entries that were used longest ago until the rest fit."""
        with suppress(OSError):  # another run may be trimming too
            entries = sorted(self.folder.glob("[0-9a-f]*"), key=lambda e: e.stat().st_mtime, reverse=True)
            held = 0
            for entry in entries:
                if held > self.most_bytes:
                    shutil.rmtree(entry)
                else:
                    held += sum(file.stat().st_size for file in entry.rglob("*"))
