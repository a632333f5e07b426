"""Pairs of PD and LGD, and reading them from a table."""

from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Unpack

import polars as pl

from ....schemas.settings.base import ReadOptions, Source
from ....schemas.tables.pairs import PairsSchema
from ...errors import InputError
from ...io.held import read_once
from ...io.periods import PeriodUnit, last_known
from ...io.settings import source_of
from ...io.table import Table, read_table
from ...notes import Note, Notes


@dataclass(frozen=True)
class Pairs:
    frame: pl.DataFrame  # pd and lgd; perhaps segment, period and loan
    unit: PeriodUnit | None = None  # of the period
    warnings: Notes = ()
    effects: dict[str, tuple[float, float]] = field(default_factory=dict)  # of the loan-level models


@read_once
def read_pairs(path: str | Path | Source, as_of: date | None = None, **options: Unpack[ReadOptions]) -> Pairs:
    """Read a table of PDs and LGDs. With `as_of`, only the periods that had ended by then."""
    return pairs_from(read_table(source_of(path, **options), PairsSchema), as_of)


def pairs_from(table: Table, as_of: date | None = None) -> Pairs:
    frame, notes = table.frame, table.warnings
    if as_of is not None and table.unit is None:
        notes.append(
            Note(
                "as-of-ignored",
                "The pairs have no period column, so all of them are used whatever the as-of date.",
            )
        )
    elif as_of is not None and table.unit is not None:
        frame = frame.filter(pl.col("period") <= last_known(as_of, table.unit))
        if frame.is_empty():
            raise InputError(
                f"{table.cells.source.path} has no period that ends by {as_of}. Give a later date."
            )
    if outside := int((~frame["lgd"].is_between(0, 1)).sum()):
        if 2 * outside > frame.height:
            problem = "most LGDs are outside 0 to 1. If the column is in percent, give --percent lgd."
            table.refuse("lgd", ~table.frame["lgd"].is_between(0, 1), problem)
        notes.append(
            Note(
                "lgd-clipped",
                f"{outside:,} LGD(s) below 0 or above 1 are set to that bound, as in the thesis.",
            )
        )
    return Pairs(frame.with_columns(pl.col("lgd").clip(0, 1)), table.unit, tuple(notes))
