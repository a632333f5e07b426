"""The readers of migration counts: one row per move, or matrices with a row per period and grade."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl

from ...schemas.settings.calibrate import CalibrateSettings
from ...schemas.tables.ratings import MigrationCountsSchema
from ..credit.matrices import MatrixRows, matrix_rows
from ..credit.scales import WITHDRAWN, RatingScale, default_states
from ..errors import InputError
from ..io.cells import Cells
from ..io.faults import SHOWN, TableError, listing
from ..io.periods import PeriodUnit, parse_periods, period_label
from ..io.table import Table, parse_labels, read_table
from ..notes import Note
from ..numerics.arrays import Bools, Floats, Ints
from .grading import choose_scale, states_of
from .history import MigrationHistory, between

MOST_PERIODS = 5_000
_REPEATED = "Choose one matrix with --where COLUMN=VALUE, or add the rows up if they are parts of one."


def long_counts_from(cells: Cells, settings: CalibrateSettings, as_of: date | None) -> MigrationHistory:
    table = read_table(cells, MigrationCountsSchema)
    frame = table.frame if "period" in table.frame.columns else table.frame.with_columns(period=1)
    unit = table.unit or "index"
    wanted = pl.Series(_wanted(cells, frame["period"].to_numpy(), unit, settings.start, as_of))
    table = replace(table, frame=frame).filter(wanted)
    frame, cells = table.frame, table.cells
    _check_repeats(table)
    spellings = pl.concat([frame["from"], frame["to"]]).unique(maintain_order=True).to_list()
    scale = choose_scale(spellings, settings)
    moves = [frame["period"].to_numpy(), *(states_of(cells, table.headers[n], scale) for n in ("from", "to"))]
    return _tabulate(cells, scale, unit, np.stack(moves), frame["count"].to_numpy())


def _check_repeats(table: Table) -> None:
    """Rows of one move are its parts, unless they are copies or belong to different series."""
    frame, cells = table.frame, table.cells
    repeated = frame.select(~pl.struct("period", "from", "to").is_first_distinct()).to_series()
    if not repeated.any():
        return
    if not cells.assumes("distinct"):
        remedy = "or give --assume distinct to add them up."
        if header := table.parting_header("period", "from", "to"):
            example = f'--where "{header}={cells.frame[header].drop_nulls()[0]}"'
            problem = (
                f"an earlier row has the same period and move. Choose one {header!r}, as with {example},"
            )
            table.refuse("from", repeated, f"{problem} {remedy}")
        if frame.is_duplicated().all() and (frame["count"] > 1).any():
            table.refuse("from", repeated, f"every row has an exact copy. Remove the copies, {remedy}")
    cells.warn(
        "rows-added",
        f"Added {repeated.sum():,} row(s) to an earlier one of the same period and move, the first row "
        f"{cells.rows.filter(repeated)[0]}.",
    )


def matrices_from(cells: Cells, settings: CalibrateSettings, as_of: date | None) -> MigrationHistory:
    rows = matrix_rows(cells)
    cells, period, label = rows.cells, rows.period, rows.label
    unit: PeriodUnit = "index"
    periods = pl.repeat(1, cells.frame.height, eager=True)
    if period is not None:
        cells.refuse(period, cells.frame[period].is_null(), "the period is missing. Fill it in on every row.")
        periods, unit = parse_periods(cells, period)
    keys = pl.DataFrame({"period": periods, "grade": parse_labels(cells, label)})
    repeated = keys.select(~pl.struct(pl.all()).is_first_distinct()).to_series()
    cells.refuse(label, repeated, f"an earlier row has the same period and grade. {_REPEATED}")

    states = rows.states[::-1] if rows.states[0] in default_states(rows.states) else rows.states
    scale = choose_scale(states, settings, ordered=True)
    ends = [scale.state(state) for state in rows.states]
    if None in ends:
        strangers = [state for state, end in zip(rows.states, ends, strict=True) if end is None]
        raise InputError(
            f"{cells.source.path}: the columns {listing(strangers)} are in no grade. Add them to --grades."
        )
    origins = states_of(cells, label, scale)
    lacking = [grade for i, grade in enumerate(scale.grades) if i in ends and i not in origins]
    if lacking:
        raise InputError(
            f"{cells.source.path} has a column but no row for {listing(lacking)}. Add the rows, name it in "
            "--default-ratings, or, if it holds cohort sizes, give --columns obligors=NAME."
        )
    wanted = _wanted(cells, periods.to_numpy(), unit, settings.start, as_of)
    counts = rows.values
    if not rows.are_counts:
        performing = (origins >= 0) & (origins < len(scale.grades))
        counts = _times_cohorts(replace(rows, bad=rows.bad & wanted), wanted & performing, settings)
    moves = np.stack(np.broadcast_arrays(periods.to_numpy()[:, None], origins[:, None], np.array(ends)))
    return _tabulate(cells, scale, unit, moves[:, wanted].reshape(3, -1), counts[wanted].ravel())


def _wanted(cells: Cells, periods: Ints, unit: PeriodUnit, start: date | None, as_of: date | None) -> Bools:
    """The rows to use. The others must leave no trace, not even as missing periods or in a warning."""
    wanted = between(periods, unit, start, as_of)
    if not wanted.any():
        first, last = (period_label(int(period), unit) for period in (periods.min(), periods.max()))
        raise InputError(
            f"{cells.source.path} runs from {first} to {last}, and --start or --as-of leaves none of it. "
            "Widen them."
        )
    return wanted


def _times_cohorts(rows: MatrixRows, needed: Bools, settings: CalibrateSettings) -> Floats:
    cells = rows.cells
    if rows.sizes is None:
        raise InputError(
            f"{cells.source.path} has transition rates but not the numbers of obligors behind them, so it "
            "has no likelihood to fit. Give one matrix per period with a column of cohort sizes (--columns "
            "obligors=NAME), or use this one as it is with obligor capital --matrix."
        )
    wrong = ~((rows.sizes >= 0) & (rows.sizes % 1 == 0)) & needed
    cells.refuse(rows.label, pl.Series(wrong), "its cohort size is missing or is no count. Correct it.")
    if rows.bad.any() and settings.bad_rows == "refuse":
        remedy = "Correct it, or give --bad-rows drop or rescale."
        raise TableError(cells.source.path, rows.faults(remedy))
    verb = "Left out" if settings.bad_rows == "drop" else "Rescaled"
    cells.warnings.extend(Note("bad-rows", f"{verb} {fault}") for fault in rows.faults("")[:SHOWN])
    if rows.bad.sum() > SHOWN:
        cells.warn("bad-rows", f"{verb} {rows.bad.sum() - SHOWN:,} more such rows.")
    sizes = np.nan_to_num(rows.sizes) * ~(rows.bad & (settings.bad_rows == "drop"))
    shares = rows.values / rows.values.sum(axis=1, keepdims=True).clip(1e-9)
    counts: Floats = (sizes[:, None] * shares).round()
    return counts


def _tabulate(
    cells: Cells, scale: RatingScale, unit: PeriodUnit, moves: Ints, numbers: Floats
) -> MigrationHistory:
    """`moves` is (3, entries): the period, and the states at its start and its end."""
    (period, origin, end), default = moves, len(scale.grades)
    first, span = int(period.min()), int(np.ptp(period)) + 1
    if span > MOST_PERIODS or (unit == "day" and span > 1):
        raise InputError(
            f"{cells.source.path}: the periods must be years, quarters, months or consecutive numbers, and "
            f"span at most {MOST_PERIODS:,}. Write them like 2024, 2024Q1 or 2024-03."
        )
    performing = (origin >= 0) & (origin < default)
    kept = performing & (end != WITHDRAWN)
    counts = np.zeros((span, default, default + 1))
    np.add.at(counts, (period[kept] - first, origin[kept], end[kept]), numbers[kept])
    withdrawn, strays = numbers[performing & ~kept].sum(), numbers[~performing & (origin != end)].sum()
    facts = {
        "withdrawal(s) left their period's cohort, as censored.": withdrawn,
        "move(s) out of default or from no rating are left out.": strays,
    }
    cells.warnings.extend(
        Note("rows-left-out", f"{number:,.0f} {fact}") for fact, number in facts.items() if number
    )
    if empty := [period_label(first + int(t), unit) for t in np.flatnonzero(~counts.any(axis=(1, 2)))]:
        cells.warn(
            "missing-periods", f"There are no counts for {listing(empty)}. These periods count as missing."
        )
    if counts.any() and not counts.sum(axis=0).trace():
        raise InputError(
            f"{cells.source.path} has no obligor that keeps its grade, so the cohort sizes are unknown. "
            "Add the counts from each grade to itself."
        )
    return MigrationHistory(first + np.arange(span), unit, scale.grades, counts).occupied()
