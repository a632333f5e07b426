"""Transition matrices, and the reader of tables with a row and a column per grade."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, Unpack

import numpy as np
import polars as pl

from ...schemas.settings.base import ReadOptions, Source
from ...schemas.tables.ratings import MigrationCountsSchema
from ..errors import InputError
from ..formats import percent
from ..io.cells import Cells, label_key, read_cells
from ..io.columns import refuse_missing_header
from ..io.faults import Fault, TableError, listing
from ..io.held import read_once
from ..io.keys import is_number, name_key, words
from ..io.matrix import parse_block
from ..io.periods import PER_YEAR
from ..io.settings import source_of
from ..io.table import column_names
from ..io.totals import TOTAL_WORD, is_bare_total, is_named_total
from ..io.units import time_unit
from ..notes import Notes
from ..numerics.arrays import Bools, Floats
from .scales import LETTERS, MOODYS_LETTERS, default_states, is_default, is_withdrawn, match_grade, notch

_SIZE_NAMES = ("obligors", "cohort", "cohort_size", "issuers", "count", "cnt", "n", "number", "size")
HEADER_HINTS = (*LETTERS, *MOODYS_LETTERS, "D", "default")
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
    refuse_missing_header(cells)
    alike = _grades_named_like_totals(cells, label)
    cells = _grade_rows(cells, {label} | names - {*cells.where_headers}, alike)
    cells.refuse(label, cells.frame[label].is_null(), "the row has no grade. Fill it in.")

    size = cells.find(*_SIZE_NAMES)
    states = [h for h in cells.frame.columns if h not in (*names, size)]
    margins = [header for header in states if is_named_total(header) and header not in alike]
    states = [header for header in states if header not in margins]
    if unsure := [h for h in margins if not is_bare_total(name_key(h)) and _is_part(cells, label, h)]:
        cells.warn(
            "total-left-out",
            f"Left out {listing(unsure)}, named like a total, though less than the rows' sums. If it is a "
            "kind of default, add it to the default column.",
        )
    if remarks := [h for h in states if _is_remark(cells.frame[h])]:
        cells.warn("unused-column", f"Left out {listing(remarks)}, which hold words and no figures.")
        states = [header for header in states if header not in remarks]
    if len(states) < 2 or cells.frame.is_empty():
        raise no_matrix
    values = np.nan_to_num(parse_block(cells, states))
    for header, column in zip(states, values.T, strict=True):
        cells.refuse(header, pl.Series(column < 0), "negative. Correct it.")
    sizes = parse_block(cells, [size], whole=True)[:, 0] if size else None
    if (at := _column_of_no_grade(cells, label, states, values)) is not None:
        other, column, values = states.pop(at), values[:, at], np.delete(values, at, axis=1)
        are_sizes = sizes is None and (column % 1 == 0).all() and not np.isin(column, (0, 1, 100)).all()
        size, sizes = (other, column) if are_sizes else (size, sizes)
        role = "the cohort sizes" if are_sizes else "the rows' totals"
        cells.warn("total-left-out", f"Took {other!r} as {role}, not as a grade.")
    if (totals := _rows_of_sums(cells, label, period, states, values)).any():
        cells.warn(
            "total-left-out", f"Left out {cells.frame[label].filter(totals)[0]!r}, the sum of the other rows."
        )
        cells, values = cells.filter(pl.Series(~totals)), values[~totals]
        sizes = None if sizes is None else sizes[~totals]

    keys = {"period": period, "from": label, "obligors": size, "horizon": cells.find("horizon")}
    cells.use({name: header for name, header in keys.items() if header} | {state: state for state in states})
    cells.form["unit"] = unit = _unit(values, sizes)
    values = values / 100 if unit == "percent" else values
    bad = np.zeros(len(values), dtype=bool) if unit == "counts" else _misses_one(values, sizes)
    if bad.any() and cells.assumes("withdrawn"):
        short = np.where(values.any(axis=1), 1 - values.sum(axis=1), 0).clip(0)
        states, values = [*states, "withdrawn"], np.column_stack([values, short])
        bad = _misses_one(values, sizes)
    if unit == "counts" and sizes is not None and (np.abs(values.sum(axis=1) - sizes) > 0).any():
        cells.warn(
            "counts-assumed",
            f"The figures are read as counts, though rows do not sum to their {size!r}. If they are "
            "percentages, write them with a percent sign.",
        )
    return MatrixRows(cells, period, label, tuple(states), values, unit == "counts", sizes, bad)


def _is_state(name: str, known: Collection[str]) -> bool:
    return (
        label_key(name) in map(label_key, known)
        or notch(name) is not None
        or is_default(name)
        or is_withdrawn(name)
    )


def _grades_named_like_totals(cells: Cells, label: str) -> list[str]:
    """Such as Total loss, which has a row and a column, as margins may, but is no sum."""
    rows = {label_key(name) for name in cells.frame[label].drop_nulls().unique()}
    named = (h for h in cells.frame.columns if is_named_total(h) and name_key(h) not in ("total", "sum"))
    return [header for header in named if label_key(header) in rows and _is_part(cells, label, header)]


def _is_part(cells: Cells, label: str, header: str) -> bool:
    """Whether a column holds figures, and in the plain grades' rows far less than their columns do."""
    names = cells.frame[label].drop_nulls().unique().to_list()
    grades = [h for h in cells.frame.columns if h != label and _is_state(h, names) and not is_named_total(h)]
    plain = cells.trial().filter(cells.frame[label].is_in([n for n in names if _is_state(n, grades)]))
    try:
        sums = np.nansum(parse_block(plain, [header, *grades]), axis=0)
    except InputError:  # a margin may hold anything, and the grades' faults are reported later
        return False
    return bool(plain.frame[header].count() and 2 * sums[0] < sums[1:].sum())


