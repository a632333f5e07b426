"""The sea as a graph: its cells are the nodes, and cells that share a side are joined."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..errors import InputError
from ..numerics.arrays import Floats, Ints
from .simd import Indices

EARTH_RADIUS = 6371.0  # km
MOST_DISC_CELLS = 200_000_000  # over all discs together


@dataclass(frozen=True)
class Sea:
    """`places` gives each cell's position in the flattened (lat, lon) grid, whose axes ascend."""

    lat: Floats
    lon: Floats
    places: Ints

    def __len__(self) -> int:
        return len(self.places)

    @property
    def cell_lat(self) -> Floats:
        return self.lat[self.places // len(self.lon)]

    @property
    def cell_lon(self) -> Floats:
        return self.lon[self.places % len(self.lon)]

    @property
    def areas(self) -> Floats:
        """Relative to one another."""
        heights = np.gradient(self.lat) if len(self.lat) > 1 else np.ones(1)
        return np.asarray(np.cos(np.radians(self.cell_lat)) * heights[self.places // len(self.lon)])

    @property
    def wraps(self) -> bool:
        """Whether the last column borders the first."""
        return len(self.lon) > 2 and bool(self.lon[0] + 360 - self.lon[-1] < 1.5 * step_of(self.lon))

    @cached_property
    def neighbours(self) -> Indices:
        """(cell, 4). A cell stands in for its own missing neighbours, which adds nothing to a difference."""
        own = np.arange(len(self))
        numbers = self.on_grid(own, land=-1)
        numbers = np.pad(numbers, ((1, 1), (0, 0)), constant_values=-1)
        if self.wraps:
            numbers = np.pad(numbers, ((0, 0), (1, 1)), mode="wrap")
        else:
            numbers = np.pad(numbers, ((0, 0), (1, 1)), constant_values=-1)
        row, column = np.divmod(self.places, len(self.lon))
        beside = np.stack([numbers[row + i, column + j] for i, j in ((0, 1), (2, 1), (1, 0), (1, 2))], axis=1)
        return np.where(beside < 0, own[:, None], beside).astype(np.int32)

    @cached_property
    def laplacian(self) -> sparse.csr_array:
        """Degrees less adjacency. A coast lets no heat through."""
        size = len(self)
        pairs = (np.repeat(np.arange(size), 4), self.neighbours.ravel())
        return sparse.csr_array(
            4 * sparse.eye_array(size) - sparse.csr_array((np.ones(4 * size), pairs), shape=(size, size))
        )

    @cached_property
    def basins(self) -> Ints:
        """Each cell's connected body of water, numbered from 0."""
        return np.asarray(connected_components(self.laplacian, directed=False)[1], np.int64)

    @cached_property
    def positions(self) -> Floats:
        return _cartesian(self.cell_lat, self.cell_lon)

    def discs(self, radius: float) -> sparse.csr_array:
        """Row i marks the cells within `radius` km of cell i along a great circle."""
        tree = KDTree(self.positions)
        chord = 2 * EARTH_RADIUS * np.sin(radius / (2 * EARTH_RADIUS)) + 1e-6
        sizes = tree.query_ball_point(self.positions[:: len(self) // 200 + 1], chord, return_length=True)
        if sizes.mean() * len(self) > MOST_DISC_CELLS:
            raise InputError(
                f"A radius of {radius:g} km holds about {sizes.mean():,.0f} cells around each of "
                f"{len(self):,}, over the limit of {MOST_DISC_CELLS:,} in all. Lower --radius, "
                "choose a smaller --region, or coarsen the grid."
            )
        parts = []
        for centres in np.array_split(self.positions, int(sizes.mean() * len(self) / 1e6) + 1):
            near = KDTree(centres).sparse_distance_matrix(tree, chord, output_type="ndarray")
            pairs = (near["i"].astype(np.int32), near["j"].astype(np.int32))
            parts.append(sparse.csr_array((np.ones(len(near), bool), pairs), shape=(len(centres), len(self))))
        return sparse.vstack(parts, format="csr")

    def nearest(self, lat: Floats, lon: Floats) -> tuple[Ints, Floats]:
        """The nearest cell to each place, and the distance to its centre in diagonals of a cell."""
        distances, cells = KDTree(self.positions).query(_cartesian(lat, lon))
        height, width = step_of(self.lat), step_of(self.lon)
        diagonal = np.hypot(height or width, (width or height) * np.cos(np.radians(self.cell_lat[cells])))
        return cells.astype(np.int64), distances / (EARTH_RADIUS * np.radians(np.maximum(diagonal, 0.01)))

    def on_grid(self, values: NDArray[Any], land: float = np.nan) -> NDArray[Any]:
        """(..., cell) as (..., lat, lon)."""
        grid = np.full((*values.shape[:-1], len(self.lat) * len(self.lon)), land, values.dtype)
        grid[..., self.places] = values
        return grid.reshape(*values.shape[:-1], len(self.lat), len(self.lon))


def step_of(axis: Floats) -> float:
    """The widest step of an axis, or 0 if it has one value."""
    return float(np.diff(axis).max(initial=0))


def _cartesian(lat: Floats, lon: Floats) -> Floats:
    """(place, 3), in km from the centre of the Earth."""
    north, east = np.radians(lat), np.radians(lon)
    directions = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    return np.asarray(EARTH_RADIUS * np.stack(directions, axis=1))
