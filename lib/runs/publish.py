"""Writes any set of results: `result.zarr`, the report, the exports and, last, the manifest."""

import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import zarr

from ...schemas.manifest import FORMAT_VERSION, Manifest
from ..analysis import Result
from ..errors import InputError
from ..io.atomic import atomic_folder, scratch_folder, storage_errors
from ..io.codec import storable
from ..io.export import write_table
from ..io.plain import plain
from ..io.results import (
    ARRAYS,
    MANIFEST,
    REPORT,
    StoredResult,
    address,
    folder_name,
    is_local,
    locate,
    open_result,
)
from ..numerics.blas import one_blas_thread
from ..report.page import render_report
from ..report.sections import section_of


@dataclass(frozen=True)
class Published:
    stored: StoredResult
    report: str  # the HTML, for MLflow


@one_blas_thread()
def publish(
    manifest: Manifest, results: Mapping[str, Result], location: str, previous: Manifest | None = None
) -> Published:
    """Store `results` at a folder or fsspec URL. An earlier result there is replaced, other files stay."""
    sections = {name: section_of(result) for name, result in results.items()}
    headlines = {
        f"{name}.{item.metric}": item.label
        for name, section in sections.items()
        for item in section.headlines
        if item.metric
    }
    summary = {name: plain(result.summary()) for name, result in results.items()}
    warnings = tuple(dict.fromkeys(text for section in sections.values() for text in section.warnings))
    manifest = manifest.model_copy(update={"summary": summary, "headlines": headlines, "warnings": warnings})
    report = render_report(manifest, sections, previous)
    with _staged(location) as folder:
        _write_arrays(results, summary, folder / ARRAYS)
        (folder / REPORT).write_text(report, encoding="utf-8")
        for name, result in results.items():
            for stem, frame in result.exports().items():
                taken = (folder / f"{folder_name(stem)}.csv").exists()
                write_table(frame, folder / folder_name(f"{name}_{stem}" if taken else stem))
            for suffix, content in result.attachments().items():
                (folder / folder_name(name + suffix)).write_bytes(content)
        manifest = manifest.model_copy(update={"files": tuple(sorted(f.name for f in folder.iterdir()))})
        (folder / MANIFEST).write_text(manifest.model_dump_json(indent=2), encoding="utf-8")
    return Published(StoredResult(address(*locate(location)), manifest), report)


def _write_arrays(results: Mapping[str, Result], summary: Mapping[str, object], path: Path) -> None:
    zarr.open_group(path, mode="w", attributes={"format_version": FORMAT_VERSION})
    for name, result in results.items():
        dataset = storable(result.to_dataset())
        dataset.attrs |= {"format_version": FORMAT_VERSION, "summary": summary[name]}
        dataset.to_zarr(path, group=name, mode="w", consolidated=False)


@contextmanager
def _staged(location: str) -> Iterator[Path]:
    filesystem, path = locate(location)
    target = Path(path)
    if is_local(filesystem) and not target.exists():
        with atomic_folder(target) as folder:
            yield folder
        return
    # A folder in use or an object store cannot be swapped at once. The manifest goes first and
    # comes back last, so in between nothing passes for a result.
    parent = target if is_local(filesystem) else Path(tempfile.gettempdir())
    with scratch_folder(parent) as folder, storage_errors(location):
        yield folder
        names = sorted((file.name for file in folder.iterdir()), key=lambda name: name == MANIFEST)
        earlier: tuple[str, ...] = ()
        with suppress(InputError):
            earlier = (MANIFEST, *map(folder_name, open_result(location).manifest.files))
        for name in names:
            if name not in earlier and name not in (ARRAYS, REPORT) and filesystem.exists(f"{path}/{name}"):
                raise InputError(
                    f"{location}/{name} is not from an earlier run. Move it, or choose another folder."
                )
        for name in dict.fromkeys([*earlier, *names]):
            if filesystem.exists(f"{path}/{name}"):
                filesystem.rm(f"{path}/{name}", recursive=True)
        filesystem.makedirs(path, exist_ok=True)
        for name in names:
            if is_local(filesystem):
                shutil.move(folder / name, target / name)
            else:
                filesystem.put(str(folder / name), f"{path}/{name}", recursive=True)
