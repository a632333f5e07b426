"""A covariance of low rank plus a local remainder, and the Gaussian conditional mean under it.

A day is mean + L f + w, with standard normal factors f. The covariance R of the remainder w is kept
only around each tile of the sea. Given the observed cells o, the gaps g of a tile are expected at

    L[g] f + R[g, n] R[n, n]^-1 (x[n] - L[n] f),    f = (I + L[o]' R[o, o]^-1 L[o])^-1 L[o]' R[o, o]^-1 x[o],

where x is the day less the mean and n are the observed cells around the tile. In f, the remainders of
different tiles count as independent. For a sea of one tile nothing is approximate.
"""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.lapack import dposv, sposv
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.chunks import LazyChunks, map_chunks
from .sea import Sea
from .simd import Singles

TILE_CELLS = 128
_AROUND_CELLS = 320  # of a tile and its margin together
_MOST_FACTORS = 192  # or half as many on a large sea, where they are most of the work
LARGE_SEA = 5000  # cells
_DAYS_PER_FACTOR = 40
_CELLS_PER_FACTOR = 4
_DRAFT_VALUES = 50_000_000
_TAPER = 2.0  # the remainder's correlations fade over this many widths of a tile with its margin
_NUGGET = 0.1  # of the remainder's variance
_LEAST_VARIANCE = 1e-6  # °C², so that a constant cell divides nothing by zero


class Tile(NamedTuple):
    cells: Ints  # its own, then those of its margin
    size: int  # how many are its own
    remainder: Singles  # (cell, cell)
    gain: Singles  # R^-1 L over its own cells, for days on which all of them are observed
    information: Floats  # L' R^-1 L, likewise


@dataclass(frozen=True)
class Covariance:
    mean: Singles
    loadings: Singles  # (cell, factor)
    tiles: tuple[Tile, ...]

    def damped(self, damping: float) -> "Covariance":
        """With a remainder that many times as large, so that the factors are read with more caution."""
        tiles = (
            Tile(cells, size, remainder * damping, gain / damping, information / damping)
            for cells, size, remainder, gain, information in self.tiles
        )
        return Covariance(self.mean, self.loadings, tuple(tiles))


class _TileDays(NamedTuple):
    cells: Ints
    size: int
    values: Singles  # (day, cell)
    loadings: Singles  # (cell, 1 + factor): the mean first
    places: Floats


def make_tile(cells: Ints, size: int, remainder: Singles, loadings: Singles) -> Tile:
    """`loadings` are those of `cells`."""
    return Tile(cells, size, remainder, *_evidence(remainder[:size, :size], loadings[:size]))


