"""Tables whose first column labels the rows and whose other columns are numbers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from ..errors import InputError
from ..numerics.arrays import Floats
from .cells import Cells
from .faults import TableError, listing
from .numbers import parse_numbers


@dataclass(frozen=True)
class Matrix:
    rows: tuple[str, ...]
    columns: tuple[str, ...]
    values: Floats  # NaN for an empty cell


def parse_block(cells: Cells, headers: Sequence[str], whole: bool = False) -> Floats:
    """Several columns as a (rows, columns) array with NaN for empty cells, all faults reported at once."""
    if twins := [header for header in headers if header in cells.repeated]:
        raise InputError(
            f"{cells.source.path} has more than one column of the same name: {listing(twins)}. Rename them, "
            f'or leave one out, as with --ignore "{twins[-1]}".'
        )
    columns, errors = [], []
    for header in headers:
        try:
            columns.append(parse_numbers(cells, header, whole).fill_null(np.nan).to_numpy())
        except TableError as error:
            errors.append(error)
    if errors:
        raise TableError.joined(errors)
    return np.column_stack(columns) if columns else np.empty((cells.frame.height, 0))


def parse_matrix(cells: Cells, label: str | None = None, skip: Sequence[str] = ()) -> Matrix:
    """`label` is the header of the row labels, by default the first. Columns in `skip` are left out."""
    label = label or cells.frame.columns[0]
    names: pl.Series = cells.frame[label]
    cells.refuse(label, names.is_null(), "the row has no name. Fill it in.")
    cells.refuse(label, ~names.str.to_lowercase().is_first_distinct(), "an earlier row has this name.")
    headers = [header for header in cells.frame.columns if header != label and header not in skip]
    return Matrix(tuple(names), tuple(headers), parse_block(cells, headers))
