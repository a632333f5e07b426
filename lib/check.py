"""Finds out what kind of input a file is, and reads it as the analyses would."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from ..schemas.settings.base import Source
from ..schemas.settings.defaults import DefaultsSettings
from ..schemas.settings.sst import SstSettings
from ..schemas.settings.study import Study
from ..schemas.tables.base import TableSchema
from ..schemas.tables.defaults import DefaultCountsSchema, DefaultEventsSchema, PeriodSeriesSchema
from ..schemas.tables.forecasts import ForecastsSchema
from ..schemas.tables.pairs import PairsSchema
from ..schemas.tables.points import PointsSchema
from ..schemas.tables.portfolio import PortfolioSchema
from ..schemas.tables.ratings import MigrationCountsSchema, RatingActionsSchema
from ..schemas.tables.realised import RealisedSchema
from ..schemas.tables.recoveries import RecoveriesSchema
from .backtest.forecasts import forecasts_from
from .climate.cube import open_cube
from .climate.points_file import points_from
from .credit import default_counts as defaults
from .credit.book_file import portfolio_from
from .credit.correlation import correlation_from
from .credit.covariates import covariates_from
from .credit.curves import curves_from
from .credit.matrices import HEADER_HINTS, matrix_headers, transition_matrix_from
from .credit.scales import is_default
from .errors import InputError
from .io.cells import Cells, read_cells
from .io.digest import file_digest
from .io.faults import listing
from .io.matrix import parse_block
from .io.study_file import has_date_pattern, read_study
from .io.table import column_names, fits, match_headers, read_table
from .io.workspace import WORKSPACE
from .loans.archives import holds_loan_files
from .loans.tape import read_loans
from .migration import reading as migrations
from .notes import Note, Notes
from .recovery.dependence.pairs import pairs_from
from .recovery.workouts.table import workouts_from
from .registry import planned
from .report.blocks import Headline, Section, Table

_GRID_SUFFIXES = (".nc", ".nc4", ".cdf", ".zarr", ".rdata", ".rda")


@dataclass(frozen=True)
class Checked:
    kind: str
    rows: int
    columns: dict[str, str]  # our name -> the file's
    warnings: Notes
    form: dict[str, str] = field(default_factory=dict)

    def summary(self) -> dict[str, Any]:
        return asdict(self)

    def section(self) -> Section:
        facts = {"kind": self.kind, "rows": f"{self.rows:,}"}
        facts |= {key: value if len(value) > 1 else repr(value) for key, value in self.form.items()}
        columns = [Table("Columns", ("Read as", "In the file"), list(self.columns.items()))]
        return Section(
            "The file can be read",
            [Headline(key, value) for key, value in facts.items()],
            columns if self.columns else [],
            self.warnings,
        )


@dataclass(frozen=True)
class _Kind:
    schema: type[TableSchema] | None  # None where the headers are grades or sectors
    read: Callable[[Cells], object]


def _table(schema: type[TableSchema], build: Callable[[Any], object] = lambda table: table) -> _Kind:
    return _Kind(schema, lambda cells: build(read_table(cells, schema)))


# Where a file has the columns of several kinds, the earlier one wins.
TABLE_KINDS: Mapping[str, _Kind] = {
    "recoveries": _table(RecoveriesSchema, workouts_from),
    "portfolio": _table(PortfolioSchema, portfolio_from),
    "forecasts": _table(ForecastsSchema, forecasts_from),
    "sst points": _Kind(PointsSchema, points_from),
    "pd-lgd pairs": _table(PairsSchema, pairs_from),
    "migration counts": _Kind(MigrationCountsSchema, migrations.migrations_from),
    "default counts": _Kind(DefaultCountsSchema, defaults.history_from),
    "rating actions": _Kind(RatingActionsSchema, migrations.migrations_from),
    "realised losses": _table(RealisedSchema),
    "default events": _table(DefaultEventsSchema),
    "covariates": _Kind(PeriodSeriesSchema, covariates_from),
    "yearly matrices": _Kind(None, migrations.migrations_from),
    "transition matrix": _Kind(None, transition_matrix_from),
    "correlation matrix": _Kind(None, correlation_from),
    "curves": _Kind(None, curves_from),
}
# The `[inputs]` whose reading does not depend on any section's settings.
_INPUT_KINDS = {
    **{key: key for key in ("covariates", "portfolio", "curves", "forecasts", "recoveries")},
    "correlation": "correlation matrix",
    "matrix": "transition matrix",
    "realised": "realised losses",
    "pairs": "pd-lgd pairs",
    "points": "sst points",
}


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
    if kind is not None and kind not in TABLE_KINDS:
        raise InputError(f"{kind!r} is not a kind of table. The kinds are {listing([*TABLE_KINDS], 20)}.")
    cells = _open_any(source)
    kind = kind or _guess(cells)
    TABLE_KINDS[kind].read(cells)
    schema = TABLE_KINDS[kind].schema
    if schema is None or schema is PeriodSeriesSchema or not fits(cells, schema):
        columns = {header: header for header in cells.frame.columns}
    else:
        columns = match_headers(cells, schema)
        if others := [header for header in cells.frame.columns if header not in columns.values()]:
            cells.form["other columns"] = ", ".join(others)
    return Checked(kind, cells.frame.height, columns, tuple(dict.fromkeys(cells.warnings)), cells.form)


def _check_study(study: Study) -> Checked:
    """Reads each of its tables, and lists the faults of all. Loan files and grids need only be there."""
    sections = [analysis.name for analysis in planned(study)]
    every = study.calibrate.every if study.calibrate else None
    history = study.defaults or DefaultsSettings(every=every)
    readers: dict[str, Callable[[Cells], object]] = {
        "history": lambda cells: defaults.history_from(cells, history.every, history.gaps),
        "ratings": lambda cells: (
            defaults.history_from(cells, every)
            if migrations.layout(cells) == "defaults"
            else migrations.migrations_from(cells, study.calibrate)
        ),
        **{key: TABLE_KINDS[kind].read for key, kind in _INPUT_KINDS.items()},
    }
    form, warnings, faults = {"sections": ", ".join(sections)}, list[Note](), list[str]()
    rows = 0
    for key, given in study.inputs:
        for source in [given] if isinstance(given, Source) else given or ():
            try:
                if has_date_pattern(source.path):
                    warnings.append(
                        Note("not-read", f"{source.path.name} depends on the as-of date, and was not read.")
                    )
                elif key in readers:
                    readers[key](cells := _open_any(source))
                    form[key] = f"{source.path.name}, {cells.frame.height:,} rows"
                    rows += cells.frame.height
                    warnings += cells.notes()
                else:
                    file_digest(source.path)
            except InputError as error:
                faults.append(str(error))
    if faults:
        raise InputError("\n".join(faults))
    return Checked("study", rows, {}, tuple(warnings), form)


def _open_any(source: Source) -> Cells:
    schemas = [known.schema for known in TABLE_KINDS.values() if known.schema]
    hints = [name for schema in schemas for names in column_names(schema).values() for name in names]
    return read_cells(source, [*hints, *HEADER_HINTS])


def _guess(cells: Cells) -> str:
    if migrations.layout(cells) == "matrices":
        if not any(map(is_default, cells.frame.columns)):
            return "correlation matrix"
        return "yearly matrices" if matrix_headers(cells)[0] else "transition matrix"
    schemas = {name: kind.schema for name, kind in TABLE_KINDS.items() if kind.schema}
    found = {name: _columns_found(cells, schema) for name, schema in schemas.items()}
    # The kind that explains the most columns, even if it lacks one: its reader then names what is missing.
    best = max(schemas, key=lambda name: found[name] + 0.5 * fits(cells, schemas[name]))
    if best == "default events" and cells.find("rating") and cells.frame.width > 2:
        return "rating actions"  # whose obligors go by another name
    if found[best] >= 2:
        return best
    for kind in ("correlation matrix", "curves"):
        with suppress(InputError):
            TABLE_KINDS[kind].read(_trial(cells))
            return kind
    if found["covariates"]:
        return _series_kind(cells) if defaults.layout(cells) == "wide" else "default events"
    raise InputError(
        f"{cells.source.path} has the columns {listing(cells.frame.columns)}, which fit no kind of table. "
        f"Name them with --columns, or give --kind, one of {listing([*TABLE_KINDS], 20)}."
    )


def _trial(cells: Cells) -> Cells:
    """A copy on which a reader may be tried without leaving its notes behind."""
    return replace(cells, form=dict(cells.form), warnings=[])


def _series_kind(cells: Cells) -> str:
    """One column per series: they are counts of defaults if they can be."""
    trial = _trial(cells)
    values = parse_block(trial, defaults.series_headers(read_table(trial, PeriodSeriesSchema)), whole=True)
    if ((values < 0) | (values % 1 > 0)).any():
        cells.warn("not-counts", "The series are not counts, so the file cannot serve as a default history.")
        return "covariates"
    return "default counts"


def _columns_found(cells: Cells, schema: type[TableSchema]) -> int:
    return len({header for names in column_names(schema).values() if (header := cells.find(*names))})