def lay_tiles(sea: Sea) -> list[tuple[Ints, int]]:
    """Cut the sea across its longest side until the parts are small. Gives `cells` and `size` of each."""
    waiting, tiles, tree = [np.arange(len(sea))], [], KDTree(sea.positions)
    while waiting:
        own = waiting.pop()
        places = sea.positions[own]
        if len(own) > TILE_CELLS:
            along = places[:, np.argmax(np.ptp(places, axis=0))]
            parts = -(-len(own) // TILE_CELLS)
            waiting += np.split(own[np.argsort(along, kind="stable")], [len(own) * (parts // 2) // parts])
            continue
        near = np.setdiff1d(tree.query(places, min(_AROUND_CELLS, len(sea)))[1], own)
        nearest = np.argsort(KDTree(places).query(sea.positions[near])[0], kind="stable")
        tiles.append((np.r_[np.sort(own), near[nearest[: _AROUND_CELLS - len(own)]]], len(own)))
    return tiles


def estimate_covariance(
    sea: Sea,
    layout: list[tuple[Ints, int]],
    days: Singles,
    rng: np.random.Generator,
    executor: Executor | None,
    earlier: Covariance | None = None,
    used: Bools | None = None,
    draft: bool = False,
) -> Covariance:
    """From the `used` rows of (day, cell) values without gaps, which are never copied whole.

    An `earlier` estimate from much the same days only saves time. So does a `draft`, which takes
    the remainder of a large record from every few days.
    """
    used = np.ones(len(days), bool) if used is None else used
    count, weights = int(used.sum()), used.astype(np.float32)[:, None]
    mean = (weights[:, 0] @ days) / np.float32(count)
    most = _MOST_FACTORS if len(sea) < LARGE_SEA else _MOST_FACTORS // 2
    rank = max(1, min(most, count // _DAYS_PER_FACTOR, len(sea) // _CELLS_PER_FACTOR))

    # The leading principal components, by subspace iteration. The scores have mean 0 over the used days.
    patterns = rng.standard_normal((len(sea), min(rank + 16, len(sea))), np.float32)
    if earlier:
        patterns[:, : earlier.loadings.shape[1]] = earlier.loadings[:, : patterns.shape[1]]
    for _ in range(1 if earlier else 2):
        patterns /= np.linalg.norm(patterns, axis=0) + 1e-20
        scores = _orthonormal(weights * (days @ patterns - mean @ patterns))
        patterns = (scores.T @ days).T - np.outer(mean, scores.sum(axis=0))
        turn = np.linalg.eigh(patterns.T.astype(float) @ patterns)[1][:, ::-1].astype(np.float32)
        scores, patterns = scores @ turn, patterns @ turn
    scale = np.float32(np.sqrt(count))
    loadings = np.ascontiguousarray(patterns[:, :rank] / scale)
    factors = np.column_stack([weights, scale * scores[:, :rank]])

    step = 1 + days.size // _DRAFT_VALUES if draft else 1
    thinned = np.ascontiguousarray(days[::step])

    def load(tile: tuple[Ints, int]) -> _TileDays:
        cells = tile[0]
        own = np.column_stack([mean[cells], loadings[cells]])
        return _TileDays(*tile, thinned.take(cells, axis=1), own, sea.positions[cells])

    tiles = map_chunks(_estimate_tile, factors[::step], LazyChunks(load, layout), executor)
    return Covariance(mean, loadings, tuple(tiles))


def _orthonormal(columns: Singles) -> Singles:
    """A basis of their span, padded with zeros. Several times quicker than QR for so tall a matrix."""
    exact = columns.astype(float)
    sizes, turn = np.linalg.eigh(exact.T @ exact)
    scales = np.where(sizes > 1e-10 * sizes[-1], np.maximum(sizes, 1e-30) ** -0.5, 0)
    return np.asarray(exact @ (turn * scales), np.float32)


def _estimate_tile(factors: Singles, chunk: _TileDays) -> Tile:
    """`factors` is (day, 1 + factor): first 1 on a day that is used and 0 on the others."""
    cells, size, values, loadings, places = chunk
    rest, distances = factors @ loadings.T, cdist(places, places)
    rest -= values
    rest[factors[:, 0] == 0] = 0
    reach = _TAPER * np.sqrt(len(cells)) * max(np.median(np.sort(distances)[:, :3].max(axis=1)), 1e-3)
    remainder = (rest.T @ rest) / factors[:, 0].sum() * np.exp(-((distances / reach) ** 2))
    remainder += np.diag(_NUGGET * remainder.diagonal() + _LEAST_VARIANCE)
    return make_tile(cells, size, remainder.astype(np.float32), loadings[:, 1:])


class Kriger:
    """The conditional mean of the `gaps` of one mask. Fields are (cell, field); outputs follow `gaps`."""

    def __init__(self, covariance: Covariance, missing: Bools):
        loadings = covariance.loadings
        information = np.eye(loadings.shape[1])
        gaps, observed, gains, local = [], [], [loadings[:0]], []
        done = 0
        for tile in covariance.tiles:
            absent = missing[tile.cells]
            unknown, known = np.flatnonzero(absent[: tile.size]), np.flatnonzero(~absent)
            own = known[: tile.size - len(unknown)]
            gain, evidence = tile.gain, tile.information
            if len(unknown) and len(known):
                rows = tile.remainder[known]
                among = rows.take(known, axis=1)
                weights = _solve(sposv, among, rows.take(unknown, axis=1)).T
                local.append((slice(done, done + len(unknown)), tile.cells[known], weights))
                if len(own):
                    gain, evidence = _evidence(among[: len(own), : len(own)], loadings[tile.cells[own]])
            if len(own):
                gains.append(gain)
                information += evidence
            gaps.append(tile.cells[unknown])
            observed.append(tile.cells[own])
            done += len(unknown)
        self.gaps: Ints = np.concatenate(gaps)
        self._observed, self._gain, self._local = np.concatenate(observed), np.concatenate(gains), local
        self._information = cho_factor(information.T, lower=True, check_finite=False)
        self._loadings = loadings[self.gaps]
        for part, cells, weights in local:
            self._loadings[part] -= weights @ loadings[cells]
        mean = covariance.mean[:, None]
        self._offset = mean[self.gaps] - self.respond(mean)

    def respond(self, fields: Singles) -> Singles:
        """The linear part of the conditional mean. The fields' own gaps are never read."""
        factors = cho_solve(self._information, self._gain.T @ fields[self._observed], check_finite=False)
        out: Singles = self._loadings @ factors.astype(np.float32)
        for part, cells, weights in self._local:
            out[part] += weights @ fields[cells]
        return out

    def predict(self, fields: Singles) -> Singles:
        return self.respond(fields) + self._offset

    def residuals(self, fields: Singles) -> Singles:
        """What the prediction would miss, were these complete fields seen through the mask."""
        out = self.respond(fields)
        out += self._offset
        return np.subtract(fields[self.gaps], out, out=out)


def _evidence(remainder: Singles, loadings: Singles) -> tuple[Singles, Floats]:
    # In double precision, or the sum over the tiles of a smooth sea may not be positive definite.
    gain = _solve(dposv, remainder, loadings)
    return np.ascontiguousarray(gain, np.float32), loadings.T @ gain


def _solve(routine: Any, matrix: Singles, sides: Singles) -> NDArray[Any]:
    _, solution, failed = routine(matrix.T, sides, lower=True)
    if failed:
        raise np.linalg.LinAlgError("A tile's covariance is not positive definite.")
    return np.asarray(solution)
