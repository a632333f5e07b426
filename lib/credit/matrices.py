"""Transition matrices, and the reader of tables with a row and a column per grade."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, Unpack

import numpy as np
import polars as pl

from ...schemas.settings.base import ReadOptions, Source
from ...schemas.tables.ratings import MigrationCountsSchema
from ..errors import InputError
from ..formats import percent
from ..io.cells import Cells, name_key, read_cells
from ..io.faults import Fault, TableError, listing
from ..io.matrix import parse_block
from ..io.periods import PER_YEAR
from ..io.settings import source_of
from ..io.table import column_names
from ..notes import Notes
from ..numerics.arrays import Bools, Floats
from .scales import LETTERS, MOODYS_LETTERS, default_states, is_default, is_withdrawn, match_grade, notch

_SIZE_NAMES = ("obligors", "cohort", "cohort_size", "issuers", "count", "cnt", "n", "number", "size")
HEADER_HINTS = (*LETTERS, *MOODYS_LETTERS, "D", "default")
_TOTAL_NAMES = ("total", "sum")
_ROW_TOLERANCE = 0.003
_TOO_STILL = 0.96  # agencies' letter grades keep about 88% of their members over a year, 97% over a quarter


@dataclass(frozen=True)
class TransitionMatrix:
    """One period's probabilities from each performing grade, best first. The last column is default."""

    grades: tuple[str, ...]
    probabilities: Floats  # (grades, grades + 1), each row summing to 1
    counts: Floats | None = None  # the same shape, where the matrix came from counts
    warnings: Notes = ()

    @property
    def pd(self) -> Floats:
        return self.probabilities[:, -1]

    @property
    def square(self) -> Floats:
        """With the absorbing default row."""
        return np.vstack([self.probabilities, np.eye(len(self.grades) + 1)[-1]])

    def compounded(self, periods: int) -> "TransitionMatrix":
        """Over that many periods, each with this matrix."""
        power = np.linalg.matrix_power(self.square, periods)
        return TransitionMatrix(self.grades, row_shares(power[:-1]), warnings=self.warnings)


def row_shares(counts: Floats) -> Floats:
    """Counts of shape (grades, grades or more) as probabilities. A grade with no count keeps its members."""
    totals = counts.sum(axis=-1, keepdims=True)
    return np.where(totals > 0, counts / np.where(totals > 0, totals, 1), np.eye(*counts.shape))


@dataclass(frozen=True)
class MatrixRows:
    """The rows of one or more matrices as the file has them, in the order of `cells`."""

    cells: Cells
    period: str | None  # the header of the periods
    label: str  # the header of the grades that the rows start from
    states: tuple[str, ...]  # the headers of the columns
    values: Floats  # (rows, states): counts, or fractions
    are_counts: bool
    sizes: Floats | None  # cohort sizes
    bad: Bools  # rows of fractions that do not sum to 1

    def faults(self, remedy: str) -> list[Fault]:
        """One per bad row."""
        frame, headers = self.cells.frame, [header for header in (self.period, self.label) if header]
        faults = []
        for row in np.flatnonzero(self.bad).tolist():
            name = " ".join(frame[header][row] or "" for header in headers).strip()
            problem = f"{name} sums to {percent(self.values[row].sum())}, not 100%. {remedy}"
            faults.append(Fault(problem.strip(), self.cells.rows[row]))
        return faults


def matrix_headers(cells: Cells) -> tuple[str | None, str | None]:
    """The headers of the periods and of the grades that the rows start from."""
    period = cells.find(*column_names(MigrationCountsSchema)["period"])
    others = (header for header in cells.frame.columns if header not in (period, *cells.where_headers))
    return period, cells.find("from", "rating", "grade") or next(others, None)


def matrix_rows(cells: Cells) -> MatrixRows:
    """Parse the columns of states, and find out whether they hold counts, percentages or fractions."""
    no_matrix = InputError(
        f"{cells.source.path} is no transition matrix: it needs a row and a column per grade."
    )
    period, label = matrix_headers(cells)
    if label is None:
        raise no_matrix
    names = {label, *cells.where_headers, *filter(None, [period, cells.find("horizon")])}
    is_total = pl.any_horizontal(pl.selectors.by_name(names).str.to_lowercase().is_in(_TOTAL_NAMES))
    cells = cells.filter(~cells.frame.select(is_total).to_series().fill_null(False))
    cells.refuse(label, cells.frame[label].is_null(), "the row has no grade. Fill it in.")

    size = cells.find(*_SIZE_NAMES)
    states = [h for h in cells.frame.columns if h not in (*names, size) and name_key(h) not in _TOTAL_NAMES]
    if remarks := [h for h in states if _is_remark(cells.frame[h])]:
        cells.warn("unused-column", f"Left out {listing(remarks)}, which hold words and no figures.")
        states = [header for header in states if header not in remarks]
    if len(states) < 2 or cells.frame.is_empty():
        raise no_matrix
    values = np.nan_to_num(parse_block(cells, states))
    for header, column in zip(states, values.T, strict=True):
        cells.refuse(header, pl.Series(column < 0), "negative. Correct it.")
    sizes = parse_block(cells, [size], whole=True)[:, 0] if size else None

    cells.form["unit"] = unit = _unit(values, sizes)
    values = values / 100 if unit == "percent" else values
    bad = np.zeros(len(values), dtype=bool) if unit == "counts" else _misses_one(values, sizes)
    if unit == "counts" and sizes is not None and (np.abs(values.sum(axis=1) - sizes) > 0).any():
        cells.warn(
            "counts-assumed",
            f"The figures are read as counts, though rows do not sum to their {size!r}. If they are "
            "percentages, write them with a percent sign.",
        )
    return MatrixRows(cells, period, label, tuple(states), values, unit == "counts", sizes, bad)


