"""How a table's columns are declared."""

from typing import Any, Literal

import pandera.polars as pa

# text: an identifier, kept as written. label: a rating or sector, whose spellings are merged.
# fraction: a rate, which may be written in percent or basis points. period: see `lib.io.periods`.
# years: a length of time, which may be written in months or days.
# amount: money, in the unit that its header states. millions: money that is converted to millions.
Kind = Literal[
    "text", "label", "number", "amount", "millions", "count", "fraction", "years", "date", "period"
]


def column(kind: Kind, *other_names: str, **checks: Any) -> Any:
    """A pandera field that also tells the reader how to find and parse the column."""
    return pa.Field(metadata={"kind": kind, "other_names": other_names}, **checks)


class TableSchema(pa.DataFrameModel):
    """Annotate a column `X | None` if it may be absent, and give `nullable=True` if cells may be empty."""

    @classmethod
    def further_names(cls) -> str | None:
        """A pattern for the other names that `--columns` may give."""
        return None

    @classmethod
    def dispensable(cls) -> tuple[str, ...]:
        """Columns that a file may have for its owner's own purposes, so no doubt of them stops it."""
        return ()
