"""Stored results: where they live, and opening them. A folder is a result once it has its manifest."""

from __future__ import annotations

import ftplib
import json
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...schemas.manifest import FORMAT_VERSION, Manifest
from ...schemas.urls import concealed, is_url, scrubbed
from ..errors import InputError
from .digest import digest_of
from .faults import listing
from .remote import address, reach
from .seals import checked_store

if TYPE_CHECKING:
    import xarray as xr

MANIFEST, ARRAYS, REPORT = "manifest.json", "result.zarr", "report.html"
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
        store = checked_store(f"{self.location}/{ARRAYS}/{section}", self.manifest.checksums.get(section))
        dataset: xr.Dataset = xr.open_zarr(store, consolidated=False, chunks=None)
        return dataset


def folder_name(name: str) -> str:
    """A study's name as one harmless folder name. Names that had to change stay distinct."""
    safe = re.sub(r"[^\w.-]+", "-", name).strip(".-")[:60]
    return safe if safe == name else f"{safe or 'study'}-{digest_of(name)[:6]}"


def dated_folder(root: str, study: str, label: date | str | None) -> str:
    return f"{root.rstrip('/')}/{folder_name(study)}/{label or UNDATED}"


def open_result(run: str | Path, results: str | Path = "results") -> StoredResult:
    """Open a stored run, given its folder or URL, or the start of its run id under `results`."""
    location = re.sub(f"/({ARRAYS}|{MANIFEST}|{REPORT})$", "", address(run))
    if found := _load(location):
        return found
    if re.fullmatch("[0-9a-f]{4,32}", str(run)):
        dates = [dated for study in _under(address(results)) for dated in _under(study)]
        folders = [f for dated in dates for f in _under(dated) if f.rpartition("/")[2].startswith(str(run))]
        runs = [*filter(None, map(_load, folders))]
        if len(runs) > 1:
            raise InputError(f"{len(runs)} runs start with {run}. Give more of the run id.")
        if runs:
            return runs[0]
    raise InputError(
        f"{concealed(str(run))} is neither a folder with a {MANIFEST} nor the id of a run under {results}."
    )


def names_in(filesystem: Any, path: str) -> list[str]:
    """Nothing for a file or an absent folder. A glob would read a meaning into a folder's name."""
    try:
        listed = [entry.rstrip("/") for entry in filesystem.ls(path, detail=False)]
    except (FileNotFoundError, NotADirectoryError):
        return []
    except ftplib.error_perm as error:
        if not str(error).startswith(("550", "501")):  # its words for an absent folder
            raise
        return []
    return sorted(entry.rpartition("/")[2] for entry in listed if entry != path)


def _under(location: str) -> list[str]:
    try:
        return [f"{location}/{name}" for name in reach(location, names_in) if not name.startswith(".")]
    except PermissionError:  # someone else's folder among ours
        return []


def _load(location: str) -> StoredResult | None:
    def read(filesystem: Any, path: str) -> bytes | None:
        try:
            return bytes(filesystem.cat_file(f"{path}/{MANIFEST}"))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except Exception:  # FTP, for one, has an error of its own for an absent file
            if MANIFEST in names_in(filesystem, path):
                raise
            return None

    if (text := reach(location, read)) is None:
        return None
    try:
        content = json.loads(text)
        newer = content["format_version"] > FORMAT_VERSION
        manifest = None if newer else Manifest.model_validate(content)
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{location}/{MANIFEST} is damaged, or is not a manifest of a run.") from None
    if manifest is None:
        raise InputError(
            f"{location} has format version {content['format_version']}. Upgrade obligor to open it."
        )
    if is_url(manifest.study.get("results")):  # the first release stored it with its password
        manifest.study["results"] = scrubbed(manifest.study["results"])
    return StoredResult(location, manifest)


def stored_runs(root: str, study: str, as_of: date | str | None) -> list[StoredResult]:
    """A study's readable runs for one date, newest first."""
    runs = []
    for folder in _under(address(dated_folder(root, study, as_of))):
        with suppress(InputError, PermissionError):  # one damaged old run must not stop new ones
            runs.append(_load(folder))
    return sorted(filter(None, runs), key=lambda run: run.manifest.created, reverse=True)


def previous_run(root: str, study: str, as_of: date | None) -> StoredResult | None:
    """The run to compare with: the newest of the latest earlier date, or else of the same date."""
    names = [folder.rpartition("/")[2] for folder in _under(f"{root.rstrip('/')}/{folder_name(study)}")]
    labels = [name for name in names if re.fullmatch(r"\d{4}-\d\d-\d\d", name)]
    earlier = sorted((label for label in labels if as_of is None or label < str(as_of)), reverse=True)
    order: list[str | None] = [*earlier, str(as_of)] if as_of else [None, *earlier]
    for label in order:
        for run in stored_runs(root, study, label):
            if not run.manifest.failures:
                return run
    return None
