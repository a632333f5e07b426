"""A table that is derived rather than read passes the schema that a file of its kind would."""

import polars as pl
from pandera.errors import SchemaErrors

from ...schemas.tables.base import TableSchema
from ..errors import InputError


def conforming(frame: pl.DataFrame, schema: type[TableSchema], name: str) -> pl.DataFrame:
    """`name` says what the table is, in a message. Its first column names the row at fault."""
    full = schema.to_schema()
    try:
        full.remove_columns([column for column in full.columns if column not in frame.columns]).validate(
            frame, lazy=True
        )
    except SchemaErrors as failure:
        case = failure.failure_cases.row(0, named=True)
        where = "" if case["index"] is None else f" for {frame[case['index'], 0]}"
        raise InputError(
            f"In {name}, {case['column']} is {case['failure_case']}{where}, which fails {case['check']}. "
            f"There are {failure.failure_cases.height:,} such fault(s). Correct the files that it comes from."
        ) from None
    return frame
