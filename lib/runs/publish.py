"""Writes any set of results: `result.zarr`, the report, the exports and, last, the manifest."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path

import polars as pl
import zarr

from ...schemas.manifest import FORMAT_VERSION, Manifest
from ..analysis import Result, columns_read
from ..io.codec import storable
from ..io.export import write_table
from ..io.placing import staged
from ..io.plain import plain
from ..io.remote import address
from ..io.results import ARRAYS, MANIFEST, REPORT, StoredResult, folder_name
from ..io.seals import seals_of
from ..numerics.blas import one_blas_thread
from ..report.blocks import Lead, Section
from ..report.downloads import WORKBOOK, downloads_of
from ..report.page import render_report
from ..report.sections import section_of, sections_of
from .workbook import write_main_tables


@dataclass(frozen=True)
class Published:
    stored: StoredResult
    report: str  # the HTML, for MLflow
    lead: Lead | None


@one_blas_thread()
def publish(
    manifest: Manifest,
    results: Mapping[str, Result],
    location: str,
    previous: StoredResult | None = None,
    executor: Executor | None = None,
) -> Published:
    """Store `results` at a folder or fsspec URL. An earlier result there is replaced, other files stay.

    The report compares with the `previous` run, and explains the change if that is of an earlier date.
    """
    sections = sections_of(results)
    headlines = {
        f"{name}.{item.metric}": item.label
        for name, section in sections.items()
        for item in section.headlines
        if item.metric
    }
    warnings = tuple(dict.fromkeys(text for section in sections.values() for text in section.warnings))
    tables = tuple(table.summary() for table in columns_read(results.values()))
    manifest = manifest.model_copy(
        update={"headlines": headlines, "warnings": warnings, "columns_read": tables}
    )
    with staged(location) as folder:
        manifest = store_figures(manifest, results, folder)
        exports: dict[str, pl.DataFrame] = {}
        for name, result in results.items():
            exports |= _write_files(name, result, folder)
        if previous is not None:
            manifest, sections = _explained(manifest, sections, folder, previous, executor)
        before = previous.manifest if previous else None
        lead = _lead(results, manifest, before)
        write_main_tables(manifest, lead, sections, exports, folder / WORKBOOK)
        report = render_report(manifest, sections, before, lead, downloads_of(folder.iterdir()))
        (folder / REPORT).write_text(report, encoding="utf-8")
        files = tuple(sorted(file.name for file in folder.iterdir()))
        manifest = manifest.model_copy(update={"files": files})
        (folder / MANIFEST).write_text(manifest.model_dump_json(indent=2), encoding="utf-8")
    return Published(StoredResult(address(location), manifest), report, lead)


@one_blas_thread()
def store_figures(manifest: Manifest, results: Mapping[str, Result], folder: Path) -> Manifest:
    """Write the arrays alone, and return the manifest with the summaries and the arrays' checksums."""
    summary = {name: plain(result.summary()) for name, result in results.items()}
    _write_arrays(results, summary, folder / ARRAYS)
    return manifest.model_copy(update={"summary": summary, "checksums": seals_of(folder / ARRAYS)})


def _write_files(name: str, result: Result, folder: Path) -> dict[str, pl.DataFrame]:
    """Returns the tables, by the names of their files."""
    written = {}
    for stem, frame in result.exports().items():
        taken = (folder / f"{folder_name(stem)}.csv").exists()
        file = folder_name(f"{name}_{stem}" if taken else stem)
        written[file] = frame
        write_table(frame, folder / file)
    for suffix, content in result.attachments().items():
        (folder / folder_name(name + suffix)).write_bytes(content)
    return written


def _explained(
    manifest: Manifest,
    sections: dict[str, Section],
    folder: Path,
    previous: StoredResult,
    executor: Executor | None,
) -> tuple[Manifest, dict[str, Section]]:
    """The explanation is no part of the summary, since it depends on which other runs there are."""
    if "capital" not in sections:
        return manifest, sections
    from .explain import since_previous  # which loads the engine

    so_far = manifest.model_copy(update={"files": tuple(file.name for file in folder.iterdir())})
    found = since_previous(previous, StoredResult(str(folder), so_far), executor)
    if found is None:
        return manifest, sections
    if isinstance(found, str):
        return manifest, sections | {"explain": Section("Change since the previous date", blocks=[found])}
    _write_files("explain", found, folder)
    explained = manifest.model_copy(update={"explanation": plain(found.summary())})
    return explained, sections | {"explain": section_of(found)}


def _lead(results: Mapping[str, Result], manifest: Manifest, previous: Manifest | None) -> Lead | None:
    if "capital" not in results:
        return None
    from ..report.lead import lead_of  # which loads the engine

    return lead_of(results, manifest, previous)


def _write_arrays(results: Mapping[str, Result], summary: Mapping[str, object], path: Path) -> None:
    zarr.open_group(path, mode="w", attributes={"format_version": FORMAT_VERSION})
    for name, result in results.items():
        dataset = storable(result.to_dataset())
        dataset.attrs |= {"format_version": FORMAT_VERSION, "summary": summary[name]}
        # xarray turns a path into text, in which zarr would take :: for a chain of URLs.
        dataset.to_zarr(zarr.storage.LocalStore(path), group=name, mode="w", consolidated=False)
