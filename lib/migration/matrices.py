"""Transition matrices, and the reader of tables with a row and a column per grade."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

import numpy as np
import polars as pl

from ...schemas.settings.base import ReadOptions, Source
from ..errors import InputError
from ..io.cells import Cells, name_key, read_cells
from ..io.faults import Fault, TableError, listing
from ..io.matrix import parse_block
from ..numerics.arrays import Bools, Floats
from .scales import LETTERS, MOODYS_LETTERS, is_default, is_withdrawn, match_grade, match_ratings, notch

SIZE_NAMES = ("obligors", "cohort", "cohort_size", "issuers", "count", "cnt", "n", "number", "size")
HEADER_HINTS = (*LETTERS, *MOODYS_LETTERS, "D", "default")
_TOTAL_NAMES = ("total", "sum")
_ROW_TOLERANCE = 0.003


@dataclass(frozen=True)
class TransitionMatrix:
    """One period's probabilities from each performing grade, best first. The last column is default."""

    grades: tuple[str, ...]
    probabilities: Floats  # (grades, grades + 1), each row summing to 1
    counts: Floats | None = None  # the same shape, where the matrix came from counts
    warnings: tuple[str, ...] = ()

    @property
    def pd(self) -> Floats:
        return self.probabilities[:, -1]

    @property
    def square(self) -> Floats:
        """With the absorbing default row."""
        return np.vstack([self.probabilities, np.eye(len(self.grades) + 1)[-1]])

    def cumulative_pd(self, periods: int) -> Floats:
        """(periods, grades): the chance of default within 1, 2, ... periods."""
        cumulative = np.zeros((periods + 1, len(self.grades)))
        for period in range(periods):
            cumulative[period + 1] = self.pd + self.probabilities[:, :-1] @ cumulative[period]
        return cumulative[1:]

    def positions(self, ratings: pl.Series) -> pl.Series:
        """Each rating's row; `len(grades)` for a default symbol; null where there is none."""
        return match_ratings(ratings, self.grades)


def row_shares(counts: Floats) -> Floats:
    """Counts of shape (grades, grades or more) as probabilities. A grade with no count keeps its members."""
    totals = counts.sum(axis=-1, keepdims=True)
    return np.where(totals > 0, counts / np.where(totals > 0, totals, 1), np.eye(*counts.shape))


@dataclass(frozen=True)
class MatrixRows:
    """The rows of one or more matrices as the file has them, in the order of `cells`."""

    cells: Cells
    label: str  # the header of the grades that the rows start from
    states: tuple[str, ...]  # the headers of the columns
    values: Floats  # (rows, states): counts, or fractions
    are_counts: bool
    sizes: Floats | None  # cohort sizes
    bad: Bools  # rows of fractions that do not sum to 1

    def faults(self, remedy: str, beside: str | None = None) -> list[Fault]:
        """One per bad row. `beside` is a further column that names it, such as its year."""
        frame, headers = self.cells.frame, [header for header in (beside, self.label) if header]
        return [
            Fault(
                f"{' '.join(frame[h][int(i)] for h in headers)} sums to {100 * self.values[i].sum():.2f}%, "
                f"not 100%. {remedy}".strip(),
                self.cells.rows[int(i)],
            )
            for i in np.flatnonzero(self.bad)
        ]


def matrix_rows(cells: Cells, label: str, skip: Sequence[str] = ()) -> MatrixRows:
    """Parse every column but `label`, `skip`, totals and cohort sizes, and find out their unit."""
    names = pl.any_horizontal(
        pl.selectors.by_name({label, *skip}).str.to_lowercase().is_in(_TOTAL_NAMES).fill_null(False)
    )
    cells = cells.filter(~cells.frame.select(names).to_series())
    cells.refuse(label, cells.frame[label].is_null(), "the row has no grade. Fill it in.")
    size = cells.find(*SIZE_NAMES)
    others = (label, size, *skip)
    states = [h for h in cells.frame.columns if h not in others and name_key(h) not in _TOTAL_NAMES]
    if remarks := [h for h in states if _is_remark(cells.frame[h])]:
        cells.warnings.append(f"Left out {listing(remarks)}, which hold words and no figures.")
        states = [header for header in states if header not in remarks]
    if len(states) < 2 or cells.frame.is_empty():
        raise InputError(
            f"{cells.source.path} is no transition matrix: it needs a row and a column per grade."
        )
    values = np.nan_to_num(parse_block(cells, states))
    for header, column in zip(states, values.T, strict=True):
        cells.refuse(header, pl.Series(column < 0), "negative. Correct it.")
    sums = values.sum(axis=1)
    usual = float(np.median(sums[sums > 0])) if sums.any() else 0.0
    whole = bool((values == values.round()).all())
    near_100 = np.abs(sums[sums > 0] - 100) <= 3
    are_counts = whole and usual != 1 and not (near_100.size and near_100.mean() > 0.7)
    bad = np.zeros(len(values), dtype=bool)
    if not are_counts:
        values = values / 100 if usual > 10 else values
        # Each printed figure may be off by half of its last digit.
        step = next((s for s in (1e-2, 1e-3) if np.allclose(values / s, (values / s).round())), 0.0)
        tolerance = np.maximum(_ROW_TOLERANCE, step / 2 * (values > 0).sum(axis=1))
        bad = (np.abs(values.sum(axis=1) - 1) > tolerance + 1e-12) & (sums > 0)
    cells.form["unit"] = "counts" if are_counts else "percent" if usual > 10 else "fractions"
    sizes = parse_block(cells, [size], whole=True)[:, 0] if size else None
    return MatrixRows(cells, label, tuple(states), values, are_counts, sizes, bad)


def _is_remark(column: pl.Series) -> bool:
    wordy = column.str.contains(r"\p{L}{2}").any() and not column.str.contains(r"^[\d\W]*\d[\d\W]*$").any()
    return wordy and notch(column.name) is None and not is_default(column.name)


def read_transition_matrix(path: str | Path | Source, **options: Unpack[ReadOptions]) -> TransitionMatrix:
    """Read a matrix of fractions, percentages or counts. The first column names the rows."""
    return transition_matrix_from(read_cells(Source.of(path, **options), HEADER_HINTS))


def transition_matrix_from(cells: Cells) -> TransitionMatrix:
    path = cells.source.path
    chosen = [cells.header(given, "--where") for given in cells.source.where]
    label = cells.find("from", "rating", "grade") or next(h for h in cells.frame.columns if h not in chosen)
    names = cells.frame[label]
    repeated = ~names.str.to_lowercase().is_first_distinct()
    cells.refuse(
        label, repeated, "an earlier row has this grade. Choose one matrix with --where COLUMN=VALUE."
    )
    rows = matrix_rows(cells, label, [*chosen, *filter(None, [cells.find("period", "year")])])
    if rows.bad.any():
        raise TableError(path, rows.faults("Correct the row, or add the column that is missing."))

    states = [state for state in rows.states if not is_withdrawn(state)]
    defaults = [state for state in states if is_default(state)]
    if states and defaults and states[0] not in defaults and states[-1] not in defaults:
        defaults = []  # D is a grade in the middle of an in-house scale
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
        cells.warnings.append("Withdrawn ratings are left out, and each row is rescaled to sum to 1.")
    notes = cells.notes()
    return TransitionMatrix(tuple(grades), row_shares(values), values if rows.are_counts else None, notes)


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
        cells.warnings.append("Moves out of default are ignored: default is absorbing.")
    return values[[at.index(i) for i in range(len(grades))]]
