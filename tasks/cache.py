"""Results by the hash of their inputs, settings and code.

Prefect's own result store would pickle the fitted models, so the entries are written here.
"""

import logging
import shutil
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from ..lib.analysis import Result
from ..lib.io.atomic import atomic_folder
from ..lib.io.workspace import kept_entry, mark_used
from . import codec

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Cache:
    workspace: Path

    def get(self, section: str, key: str) -> Result | None:
        entry = kept_entry(self.workspace, "cache", section, key)
        if not entry.is_dir():
            return None
        try:
            result: Result = codec.load(entry)
        except (OSError, EOFError, ValueError, TypeError, pl.exceptions.PolarsError) as error:
            _log.warning("Recomputing, because the cache entry %s is damaged: %s", entry, error)
        else:
            needed = list(result.workspace_entries())
            if all(path.exists() for path in needed):
                for path in needed:
                    mark_used(path)
                return result
        shutil.rmtree(entry, ignore_errors=True)
        return None

    def put(self, section: str, key: str, result: Result) -> None:
        with atomic_folder(kept_entry(self.workspace, "cache", section, key)) as entry:
            codec.save(result, entry)
