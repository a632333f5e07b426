"""Finds out what kind of input a file is, and reads it as the analyses would."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any

from ..schemas.settings.base import Source
from ..schemas.settings.defaults import DefaultsSettings
from ..schemas.settings.sst import SstSettings
from ..schemas.settings.study import Study
from ..schemas.tables.base import TableSchema
from ..schemas.tables.defaults import DefaultCountsSchema, DefaultEventsSchema, PeriodSeriesSchema
from ..schemas.tables.forecasts import ForecastsSchema
from ..schemas.tables.outcomes import OutcomesSchema
from ..schemas.tables.pairs import PairsSchema
from ..schemas.tables.points import PointsSchema
from ..schemas.tables.portfolio import FxSchema, PortfolioSchema
from ..schemas.tables.ratings import MigrationCountsSchema, RatingActionsSchema
from ..schemas.tables.realised import RealisedSchema
from ..schemas.tables.recoveries import RecoveriesSchema
from .backtest.forecasts import forecasts_from
from .backtest.ratings.outcomes import outcomes_from
from .climate.cube import open_cube
from .climate.points_file import points_from
from .credit import default_counts as defaults
from .credit.book_file import book_in
from .credit.correlation import correlation_from
from .credit.covariates import covariates_from
from .credit.curves import curves_from
from .credit.fx import fx_from
from .credit.matrices import HEADER_HINTS, matrix_headers, transition_matrix_from
from .credit.scales import is_default
from .credit.sector_weights import is_weight
from .errors import InputError
from .io.cells import Cells, name_key, read_cells
from .io.columns import candidates, further_columns, is_numeric, lacking, refuse_missing_header
from .io.digest import file_digest
from .io.faults import listing
from .io.study_file import has_date_pattern, read_study
from .io.table import column_names, fits, read_table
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
    "portfolio": _Kind(PortfolioSchema, book_in),
    "forecasts": _table(ForecastsSchema, forecasts_from),
    "sst points": _Kind(PointsSchema, points_from),
    "pd-lgd pairs": _table(PairsSchema, pairs_from),
    "migration counts": _Kind(MigrationCountsSchema, migrations.migrations_from),
    "default counts": _Kind(DefaultCountsSchema, defaults.history_from),
    "rating actions": _Kind(RatingActionsSchema, migrations.migrations_from),
    "realised losses": _table(RealisedSchema),
    "default events": _table(DefaultEventsSchema),
    "covariates": _Kind(PeriodSeriesSchema, covariates_from),
    "rating outcomes": _table(OutcomesSchema, outcomes_from),
    "fx": _table(FxSchema, fx_from),
    "yearly matrices": _Kind(None, migrations.migrations_from),
    "transition matrix": _Kind(None, transition_matrix_from),
    "correlation matrix": _Kind(None, correlation_from),
    "curves": _Kind(None, curves_from),
}
_SQUARE_KINDS = {
    "correlation matrix": "its rows and its columns have the same names",
    "curves": "it has rates by rating and tenor",
}
# The `[inputs]` whose reading does not depend on any section's settings.
_INPUT_KINDS = {
    **{key: key for key in ("covariates", "portfolio", "curves", "forecasts", "recoveries", "fx")},
    "outcomes": "rating outcomes",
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
    if kind is None:
        kind, cells = _read_as_guessed(cells)
    else:
        TABLE_KINDS[kind].read(cells)
    schema = TABLE_KINDS[kind].schema
    if kind != "portfolio" and (schema is None or schema is PeriodSeriesSchema or not fits(cells, schema)):
        columns = {header: header for header in cells.frame.columns}
    else:
        assert schema is not None
        columns = {name: headers[0] for name, headers in candidates(cells, schema).items()}
        columns |= {name: header for header, name in further_columns(cells, schema).items()}
        if kind == "portfolio":
            columns |= {
                name_key(h): h for h in cells.frame.columns if is_weight(h) and h not in columns.values()
            }
        if others := [header for header in cells.frame.columns if header not in columns.values()]:
            cells.form["other columns"] = ", ".join(others)
    return Checked(kind, cells.frame.height, columns, tuple(dict.fromkeys(cells.warnings)), cells.form)


def _read_as_guessed(cells: Cells) -> tuple[str, Cells]:
    """The likeliest kind that can be read. Failing all, the error is that of the likeliest."""
    guesses, errors = _guesses(cells), []
    for kind, reason in guesses.items():
        try:
            TABLE_KINDS[kind].read(trial := cells.trial())
        except InputError as error:
            errors.append(error)
        else:
            trial.form["guessed because"] = reason
            return kind, trial
    (kind, reason), *others = guesses.items()
    tried = f" It is not readable as {' or '.join(name for name, _ in others)} either." if others else ""
    errors[0].add_note(f"The file was taken for {kind}, because {reason}.{tried} --kind names another kind.")
    raise errors[0]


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


def _guesses(cells: Cells) -> dict[str, str]:
    """The kinds that the file may be, the likeliest first, each with the reason.

    A kind that explains less of the file is not among them: a faulty book is no sound list of PDs and LGDs.
    """
    if migrations.layout(cells) == "matrices":
        reason = "its rows and its columns have the same names"
        if not any(map(is_default, cells.frame.columns)):
            return {"correlation matrix": f"{reason}, and none is default"}
        kinds = ["yearly matrices"] * bool(matrix_headers(cells)[0]) + ["transition matrix"]
        return dict.fromkeys(kinds, f"{reason}, with default among them")
    if _has_outcomes(cells):
        return {"rating outcomes": "it has ratings with the defaults that followed"}
    schemas = {
        name: kind.schema for name, kind in TABLE_KINDS.items() if kind.schema and name != "rating outcomes"
    }
    found = {name: [h[0] for h in candidates(cells, schema).values()] for name, schema in schemas.items()}
    missing = {name: lacking(cells, schema) for name, schema in schemas.items()}
    if "drawn" in candidates(cells, PortfolioSchema):
        missing["portfolio"] = [name for name in missing["portfolio"] if name != "ead"]
    # The kind that explains the most columns, even if it lacks one: its reader then names what is missing.
    score = {
        name: len(found[name]) + (-0.4 * len(missing[name]) if missing[name] else 0.5) for name in schemas
    }
    if (
        "rating" in candidates(cells, RatingActionsSchema)
        and len(missing["rating actions"]) < 2 < cells.frame.width
    ):
        # Its obligors may go by another name.
        score["rating actions"] = max(score["rating actions"], score["default events"] + 0.1)
    ranked = sorted((name for name in schemas if len(found[name]) >= 2), key=lambda name: -score[name])
    guesses = {
        name: f"it has {listing(found[name])}"
        + (f", and lacks only {', '.join(missing[name])}" * bool(missing[name]))
        for name in ranked
        if name == ranked[0]
        or (missing[ranked[0]] and not missing[name] and len(found[name]) > len(found[ranked[0]]))
    }
    figures = [h for h in cells.frame.columns if h not in found["covariates"] and is_numeric(cells.frame[h])]
    if ranked and not (missing[ranked[0]] and len(figures) > 2 * len(found[ranked[0]])):
        return guesses
    for kind, reason in _SQUARE_KINDS.items():
        with suppress(InputError):
            TABLE_KINDS[kind].read(cells.trial())
            return {kind: reason}
    if (
        found["covariates"]
        and figures
        and (defaults.layout(cells) == "wide" or 2 * len(figures) > cells.frame.width)
    ):
        return _series_guesses(cells, figures) | guesses
    if found["covariates"]:
        guesses.setdefault("default events", "it has dates, and no column of counts")
    if guesses:
        return guesses
    refuse_missing_header(cells)
    raise InputError(
        f"{cells.source.path} has the columns {listing(cells.frame.columns)}, which fit no kind of table. "
        f"Name them with --columns, or give --kind, one of {listing([*TABLE_KINDS], 20)}."
    )


def _has_outcomes(cells: Cells) -> bool:
    has, book = candidates(cells, OutcomesSchema), candidates(cells, PortfolioSchema)
    is_dated = cells.find(*column_names(DefaultCountsSchema)["period"]) is not None
    by_grade = {"obligors", "defaults"} <= has.keys() and ("pd" in has or not is_dated)
    return "rating" in has and not {"obligor", "ead"} <= book.keys() and ("default" in has or by_grade)


def _series_guesses(cells: Cells, figures: list[str]) -> dict[str, str]:
    """One column per series: they are counts of defaults if most can be."""
    reason = "it has a period and columns of"
    counts = [h for h in figures if not cells.frame[h].str.contains(r"^[-(]|%|[.,]\d*[1-9]\d*$").any()]
    if 2 * len(counts) > len(figures) and defaults.layout(cells) == "wide":
        return {"default counts": f"{reason} whole numbers"} | (
            {"covariates": f"{reason} figures"} if len(counts) < len(figures) else {}
        )
    cells.warn("not-counts", "The series are not counts, so the file cannot serve as a default history.")
    return {"covariates": f"{reason} figures that are not counts"}
