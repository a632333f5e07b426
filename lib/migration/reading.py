"""Telling the layouts of a rating history apart, and reading each into counts per period."""

from dataclasses import replace
from datetime import date
from typing import Literal

from ...schemas.settings.base import Source
from ...schemas.settings.calibrate import CalibrateSettings
from ...schemas.tables.base import TableSchema
from ...schemas.tables.defaults import DefaultCountsSchema
from ...schemas.tables.ratings import MigrationCountsSchema, RatingActionsSchema
from ..credit import default_counts
from ..credit.matrices import HEADER_HINTS, matrix_headers
from ..credit.scales import is_default, notch
from ..errors import InputError
from ..io.cells import Cells, label_key, read_cells
from ..io.faults import listing
from ..io.table import column_names
from .actions import actions_from
from .cohorts import count_cohorts
from .counts import long_counts_from, matrices_from
from .history import MigrationHistory


def open_ratings(source: Source) -> Cells:
    schemas = (RatingActionsSchema, MigrationCountsSchema, DefaultCountsSchema)
    names = [name for schema in schemas for names in column_names(schema).values() for name in names]
    return read_cells(source, [*names, *HEADER_HINTS])


def layout(cells: Cells) -> Literal["actions", "counts", "matrices", "defaults"] | None:
    def has(schema: type[TableSchema], name: str) -> bool:
        return cells.find(*column_names(schema)[name]) is not None

    if has(MigrationCountsSchema, "from") and has(MigrationCountsSchema, "to"):
        return "counts"
    _, label = matrix_headers(cells)
    labels = cells.frame[label].drop_nulls().unique(maintain_order=True).head(200) if label else ()
    grades = set(map(label_key, labels))
    headers = cells.frame.columns
    rated = [h for h in headers if label_key(h) in grades or notch(h) is not None or is_default(h)]
    if len(rated) >= 2 and (cells.find("from", "rating", "grade") or grades & set(map(label_key, rated))):
        return "matrices"
    if has(DefaultCountsSchema, "defaults"):
        return "defaults"
    if sum(has(RatingActionsSchema, name) for name in ("obligor", "date", "rating")) >= 2:
        return "actions"
    return "defaults" if default_counts.layout(cells) == "wide" else None


def read_migrations(
    source: Source, settings: CalibrateSettings, as_of: date | None = None
) -> MigrationHistory:
    """Rating actions, migration counts, or one matrix per period with its cohort sizes."""
    return migrations_from(open_ratings(source), settings, as_of)


def migrations_from(
    cells: Cells, settings: CalibrateSettings | None = None, as_of: date | None = None
) -> MigrationHistory:
    settings, path, kind = settings or CalibrateSettings(), cells.source.path, layout(cells)
    if kind == "actions":
        actions = actions_from(cells, settings, as_of)
        history = count_cohorts(actions, settings.every or "year", settings.start, as_of)
    elif kind in ("counts", "matrices"):
        history = (long_counts_from if kind == "counts" else matrices_from)(cells, settings, as_of)
        if settings.every not in (None, history.unit):
            raise InputError(
                f"{path} is already counted per period, and obligors cannot be followed from one to the "
                "next. Leave --every out."
            )
    else:
        raise InputError(
            f"{path} has the columns {listing(cells.frame.columns)}. Rating actions have obligor, date and "
            "rating; migration counts have period, from, to and count; matrices have a row and a column per "
            "grade. Name the columns with --columns, as in --columns obligor=NAME,date=NAME."
        )
    if not history.counts.any():
        raise InputError(
            f"{path} has no rated obligor to follow through a period. Check --start and --as-of."
        )
    return replace(history, warnings=cells.notes(*history.warnings), as_of=as_of)
