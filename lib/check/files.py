"""Reads a file, or all the files of a study, as the analyses would."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from ...schemas.settings.base import Settings, Source
from ...schemas.settings.defaults import DefaultsSettings
from ...schemas.settings.sst import SstSettings
from ...schemas.settings.study import Study
from ...schemas.tables.defaults import PeriodSeriesSchema
from ..climate.cube import open_cube
from ..credit.default_counts import history_from
from ..errors import InputError
from ..io.cells import Cells
from ..io.columns_read import ColumnsRead, each_once, recording
from ..io.digest import file_digest
from ..io.faults import listing
from ..io.study_file import has_date_pattern, read_study
from ..io.table import fits
from ..io.workspace import WORKSPACE
from ..loans.archives import holds_loan_files
from ..loans.tape import read_loans
from ..migration import reading as migrations
from ..notes import Note, Notes
from ..registry import planned
from ..report.blocks import Headline, Section, Table
from ..stress.history import read_history
from .guessing import read_as_guessed
from .kinds import KIND_OF_KEY, KINDS, open_any

_GRID_SUFFIXES = (".nc", ".nc4", ".cdf", ".zarr", ".rdata", ".rda")


@dataclass(frozen=True)
class Checked:
    kind: str
    rows: int
    columns: dict[str, str]  # our name -> the file's; a series or a grade has its own
    warnings: Notes
    form: dict[str, str] = field(default_factory=dict)
    columns_read: tuple[ColumnsRead, ...] = ()

    def summary(self) -> dict[str, Any]:
        return vars(self) | {"columns_read": [table.summary() for table in self.columns_read]}

    def section(self) -> Section:
        facts = {"kind": self.kind, "rows": f"{self.rows:,}"}
        facts |= {key: value if len(value) > 1 else repr(value) for key, value in self.form.items()}
        headlines = [Headline(key, value) for key, value in facts.items()]
        if self.kind == "study":
            return Section("The file can be read", headlines, [*map(str, self.columns_read)], self.warnings)
        tables = [Table("Columns", ("Read as", "In the file"), [*t.used.items()]) for t in self.columns_read]
        return Section("The file can be read", headlines, [*tables], self.warnings)


def check_file(source: Source, kind: str | None = None) -> Checked:
    """Raises the `InputError` that an analysis would."""
    path = source.path
    if kind is None and path.suffix.lower() == ".toml":
        return _check_study(read_study(path))
    if kind is None and path.suffix.lower() in _GRID_SUFFIXES:
        cube = open_cube([path], SstSettings(), WORKSPACE)
        return Checked("sst grid", len(cube.dates), {}, cube.warnings, {"sea cells": str(len(cube.sea))})
    if kind is None and holds_loan_files(path):
        tape = read_loans(path)
        form = {f"vintage {vintage.label}": f"release {vintage.releases}" for vintage in tape.vintages}
        return Checked("loan files", sum(vintage.rows for vintage in tape.vintages), {}, tape.warnings, form)
    kind = kind and KIND_OF_KEY.get(kind.replace("-", "_"), kind)
    if kind is not None and kind not in KINDS:
        raise InputError(f"{kind!r} is not a kind of table. The kinds are {listing([*KINDS], 30)}.")
    cells = open_any(source)
    if kind is None:
        kind, cells = read_as_guessed(cells)
    else:
        KINDS[kind].read(cells)
    schema, columns = KINDS[kind].schema, cells.read.used
    if kind != "portfolio" and (schema is None or schema is PeriodSeriesSchema or not fits(cells, schema)):
        columns = {header: header for header in cells.frame.columns}
    if others := [header for header in cells.read.other if header in cells.frame.columns]:
        cells.form["other columns"] = ", ".join(others)
    warnings = tuple(dict.fromkeys(cells.warnings))
    return Checked(kind, cells.frame.height, columns, warnings, cells.form, (cells.read,))


def _check_study(study: Study) -> Checked:
    """Reads each of its tables, and lists the faults of all. Loan files and grids need only be there."""
    form = {"sections": ", ".join(analysis.name for analysis in planned(study))}
    rows, warnings, faults = 0, list[Note](), list[str]()
    with recording() as tables:
        for key, source in _sources(study):
            try:
                if has_date_pattern(source.path):
                    text = f"{source.path.name} depends on the as-of date, and was not read."
                    warnings.append(Note("not-read", text))
                elif key in (*KIND_OF_KEY, "history", "ratings"):
                    warnings += _read_for(study, key, cells := open_any(source))
                    size = f"{source.path.name}, {cells.frame.height:,} rows"
                    form[key] = f"{form[key]}; {size}" if size not in form.get(key, size) else size
                    rows += cells.frame.height
                else:
                    file_digest(source.path)
            except InputError as error:
                faults.append(str(error))
    if faults:
        raise InputError("\n".join(dict.fromkeys(faults)))
    return Checked("study", rows, {}, tuple(dict.fromkeys(warnings)), form, each_once(tables))


def _sources(given: object, key: str = "") -> Iterator[tuple[str, Source]]:
    """Each file that the settings name, with its key."""
    if isinstance(given, Source):
        yield key, given
    elif isinstance(given, Settings):
        for name, value in given:
            yield from _sources(value, name)
    elif isinstance(given, tuple | list):
        for value in given:
            yield from _sources(value, key)


def _read_for(study: Study, key: str, cells: Cells) -> Notes:
    """How a history is read depends on the sections that use it."""
    every = study.calibrate.every if study.calibrate else None
    if key in KIND_OF_KEY:
        KINDS[KIND_OF_KEY[key]].read(cells)
    elif study.stress and not (study.calibrate if key == "ratings" else study.defaults or study.calibrate):
        return read_history(cells.source, study.stress).warnings
    elif key == "history":
        settings = study.defaults or DefaultsSettings(every=every)
        history_from(cells, settings.every, settings.gaps)
    elif migrations.layout(cells) == "defaults":
        history_from(cells, every)
    else:
        migrations.migrations_from(cells, study.calibrate)
    return cells.notes()
