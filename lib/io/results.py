"""Stored results: where they live, and opening them. A folder is a result once it has its manifest."""

from __future__ import annotations

import errno
import json
import os
import re
import shutil
from dataclasses import dataclass
from datetime import date
from glob import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from ...schemas.manifest import FORMAT_VERSION, Manifest
from ..errors import InputError
from .atomic import scratch_folder, storage_errors
from .digest import digest_of
from .faults import listing

if TYPE_CHECKING:
    import xarray as xr

MANIFEST, ARRAYS, REPORT = "manifest.json", "result.zarr", "report.html"
_LEAST_FREE_BYTES = 10_000_000  # what even a small run needs, with its databases
UNDATED = "latest"  # in place of the as-of date, for a run on all the data


@dataclass(frozen=True)
class StoredResult:
    """A finished run. `result["capital"]` is the xarray dataset of that section."""

    location: str
    manifest: Manifest

    @property
    def summary(self) -> dict[str, dict[str, Any]]:
        """The figures of `--json`, by section."""
        return self.manifest.summary

    def __getitem__(self, section: str) -> xr.Dataset:
        import xarray as xr

        if section not in self.summary:
            raise InputError(f"{self.location} has no {section} result. It has {listing([*self.summary])}.")
        dataset: xr.Dataset = xr.open_zarr(
            f"{self.location}/{ARRAYS}", group=section, consolidated=False, chunks=None
        )
        return dataset


def locate(location: str | Path) -> tuple[Any, str]:
    """The fsspec filesystem of a folder or URL, and the path on it."""
    try:
        filesystem, path = fsspec.core.url_to_fs(str(location))
    except (ImportError, ValueError) as error:
        raise InputError(f"Results cannot be kept at {location}: {error}") from None
    return filesystem, path.rstrip("/")


def is_local(filesystem: Any) -> bool:
    return isinstance(filesystem, LocalFileSystem)


def address(filesystem: Any, path: str) -> str:
    return path if is_local(filesystem) else str(filesystem.unstrip_protocol(path))


def check_writable(location: str) -> None:
    """Fail before the work rather than after it."""
    filesystem, path = locate(location)
    if is_local(filesystem):
        with scratch_folder(Path(path)) as folder, storage_errors(path):
            if shutil.disk_usage(folder).free < _LEAST_FREE_BYTES:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def folder_name(name: str) -> str:
    """A study's name as one harmless folder name. Names that had to change stay distinct."""
    safe = re.sub(r"[^\w.-]+", "-", name).strip(".-")[:60]
    return safe if safe == name else f"{safe or 'study'}-{digest_of(name)[:6]}"


def dated_folder(root: str, study: str, label: date | str | None) -> str:
    return f"{root.rstrip('/')}/{folder_name(study)}/{label or UNDATED}"


def open_result(run: str | Path, results: str | Path = "results") -> StoredResult:
    """Open a stored run, given its folder or URL, or the start of its run id under `results`."""
    filesystem, path = locate(run)
    path = re.sub(f"/({ARRAYS}|{MANIFEST}|{REPORT})$", "", path)
    if filesystem.exists(f"{path}/{MANIFEST}"):
        return _load(filesystem, path)
    if re.fullmatch("[0-9a-f]{4,32}", str(run)):
        filesystem, root = locate(results)
        found = filesystem.glob(f"{escape(root)}/*/*/{run}*/{MANIFEST}")
        if len(found) > 1:
            raise InputError(f"{len(found)} runs start with {run}. Give more of the run id.")
        if found:
            return _load(filesystem, found[0].rpartition("/")[0])
    raise InputError(f"{run} is neither a folder with a {MANIFEST} nor the id of a run under {results}.")


def _load(filesystem: Any, path: str) -> StoredResult:
    location = address(filesystem, path)
    try:
        content = json.loads(filesystem.cat_file(f"{path}/{MANIFEST}"))
        newer = content["format_version"] > FORMAT_VERSION
        manifest = None if newer else Manifest.model_validate(content)
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{location}/{MANIFEST} is damaged, or is not a manifest of a run.") from None
    if manifest is None:
        raise InputError(
            f"{location} has format version {content['format_version']}. Upgrade obligor to open it."
        )
    return StoredResult(location, manifest)


def stored_runs(root: str, study: str, as_of: date | str | None) -> list[StoredResult]:
    """A study's readable runs for one date, newest first."""
    filesystem, path = locate(dated_folder(root, study, as_of))
    filesystem.invalidate_cache()
    runs = []
    for manifest in filesystem.glob(f"{escape(path)}/*/{MANIFEST}"):
        folder = manifest.rpartition("/")[0]
        if not folder.rpartition("/")[2].startswith("."):
            try:
                runs.append(_load(filesystem, folder))
            except InputError:
                continue  # one damaged old run must not stop new ones
    return sorted(runs, key=lambda run: run.manifest.created, reverse=True)


def previous_run(root: str, study: str, as_of: date | None) -> StoredResult | None:
    """The run to compare with: the newest of the latest earlier date, or else of the same date."""
    filesystem, path = locate(f"{root}/{folder_name(study)}")
    labels = [name.rpartition("/")[2] for name in filesystem.glob(f"{escape(path)}/????-??-??")]
    earlier = sorted((label for label in labels if as_of is None or label < str(as_of)), reverse=True)
    for label in [*earlier, as_of] if as_of else [None, *earlier]:
        for run in stored_runs(root, study, label):
            if not run.manifest.failures:
                return run
    return None
