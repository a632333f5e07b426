"""The correlation matrix of the sector factors, and its reader."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Unpack

import numpy as np

from ...schemas.settings.base import ReadOptions, Source
from ..errors import InputError, require
from ..io.cells import Cells, label_key, read_cells
from ..io.columns import refuse_missing_header
from ..io.faults import listing, quoted
from ..io.held import read_once
from ..io.matrix import parse_matrix
from ..io.settings import source_of
from ..notes import Notes
from ..numerics.arrays import Bools, Floats

MAX_SECTORS = 1000
_ROUNDING = 1e-6


@dataclass(frozen=True)
class SectorCorrelation:
    sectors: tuple[str, ...]
    matrix: Floats
    name: str = "the correlation matrix"  # in messages
    warnings: Notes = ()

    def __post_init__(self) -> None:
        matrix, size = np.asarray(self.matrix, dtype=np.float64), len(self.sectors)
        if matrix.shape != (size, size) or not 0 < size <= MAX_SECTORS:
            raise InputError(
                f"{self.name} needs a row and a column for each of 1 to {MAX_SECTORS:,} sectors."
            )
        object.__setattr__(self, "matrix", matrix)
        self._refuse(np.isnan(matrix), "is missing. Fill it in.")
        self._refuse(np.abs(matrix) > 1 + _ROUNDING, "is {:g}, but a correlation lies between -1 and 1.")
        self._refuse(np.diag(np.abs(np.diag(matrix) - 1) > _ROUNDING), "is {:g}, but must be 1.")
        self._refuse(
            np.abs(matrix - matrix.T) > _ROUNDING, "is {:g}, unlike its mirror image. Make it symmetric."
        )
        values, vectors = np.linalg.eigh(matrix)
        if values[0] < -_ROUNDING:
            involved = [self.sectors[i] for i in np.argsort(-np.abs(vectors[:, 0]))[:3]]
            raise InputError(
                f"{self.name} is not positive semi-definite: its smallest eigenvalue is {values[0]:.3g}, "
                f"so no factors can have these correlations. Look first at those among {listing(involved)}, "
                f"or multiply all off the diagonal by {np.floor(1e3 / (1 - values[0])) / 1e3}."
            )

    def root(self) -> Floats:
        """The symmetric square root, which exists for singular matrices too. Its rows have length 1."""
        values, vectors = np.linalg.eigh(self.matrix)
        root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
        return np.asarray(root / np.linalg.norm(root, axis=1, keepdims=True))

    def copies(self, normals: Floats) -> list[Floats]:
        """(scenarios, sectors * draws) -> each sector's (scenarios, draws), correlated as the matrix says."""
        return list(np.tensordot(self.root(), normals.reshape(len(normals), len(self.sectors), -1), (1, 1)))

    def _refuse(self, bad: Bools, problem: str) -> None:
        if bad.any():
            row, column = np.argwhere(bad)[0]
            pair = f"{quoted(self.sectors[row])} with {quoted(self.sectors[column])}"
            raise InputError(
                f"{self.name}: the correlation of {pair} {problem.format(self.matrix[row, column])}"
            )


def require_correlation(given: object) -> None:
    """Refuse anything but a `SectorCorrelation` or None."""
    source = "the result of read_correlation. Asset correlations go in the book, as a loading column"
    require(given, (SectorCorrelation, type(None)), "correlation", source)


@read_once
def read_correlation(path: str | Path | Source, **options: Unpack[ReadOptions]) -> SectorCorrelation:
    """Read a matrix whose first column and header name the sectors. One triangle is enough."""
    return correlation_from(read_cells(source_of(path, **options)))


def correlation_from(cells: Cells) -> SectorCorrelation:
    given = cells
    if len(cells.where_headers) < cells.frame.width:
        cells = replace(cells, frame=cells.frame.drop(cells.where_headers))
    path, label = cells.source.path, cells.find("sector", "factor") or cells.frame.columns[0]
    refuse_missing_header(cells)
    named = {label_key(name) for name in cells.frame[label].drop_nulls()}
    others = [header for header in cells.frame.columns if header != label and label_key(header) not in named]
    if others and len(named) + len(others) + 1 == cells.frame.width:  # every row has its column
        cells.warn("unused-column", f"Ignored {listing(others)}: no row has that name.")
    else:
        others = []
    table = parse_matrix(cells, label, others)
    given.use({"sector": label} | {name: name for name in table.columns})
    rows, columns = ([label_key(name) for name in names] for names in (table.rows, table.columns))
    if sorted(rows) != sorted(columns):
        raise InputError(
            f"{path} is no correlation matrix: its rows are {listing(table.rows)} and its columns "
            f"{listing(table.columns)}. The first column and the header must name the same sectors."
        )
    values = table.values[:, [columns.index(row) for row in rows]]
    values = np.where(np.isnan(values), values.T, values)
    if (np.diag(values) == 100).all():
        values = values / 100
    notes = cells.notes()
    return SectorCorrelation(table.rows, values, str(path), notes)
