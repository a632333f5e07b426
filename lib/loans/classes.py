"""Classes of loans within which they are taken to be exchangeable (Cheng, tables 2.1 and 3.1)."""

from collections.abc import Sequence
from itertools import pairwise

import polars as pl

from ..errors import InputError

WORKOUT_FICO_EDGES = (650.0, 685.0, 725.0)
PAIR_FICO_EDGES = (579.0, 669.0, 739.0, 799.0)
SIZE_EDGES = (100e3, 150e3, 200e3, 250e3)
EVERY_LOAN = "all"
MAX_CLASSES = 100


def banded(values: pl.Series, edges: Sequence[float], name: str) -> pl.Series:
    """Each value's band, as an ordered label. An edge belongs to the band below, a gap to the lowest."""
    marks = [f"{edge / 1000:.10g}k" if edge >= 10_000 else f"{edge:.10g}" for edge in edges]
    inner = [f"{name} {low} to {high}" for low, high in pairwise(marks)]
    labels = [f"{name} up to {marks[0]}", *inner, f"{name} over {marks[-1]}"]
    position = pl.Series(edges, dtype=pl.Float64).search_sorted(values.fill_null(edges[0]), side="left")
    return pl.Series(values.name, labels, dtype=pl.Enum(labels)).gather(position)


def classify(loans: pl.DataFrame, by: str, edges: Sequence[float] = ()) -> pl.Series:
    """Each loan's class by `fico`, by `size` (the column `amount`), by `segment` or by `none`."""
    if by == "fico":
        return banded(loans["fico"], edges or WORKOUT_FICO_EDGES, "FICO")
    if by == "size":
        return banded(loans["amount"], edges or SIZE_EDGES, "Size")
    return loans["segment"] if by == "segment" else pl.repeat(EVERY_LOAN, loans.height, eager=True)


def class_names(classes: pl.Series) -> list[str]:
    """The classes that occur, in their order."""
    names = classes.drop_nulls().unique().sort()
    if len(names) > MAX_CLASSES:
        raise InputError(f"There are {len(names):,} segments, and the limit is {MAX_CLASSES}. Merge some.")
    return [str(name) for name in names]
