"""Finds out what kind of input a file is, and reads it as the analyses would."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from ..schemas.settings.base import Source
from ..schemas.settings.sst import SstSettings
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
from .climate.points import points_from
from .defaults import reading as defaults
from .defaults.covariates import covariates_from
from .errors import InputError
from .io.cells import Cells, read_cells
from .io.faults import listing
from .io.study_file import read_study
from .io.table import column_names, fits, match_headers, read_table
from .migration import reading as migrations
from .migration.counts import matrix_headers
from .migration.matrices import HEADER_HINTS, transition_matrix_from
from .migration.scales import is_default
from .portfolio.bonds import curves_from
from .portfolio.book import portfolio_from
from .portfolio.correlation import correlation_from
from .recovery.dependence.pairs import pairs_from
from .recovery.loans.archives import holds_loan_files
from .recovery.loans.tape import read_loans
from .recovery.workouts.table import workouts_from
from .report.blocks import Headline, Section, Table
from .runs.plan import plan_run

_GRID_SUFFIXES = (".nc", ".nc4", ".cdf", ".zarr", ".rdata", ".rda")


@dataclass(frozen=True)
class Checked:
    kind: str
    rows: int
    columns: dict[str, str]  # our name -> the file's
    warnings: tuple[str, ...]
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


def check_file(source: Source, kind: str | None = None, workspace: Path = Path(".obligor")) -> Checked:
    """Raises the `InputError` that an analysis would."""
    path = source.path
    if kind is None and path.suffix.lower() == ".toml":
        plan = plan_run(read_study(path))
        return Checked("study", len(plan.keys), {}, (), {"sections": ", ".join(plan.keys)})
    if kind is None and path.suffix.lower() in _GRID_SUFFIXES:
        cube = open_cube([path], SstSettings(), workspace)
        return Checked("sst grid", len(cube.dates), {}, cube.warnings, {"sea cells": str(len(cube.sea))})
    if kind is None and holds_loan_files(path):
        tape = read_loans(path, workspace=workspace)
        form = {f"vintage {vintage.label}": f"release {vintage.releases}" for vintage in tape.vintages}
        return Checked("loan files", sum(vintage.rows for vintage in tape.vintages), {}, tape.warnings, form)
    if kind is not None and kind not in TABLE_KINDS:
        raise InputError(f"{kind!r} is not a kind of table. The kinds are {listing([*TABLE_KINDS], 20)}.")
    schemas = [known.schema for known in TABLE_KINDS.values() if known.schema]
    hints = [name for schema in schemas for names in column_names(schema).values() for name in names]
    cells = read_cells(source, [*hints, *HEADER_HINTS])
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
    with suppress(InputError):
        curves_from(cells)
        return "curves"
    if found["covariates"]:
        return "default counts" if defaults.layout(cells) == "wide" else "default events"
    raise InputError(
        f"{cells.source.path} has the columns {listing(cells.frame.columns)}, which fit no kind of table. "
        f"Name them with --columns, or give --kind, one of {listing([*TABLE_KINDS], 20)}."
    )


def _columns_found(cells: Cells, schema: type[TableSchema]) -> int:
    return len({header for names in column_names(schema).values() if (header := cells.find(*names))})
