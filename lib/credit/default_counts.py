"""The three layouts of a default history: long counts, wide counts and dated events."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Literal, Unpack

import numpy as np
import polars as pl

from ...schemas.settings.base import Frequency, ReadOptions, Source
from ...schemas.settings.defaults import DefaultsSettings
from ...schemas.tables.defaults import DefaultCountsSchema, DefaultEventsSchema, PeriodSeriesSchema
from ..errors import InputError
from ..io.cells import Cells, is_unnamed, label_key
from ..io.columns import is_numeric
from ..io.faults import listing
from ..io.held import read_once
from ..io.keys import NUMBER
from ..io.periods import PER_YEAR, PeriodUnit, period_end, period_label, period_of
from ..io.settings import source_of, validated
from ..io.table import Table, column_names, fits, open_cells, read_table
from ..io.totals import column_sums, is_bare_total, is_named_total
from ..numerics.arrays import Floats, Ints
from ..numerics.sums import whole_sum
from .history import DefaultHistory, Gaps
from .wide_counts import wide_counts

MOST_PERIODS, MOST_SEGMENTS, MOST_DEFAULTS = 5_000, 200, 10_000_000
_ONE_SEGMENT = "all"
_PLAIN_TOTAL = re.compile(r"(grand )?totals?|sum|all")  # unlike Ensemble or Summa, never a name
_NEAR = 1.25  # times the listed segments: the most that a total of them and of others is taken to be
_SURE, _LIKELY = 1e-4, 1e-2  # chances of an accident below which a sum is left out, and is warned of


@read_once
def read_default_counts(
    path: str | Path | Source,
    every: Frequency | None = None,
    gaps: Gaps = "missing",
    **options: Unpack[ReadOptions],
) -> DefaultHistory:
    """Read default counts, long or wide, or dated default events, which are counted per `every`.

    `gaps` says what a period and segment without a count stand for.
    """

    validated(DefaultsSettings, {"every": every, "gaps": gaps})
    return history_from(open_history(source_of(path, **options)), every, gaps)


def open_history(source: Source) -> Cells:
    return open_cells(source, DefaultCountsSchema, DefaultEventsSchema)


def layout(cells: Cells) -> Literal["long", "wide", "events"]:
    names = column_names(DefaultCountsSchema)
    if cells.find(*names["defaults"]):
        return "long"
    if cells.find(*names["segment"]) or cells.find(*names["obligors"]):
        return "events" if fits(cells, DefaultEventsSchema) else "long"
    period = cells.find(*names["period"])
    others = [column for column in cells.frame if column.name not in (period, *cells.where_headers)]
    numeric = [
        is_numeric(column) or column.is_null().all() for column in others if not is_unnamed(column.name)
    ]
    if period and numeric and all(numeric):
        return "wide"
    if fits(cells, DefaultEventsSchema):
        return "events"
    return "wide" if period and 2 * sum(numeric) > len(numeric) else "long"


def history_from(cells: Cells, every: Frequency | None = None, gaps: Gaps = "missing") -> DefaultHistory:
    kind = layout(cells)
    if kind == "events":
        return _count_events(read_table(cells, DefaultEventsSchema), every)
    table = read_table(cells, DefaultCountsSchema if kind == "long" else PeriodSeriesSchema)
    assert table.unit is not None
    counts = _long_counts(table) if kind == "long" else _wide_counts(table)
    if table.unit == "day":
        return _add_up_days(counts, table, every)
    history = _without_total(_arrange(counts, table.unit, cells), cells)
    if gaps == "zero":
        history = _fill_gaps(history, cells)
    if every is not None and every != table.unit:
        history = _coarser(history, every, cells)
    return _finished(history, table)


def series_headers(table: Table) -> list[str]:
    """The columns beside the period, less row numbers, remarks and those that `--where` names."""
    cells = table.cells
    others = [header for header in table.other_headers if header not in cells.where_headers]
    if unnamed := [header for header in others if is_unnamed(header)]:
        cells.warn("unused-column", f"Left out {listing(unnamed)}, where there is no header.")
    named = [header for header in others if header not in unnamed]
    headers = [header for header in named if cells.frame[header].str.contains(NUMBER).any()]
    if remarks := [header for header in named if header not in headers]:
        cells.warn("unused-column", f"Left out {listing(remarks)}, where there are no numbers.")
    cells.use(table.headers | {table.further.get(header, header): header for header in headers})
    return headers


def _long_counts(table: Table) -> pl.DataFrame:
    frame = table.frame
    if "segment" not in frame.columns and table.unit != "day":
        table.refuse(
            "period",
            ~frame["period"].is_first_distinct(),
            "an earlier row has the same period. Name the column of segments with --columns segment=NAME.",
        )
    if "segment" in frame.columns and table.unit != "day":
        table.refuse_repeats("period", "segment")
    if "obligors" in frame.columns:
        lacking = frame["obligors"].is_null() & frame["defaults"].is_not_null()
        table.refuse("obligors", lacking, "the cohort size is missing. Fill it in, or remove the row.")
        table.refuse(
            "defaults", frame["defaults"] > frame["obligors"], "more defaults than obligors. Correct it."
        )
    elif table.other_headers:
        sizes = [header for header in table.other_headers if _could_be_sizes(table, header)]
        flag = f'"obligors={sizes[0]}"' if len(sizes) == 1 else "obligors=NAME"
        table.cells.warn(
            "unused-column",
            f"Left out {listing(table.other_headers)}. For cohort sizes, give --columns {flag}.",
        )
    return frame if "segment" in frame.columns else frame.with_columns(segment=pl.lit(_ONE_SEGMENT))


def _could_be_sizes(table: Table, header: str) -> bool:
    sizes = table.cells.frame[header].str.replace_all(r"[,.' ](\d{3})\b", "${1}").cast(pl.Int64, strict=False)
    return not sizes.null_count() and (sizes >= table.frame["defaults"]).all()


def _wide_counts(table: Table) -> pl.DataFrame:
    if table.unit != "day":
        table.refuse_repeats("period")
    return wide_counts(table, series_headers(table))


def _count_events(table: Table, every: Frequency | None) -> DefaultHistory:
    cells, frame = table.cells, table.frame
    if every is None:
        raise InputError(
            f"{cells.source.path} has dates but no column of counts, so each row is taken as one default. "
            'Give --every year, quarter or month (in a study, every = "quarter") to count them. '
            "If a column does hold counts, name it with --columns defaults=NAME."
        )
    if "segment" not in frame.columns:
        frame = frame.with_columns(segment=pl.lit(_ONE_SEGMENT))
        cells.warn("one-segment", "All defaults count as one segment. --columns segment=NAME splits them.")
    if numeric := [header for header in table.other_headers if is_numeric(cells.frame[header])]:
        cells.warn(
            "unused-column",
            f"Left out {listing(numeric)}. For a column of counts, give --columns defaults=NAME.",
        )
    counts = _per_period(frame.with_columns(defaults=1), every, cells, "Counted each row as one default")
    return _finished(_fill_gaps(_arrange(counts, every, cells), cells), table)


def _add_up_days(counts: pl.DataFrame, table: Table, every: Frequency | None) -> DefaultHistory:
    """Counts on single days. Like events, they say that no default fell on any other day."""
    cells = table.cells
    if every is None:
        raise InputError(
            f"{cells.source.path}: the dates do not mark years, quarters or months. "
            "Give --every year, quarter or month to add the counts up."
        )
    if "obligors" in counts.columns:
        raise InputError(f"{cells.source.path}: cohort sizes need periods such as 2024 or 2024Q1.")
    if "defaults" not in table.headers:  # the wide layout, which a list of dates and loan numbers also fits
        cells.warn(
            "counts-assumed",
            f"Took {listing(counts['segment'].unique(maintain_order=True).to_list())} as counts of defaults. "
            f'If each row is one default, give --columns "date={table.headers["period"]}".',
        )
    if empty := counts["defaults"].null_count():
        cells.warn("empty-counts", f"Took {empty:,} empty count(s) as days without a default.")
    counts = counts.drop_nulls()
    if counts.is_empty():
        raise InputError(f"{cells.source.path} has dates but no counts. Fill in the defaults.")
    days = pl.Series([period_end(day, "day") for day in counts["period"]])
    counts = _per_period(counts.with_columns(date=days), every, cells, "Added up the counts of each day")
    return _finished(_fill_gaps(_without_total(_arrange(counts, every, cells), cells), cells), table)


def _per_period(dated: pl.DataFrame, every: Frequency, cells: Cells, action: str) -> pl.DataFrame:
    """Sum the `defaults` of each `segment` over the periods in which their `date` falls."""
    periods = {day: period_of(day, every) for day in dated["date"].unique()}
    first, last = (period_label(periods[day], every) for day in (min(periods), max(periods)))
    cells.warn(
        "periods-assumed-complete",
        f"{action}, from {min(periods)} to {max(periods)}, and took {first} and {last} to be complete. "
        "An as-of date before its end leaves the last one out.",
    )
    dated = dated.with_columns(period=pl.col("date").replace_strict(periods, return_dtype=pl.Int64))
    return dated.group_by("period", "segment", maintain_order=True).agg(whole_sum(pl.col("defaults")))


def _arrange(counts: pl.DataFrame, unit: PeriodUnit, cells: Cells) -> DefaultHistory:
    # Segments come in the order in which time reveals them, so that later rows cannot reorder them.
    counts = counts.sort("period", maintain_order=True)
    segments = counts["segment"].unique(maintain_order=True).to_list()
    period: Ints = counts["period"].to_numpy()
    span = int(period[-1] - period[0]) + 1
    if span > MOST_PERIODS or len(segments) > MOST_SEGMENTS:
        raise InputError(
            f"{cells.source.path} spans {span:,} periods and {len(segments):,} segments; the limits are "
            f"{MOST_PERIODS:,} and {MOST_SEGMENTS}. Check which columns are read as period and segment."
        )
    columns = counts["segment"].replace_strict(segments, range(len(segments))).to_numpy()

    def grid(name: str) -> Floats:
        values = np.full((span, len(segments)), np.nan)
        values[period - period[0], columns] = counts[name].cast(pl.Float64).to_numpy()
        return values

    obligors = grid("obligors") if "obligors" in counts.columns else None
    return DefaultHistory(np.arange(span) + period[0], unit, tuple(segments), grid("defaults"), obligors)


def _without_total(history: DefaultHistory, cells: Cells) -> DefaultHistory:
    """A segment of totals would count every default twice."""
    if len(history.segments) < 2 or cells.assumes("no-totals"):
        return history
    names, keep = np.array(history.segments), np.ones(len(history.segments), dtype=bool)
    named = np.array([is_named_total(name) or label_key(name) == "all" for name in history.segments])
    counts = history.defaults if history.obligors is None else np.vstack([history.defaults, history.obligors])
    for found in column_sums(counts):
        fact = f"{history.segments[found.at]!r} is the sum of {listing(names[found.parts].tolist(), 6)}"
        if found.chance < _SURE or named[found.at] or (found.chance < _LIKELY and cells.assumes("totals")):
            keep[found.at] = False
            cells.warn("total-left-out", f"Left out a total: {fact}. --assume no-totals keeps it.")
        elif found.chance < _LIKELY:
            cells.warn("possible-total", f"{fact}. If it is a total, --assume totals leaves it out.")
    for at in np.flatnonzero(keep).tolist():
        name, others = history.segments[at], keep & ~named & (np.arange(len(keep)) != at)
        own, rest = history.defaults[:, at], np.nansum(history.defaults[:, others], axis=1)
        # A total may also hold defaults of no listed segment, such as those of issuers no longer rated.
        is_near = others.sum() > 1 and _is_just_above(own, rest)
        # A name such as Total Return may be a segment's own.
        is_bare = is_bare_total(name) or label_key(name) == "all"
        is_total = is_bare or (named[at] and np.nansum(own) <= _NEAR * rest.sum())
        is_doubtful = others.any() and not (own < rest).any() and (named[at] or is_near)
        if is_doubtful and (is_total or cells.assumes("totals")):
            keep[at] = False
            cells.warn("total-left-out", f"Left out {name!r}, which is a total and not a segment.")
        elif is_doubtful:
            cells.warn(
                "possible-total",
                f"{name!r} is in every period at or above the sum of the other segments. If it is their "
                "total, --assume totals leaves it out.",
            )
        elif named[at] and others.any():
            text = (
                f"{name!r} is named like a total, but is at times less than the sum of the other segments. "
                "Remove it, or give --assume no-totals if it is a segment of its own."
            )
            is_mostly_sum = 2 * ((own == rest) & (rest > 0)).sum() > (rest > 0).sum()
            if _PLAIN_TOTAL.fullmatch(label_key(name)) or (is_bare and is_mostly_sum):
                raise InputError(f"{cells.source.path}: {text}")
            cells.warn("possible-total", text)
    return history.only(keep)


def _is_just_above(total: Floats, parts: Floats) -> bool:
    """In so many periods that a segment of about that size would have fallen below at some time."""
    total, parts = total[np.isfinite(total)], parts[np.isfinite(total)]
    return bool((parts > 2).sum() >= 8 and (total >= parts).all() and total.sum() <= _NEAR * parts.sum())


def _fill_gaps(history: DefaultHistory, cells: Cells) -> DefaultHistory:
    if history.obligors is not None and np.isnan(history.obligors).any():
        raise InputError(
            f"{cells.source.path}: a gap cannot count as zero defaults without its cohort size. "
            "Add the rows, or leave --gaps out."
        )
    first_rows = np.where(history.seen, history.observed.argmax(axis=0), -1)
    return replace(
        history, defaults=np.nan_to_num(history.defaults), first_listed=history.periods[first_rows]
    )


def _coarser(history: DefaultHistory, every: Frequency, cells: Cells) -> DefaultHistory:
    """Add counts up. A longer period with any part missing is missing, and its cohort is the mean size."""
    parts = PER_YEAR.get(history.unit, 0) // PER_YEAR[every]
    if not parts:
        held = "numbered periods" if history.unit == "index" else f"counts per {history.unit}"
        raise InputError(f"{cells.source.path} has {held}, which give none per {every}. Leave --every out.")
    before, after = int(history.periods[0]) % parts, -int(history.periods[-1] + 1) % parts
    if before or after:
        cells.warn(
            "incomplete-period", f"Left out the incomplete {every} at the start or end of the history."
        )

    def grouped(values: Floats) -> Floats:
        padded = np.pad(values, ((before, after), (0, 0)), constant_values=np.nan)
        return padded.reshape(-1, parts, values.shape[1])

    defaults = grouped(history.defaults).sum(axis=1)
    obligors = None
    if history.obligors is not None:
        obligors = np.maximum(np.ceil(grouped(history.obligors).mean(axis=1)), defaults)
    periods = history.periods[0] // parts + np.arange(len(defaults))
    first_listed = None if history.first_listed is None else history.first_listed // parts
    return DefaultHistory(periods, every, history.segments, defaults, obligors, first_listed=first_listed)


def _finished(history: DefaultHistory, table: Table) -> DefaultHistory:
    cells = table.cells
    if history.obligors is not None:  # an empty cohort says nothing about its default rate
        history = replace(history, defaults=np.where(history.obligors > 0, history.defaults, np.nan))
    filled = np.flatnonzero(history.observed.any(axis=1))
    if not len(filled):
        raise InputError(f"{cells.source.path} has no count of defaults for any whole period.")
    if np.nanmax(history.defaults) > MOST_DEFAULTS:
        raise InputError(
            f"{cells.source.path} has more than {MOST_DEFAULTS:,} defaults in one period and segment. "
            "Give numbers of defaults, not amounts."
        )
    for name in np.array(history.segments)[~history.seen]:
        cells.warn("unused-column", f"Left out {str(name)!r}, which has no counts.")
    history = history.rows(filled[0], filled[-1] + 1).only(history.seen)
    if not {"defaults", "date"} & table.headers.keys():  # a column per segment, of which totals are gone
        kept = {f"{name} {role}" for name in history.segments for role in ("defaults", "obligors")}
        cells.use(table.headers | {name: h for name, h in cells.read.used.items() if name in kept})
    stems = [label_key(name).strip(" .,;:") for name in history.segments]
    if alike := [name for name, stem in zip(history.segments, stems, strict=True) if stems.count(stem) > 1]:
        cells.warn(
            "near-twins", f"{listing(alike)} count as different segments. Spell them alike if they are one."
        )
    missing = np.argwhere(~history.observed)
    if len(missing):
        row, column = missing[0]
        hint = " If they are periods without a default, give --gaps zero." if history.obligors is None else ""
        cells.warn(
            "missing-counts",
            f"{len(missing):,} count(s) are missing and are not taken as zero, the first for "
            f"{history.segments[column]!r} in {period_label(int(history.periods[row]), history.unit)}.{hint}",
        )
    return replace(history, warnings=tuple(table.warnings))