def _grade_rows(cells: Cells, keys: Collection[str], grades: Collection[str]) -> Cells:
    """Without the rows that are named as totals, and the captions, which have no figures and no column."""
    frame = cells.frame
    names = pl.selectors.by_name(keys).as_expr()
    is_grade = names.str.to_lowercase().is_in([grade.lower() for grade in grades])
    totals = frame.select(pl.any_horizontal(names.str.contains(TOTAL_WORD) & ~is_grade)).to_series()
    alone = frame.select(pl.sum_horizontal(pl.all().is_not_null()) == 1).to_series()
    texts = frame.select(pl.coalesce(pl.all())).to_series()
    captions = pl.Series(
        [
            not _is_state(text, frame.columns) if lone else False
            for text, lone in zip(texts, alone, strict=True)
        ],
        dtype=pl.Boolean,
    )
    captions &= texts.str.contains(r"\p{L}{3}")
    if captions.any():
        cells.warn("title-rows", f"Skipped the caption(s) {listing(texts.filter(captions).to_list(), 4)}.")
    for caption in texts.filter(captions):
        unit, parts = time_unit(caption), set(words(caption))
        if unit and parts.isdisjoint({"years": ("1", "one"), "months": ("12", "twelve")}.get(unit[0], ())):
            cells.warn(
                "horizon-assumed", f"The caption {caption!r} does not set the matrix's horizon. Check it."
            )
    return cells.filter(~totals.fill_null(False) & ~captions)


def _column_of_no_grade(cells: Cells, label: str, states: list[str], values: Floats) -> int | None:
    """A column that no row is named after, and that holds the rows' sums or their cohort sizes."""
    rows, sums = cells.frame[label].unique().to_list(), values.sum(axis=1)
    for at in (at for at, state in enumerate(states) if len(states) > 2 and not _is_state(state, rows)):
        own, rest = values[:, at], sums - values[:, at]
        are_rates = (values % 1 != 0).any() and any(
            np.allclose(rest[rest > 0], w, rtol=0.02) for w in (1, 100)
        )
        if np.allclose(own, rest, rtol=0.02) or (are_rates and (own % 1 == 0).all() and own.max() > 2):
            return at
    return None


def _rows_of_sums(cells: Cells, label: str, period: str | None, states: list[str], values: Floats) -> Bools:
    """The rows that no column is named after, and that add up the others of their period."""
    names = cells.frame[label]
    strangers = names.is_in([name for name in names.unique() if not _is_state(name, states)]).to_numpy()
    periods = cells.frame[period].fill_null("").to_numpy() if period else np.zeros(len(names))
    found = np.zeros(len(names), dtype=bool)
    for at in np.flatnonzero(strangers)[:5000]:
        others = values[~strangers & (periods == periods[at])]
        found[at] = len(others) > 1 and np.allclose(others.sum(axis=0), values[at], rtol=0.01)
    return found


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


@read_once
def read_transition_matrix(path: str | Path | Source, **options: Unpack[ReadOptions]) -> TransitionMatrix:
    """Read a one-year matrix of fractions, percentages or counts. The first column names the rows.

    One whose `horizon` column says quarter or month is compounded to a year.
    """
    return transition_matrix_from(read_cells(source_of(path, **options), HEADER_HINTS))


def transition_matrix_from(cells: Cells) -> TransitionMatrix:
    path, (_, label) = cells.source.path, matrix_headers(cells)
    if label is not None:
        _refuse_several(cells, label)
    rows = matrix_rows(cells)
    if rows.bad.any():
        remedy = "Correct the row."
        if (rows.values.sum(axis=1)[rows.bad] < 1).all() and not any(map(is_withdrawn, rows.states)):
            remedy = "Correct the row or, if the rest are withdrawn ratings, give --assume withdrawn."
        raise TableError(path, rows.faults(remedy))

    states = [state for state in rows.states if not is_withdrawn(state)]
    defaults = default_states(states)
    if not defaults and all(map(is_number, states)) and notch(rows.label) is not None:
        raise InputError(f"{path}: the header is missing. Add a first row that names the grades, and D.")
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


def _refuse_several(cells: Cells, label: str) -> None:
    names = cells.frame[label].str.to_lowercase()
    repeated = ~names.is_first_distinct() & names.is_not_null()
    if not repeated.any():
        return
    start = int(repeated.arg_true()[0])
    remedy = f"--rows 1-{cells.rows[start - 1]}"
    for column in cells.frame.drop(label):
        if (
            column.head(start).n_unique() == 1
            and None not in (column[0], column[start])
            and column[0] != column[start]
        ):
            remedy = f'--where "{column.name}={column[0]}"'
            break
    problem = f"an earlier row has this grade, so a second matrix starts here. Choose one, as with {remedy}."
    cells.refuse(label, repeated & (repeated.cum_sum() == 1), problem)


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
