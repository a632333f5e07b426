"""Which column of a book names the segments of a history or a fitted model."""

from collections.abc import Sequence

import polars as pl

from ..io.table import match_labels
from .book import Book
from .scales import match_ratings

SEGMENT_COLUMNS = ("rating", "segment", "sector")


def segment_positions(book: Book, column: str, segments: Sequence[str]) -> pl.Series:
    """Each loan's segment; `len(segments)` for a default rating; null where there is none.

    A sector must match by name: D is also the letter of an industry.
    """
    return (match_labels if column == "sector" else match_ratings)(book.frame[column], segments)


def best_column(book: Book, segments: Sequence[str]) -> tuple[str | None, float]:
    """The column that names most loans' segments, and their share of the loans. None if none names any."""
    shares = {
        column: segment_positions(book, column, segments).count() / len(book)
        for column in filter(book.has, SEGMENT_COLUMNS)
    }
    best = max(shares, key=lambda column: shares[column], default=None)
    return (best, shares[best]) if best and shares[best] else (None, 0.0)