def _unit(values: Floats, sizes: Floats | None) -> Literal["counts", "percent", "fractions"]:
    """Whole numbers are counts, unless most rows sum to 1 or to about 100 instead of to their cohort size."""
    sums = values.sum(axis=1)
    whole, filled = (values == values.round()).all(), sums[sums > 0]
    if not len(filled) or (whole and sizes is not None and (sums == np.nan_to_num(sizes)).all()):
        return "counts"
    usual = np.median(filled)
    if whole and usual != 1 and (np.abs(filled - 100) <= 3).mean() <= 0.7:
        return "counts"
    return "percent" if usual > 10 else "fractions"


def _misses_one(fractions: Floats, sizes: Floats | None) -> Bools:
    """The rows whose sum is off by more than rounding explains. One without obligors may be empty."""
    # Each printed figure may be off by half of its last digit.
    step = next((s for s in (1e-2, 1e-3) if np.allclose(fractions / s, (fractions / s).round())), 0.0)
    tolerance = np.maximum(_ROW_TOLERANCE, step / 2 * (fractions > 0).sum(axis=1))
    sums = fractions.sum(axis=1)
    occupied = sums > 0 if sizes is None else (sums > 0) | (sizes > 0)
    misses: Bools = occupied & (np.abs(sums - 1) > tolerance + 1e-12)
    return misses


def _is_remark(column: pl.Series) -> bool:
    wordy = column.str.contains(r"\p{L}{2}").any() and not column.str.contains(r"^[\d\W]*\d[\d\W]*$").any()
    return wordy and notch(column.name) is None and not is_default(column.name)


def read_transition_matrix(path: str | Path | Source, **options: Unpack[ReadOptions]) -> TransitionMatrix:
    """Read a one-year matrix of fractions, percentages or counts. The first column names the rows.

    One whose `horizon` column says quarter or month is compounded to a year.
    """
    return transition_matrix_from(read_cells(source_of(path, **options), HEADER_HINTS))


def transition_matrix_from(cells: Cells) -> TransitionMatrix:
    path, (_, label) = cells.source.path, matrix_headers(cells)
    if label is not None:
        repeated = ~cells.frame[label].str.to_lowercase().is_first_distinct()
        problem = "an earlier row has this grade. Choose one matrix with --where COLUMN=VALUE."
        cells.refuse(label, repeated, problem)
    rows = matrix_rows(cells)
    if rows.bad.any():
        raise TableError(path, rows.faults("Correct the row, or add the column that is missing."))

    states = [state for state in rows.states if not is_withdrawn(state)]
    defaults = default_states(states)
    if not defaults:
        raise InputError(
            f"{path} has no default column among {listing(states, 25)}. Name it D, and put it last."
        )
    grades = [state for state in states if state not in defaults]
    if all(notch(grade) is not None for grade in grades):
        grades.sort(key=lambda grade: notch(grade) or 0)
    elif states[0] in defaults:
        grades.reverse()
    columns = [rows.values[:, rows.states.index(grade)] for grade in grades]
    columns.append(rows.values[:, np.isin(rows.states, defaults)].sum(axis=1))
    values = _in_order(rows, np.column_stack(columns), grades)

    if len(states) < len(rows.states):
        cells.warn(
            "withdrawals-left-out", "Withdrawn ratings are left out, and each row is rescaled to sum to 1."
        )
    matrix = TransitionMatrix(tuple(grades), row_shares(values), values if rows.are_counts else None)
    return replace(_yearly(matrix, rows.cells), warnings=cells.notes())


def _yearly(matrix: TransitionMatrix, cells: Cells) -> TransitionMatrix:
    header = cells.find("horizon")
    if header is None:
        staying = float(np.median(np.diag(matrix.probabilities)))
        if len(matrix.grades) > 3 and staying > _TOO_STILL:  # in a few broad grades, moves are always rare
            cells.warn(
                "horizon-assumed",
                f"The matrix is taken as a year's, though a typical grade keeps {percent(staying, 1)} of its "
                "obligors. To settle it, add a column horizon that says year, quarter or month.",
            )
        return matrix
    units = cells.frame[header].str.to_lowercase().fill_null("")
    wrong = ~units.is_in(list(PER_YEAR)) | (units != units[0])
    cells.refuse(header, wrong, "the horizon is year, quarter or month. Write the same on every row.")
    if units[0] == "year":
        return matrix
    cells.warn("matrix-compounded", f"The matrix is one {units[0]}'s, so it is compounded to a year.")
    return matrix.compounded(PER_YEAR[units[0]])


def _in_order(rows: MatrixRows, values: Floats, grades: list[str]) -> Floats:
    """The performing rows, in the order of the columns."""
    cells, names = rows.cells, rows.cells.frame[rows.label]
    at = [match_grade(name, grades) for name in names]
    stranger = pl.Series([i is None and not is_withdrawn(name) for i, name in zip(at, names, strict=True)])
    cells.refuse(rows.label, stranger, f"no column has this grade. The columns are {listing(grades, 25)}.")
    twice = pl.Series([i is not None and i < len(grades) and at.count(i) > 1 for i in at])
    cells.refuse(rows.label, twice, "several rows belong to one column. Give each grade a row and a column.")
    missing = [grade for i, grade in enumerate(grades) if i not in at or not values[at.index(i)].any()]
    if missing:
        raise InputError(f"{cells.source.path} has no figures in a row for {listing(missing)}. Add them.")
    if any(i == len(grades) and row[:-1].any() for i, row in zip(at, values, strict=True)):
        cells.warn("default-absorbing", "Moves out of default are ignored: default is absorbing.")
    return values[[at.index(i) for i in range(len(grades))]]
