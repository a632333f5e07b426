"""One workbook of a run: its headline figures, then its exported tables."""

from collections.abc import Mapping
from pathlib import Path

import polars as pl

from ...schemas.manifest import Manifest
from ..formats import Amount
from ..io.export import write_workbook
from ..io.plain import metrics
from ..report.blocks import Lead, Section
from ..report.downloads import is_main

_MOST_ROWS = 10_000  # a longer table stays in its own file
_COLUMNS = {
    "section": pl.String,
    "figure": pl.String,
    "value": pl.Float64,
    "shown": pl.String,
    "note": pl.String,
}


def write_main_tables(
    manifest: Manifest,
    lead: Lead | None,
    sections: Mapping[str, Section],
    exports: Mapping[str, pl.DataFrame],
    path: Path,
) -> None:
    figures = metrics(manifest.summary)
    rows: list[tuple[object, ...]] = [
        ("Run", manifest.name, None, manifest.run_id, manifest.study.get("note"))
    ]
    if lead:
        rows.append(("Summary", lead.label, figures[lead.metric], lead.value, lead.note))
        rows += [("Summary", item.label, None, item.value, item.note) for item in lead.facts]
        rows += [
            (table.title, label, shown.value if isinstance(shown, Amount) else None, shown, ". ".join(rest))
            for table in lead.tables
            for label, shown, *rest in table.rows
        ]
    rows += [
        (section.title, item.label, figures.get(f"{name}.{item.metric}"), item.value, item.note)
        for name, section in sections.items()
        for item in section.headlines
    ]
    ranked = sorted(exports, key=lambda name: not is_main(name))
    short = {name: exports[name] for name in ranked if exports[name].height <= _MOST_ROWS}
    rows += [
        ("Too long for this workbook", f"{name}.csv", None, None, None)
        for name in exports
        if name not in short
    ]
    write_workbook({"Headlines": pl.DataFrame(rows, _COLUMNS, orient="row"), **short}, path)
