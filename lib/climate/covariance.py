"""A covariance of low rank plus a local remainder, and the Gaussian conditional mean under it.

A day is mean + L f + w, with standard normal factors f. The covariance R of the remainder w is kept
only around each tile of the sea. Given the observed cells o, the gaps g of a tile are expected at

    L[g] f + R[g, n] R[n, n]^-1 (x[n] - L[n] f),    f = (I + L[o]' R[o, o]^-1 L[o])^-1 L[o]' R[o, o]^-1 x[o],

where x is the day less the mean and n are the observed cells around the tile. In f, the remainders of
different tiles count as independent. For a sea of one tile nothing is approximate.
"""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.linalg.blas import strsm
from scipy.linalg.lapack import spotrf, spotrs
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.chunks import LazyChunks, map_chunks
from .sea import Sea
from .simd import Singles

TILE_CELLS = 128
LARGE_SEA = 5000  # cells, from which the smaller of these sizes save time
_AROUND_CELLS = (320, 224)  # of a tile and its margin together
_MOST_FACTORS = (192, 96)
_DAYS_PER_FACTOR = 40
_CELLS_PER_FACTOR = 4
_DRAFT_VALUES = 50_000_000
_ONE_TILE_CELLS = 1500  # at most
_LEAST_VARIANCE = 1e-6  # °C², so that a constant cell divides nothing by zero


class Form(NamedTuple):
    layout: list[tuple[Ints, int]]  # `cells` and `size` of each tile
    factors: int  # at most
    taper: float  # the remainder's correlations fade over this many cells
    nugget: float  # of the remainder's variance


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
    taper: float
    nugget: float


def make_tile(cells: Ints, size: int, remainder: Singles, loadings: Singles) -> Tile:
    """`loadings` are those of `cells`."""
    gain, white = _evidence(_root(remainder[:size, :size].copy()), loadings[:size])
    return Tile(cells, size, remainder, gain, _squared(white))


def possible_forms(sea: Sea) -> list[Form]:
    """Tiles under many factors suit any size, and a smooth sea. A small sea can also be one tile.

    Then a few factors are enough, and the taper removes chance correlations between distant eddies.
    """
    large = len(sea) >= LARGE_SEA
    tiled = Form(_lay_tiles(sea, _AROUND_CELLS[large]), _MOST_FACTORS[large], taper=36, nugget=0.1)
    whole = Form([(np.arange(len(sea)), len(sea))], factors=5, taper=16, nugget=0.01)
    return [tiled, whole] if len(sea) <= _ONE_TILE_CELLS else [tiled]


def _lay_tiles(sea: Sea, around: int) -> list[tuple[Ints, int]]:
    """Cut the sea across its longest side until the parts are small."""
    waiting, tiles, tree = [np.arange(len(sea))], [], KDTree(sea.positions)
    while waiting:
        own = waiting.pop()
        places = sea.positions[own]
        if len(own) > TILE_CELLS:
            along = places[:, np.argmax(np.ptp(places, axis=0))]
            parts = -(-len(own) // TILE_CELLS)
            waiting += np.split(own[np.argsort(along, kind="stable")], [len(own) * (parts // 2) // parts])
            continue
        near = np.setdiff1d(tree.query(places, min(around, len(sea)))[1], own)
        nearest = np.argsort(KDTree(places).query(sea.positions[near])[0], kind="stable")
        tiles.append((np.r_[np.sort(own), near[nearest[: around - len(own)]]], len(own)))
    return tiles


def estimate_covariance(
    sea: Sea,
    form: Form,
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
    rank = max(1, min(form.factors, count // _DAYS_PER_FACTOR, len(sea) // _CELLS_PER_FACTOR))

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
    thinned = np.arange(0, len(days), step)

    def load(tile: tuple[Ints, int]) -> _TileDays:
        cells = tile[0]
        own = np.column_stack([mean[cells], loadings[cells]])
        return _TileDays(
            *tile, _block(days, thinned, cells), own, sea.positions[cells], form.taper, form.nugget
        )

    tiles = map_chunks(_estimate_tile, factors[thinned], LazyChunks(load, form.layout), executor)
    return Covariance(mean, loadings, tuple(tiles))


def _orthonormal(columns: Singles) -> Singles:
    """A basis of their span, padded with zeros. Several times quicker than QR for so tall a matrix."""
    exact = columns.astype(float)
    sizes, turn = np.linalg.eigh(exact.T @ exact)
    scales = np.where(sizes > 1e-10 * sizes[-1], np.maximum(sizes, 1e-30) ** -0.5, 0)
    return np.asarray(exact @ (turn * scales), np.float32)


def _estimate_tile(factors: Singles, chunk: _TileDays) -> Tile:
    """`factors` is (day, 1 + factor): first 1 on a day that is used and 0 on the others."""
    cells, size, values, loadings, places, taper, nugget = chunk
    rest, distances = factors @ loadings.T, cdist(places, places)
    rest -= values
    rest[factors[:, 0] == 0] = 0
    reach = taper * max(np.median(np.sort(distances)[:, :3].max(axis=1)), 1e-3)
    remainder = (rest.T @ rest) / factors[:, 0].sum() * np.exp(-((distances / reach) ** 2))
    remainder += np.diag(nugget * remainder.diagonal() + _LEAST_VARIANCE)
    return make_tile(cells, size, remainder.astype(np.float32), loadings[:, 1:])


class Kriger:
    """The conditional mean of the `gaps` of one mask. Fields are (cell, field); outputs follow `gaps`."""

    def __init__(self, covariance: Covariance, missing: Bools):
        loadings = covariance.loadings
        information = np.eye(loadings.shape[1])
        gaps, observed, gains, whitened, local = [], [], [loadings[:0]], [loadings[:0]], []
        done = 0
        for tile in covariance.tiles:
            absent = missing[tile.cells]
            unknown, known = absent[: tile.size].nonzero()[0], (~absent).nonzero()[0]
            own = tile.cells[known[: tile.size - len(unknown)]]
            if not len(unknown):
                gains.append(tile.gain)
                information += tile.information
            elif len(known):
                root = _root(_block(tile.remainder, known, known))
                weights = _block(tile.remainder, unknown, known)
                weights = spotrs(root, weights.T, lower=True, overwrite_b=True)[0].T
                local.append((slice(done, done + len(unknown)), tile.cells[known], weights))
                if len(own):  # they come first, so their root is a corner of the whole one
                    gain, white = _evidence(root[: len(own), : len(own)], loadings[own])
                    gains.append(gain)
                    whitened.append(white)
            gaps.append(tile.cells[unknown])
            observed.append(own)
            done += len(unknown)
        self.gaps: Ints = np.concatenate(gaps)
        self._observed, self._gain, self._local = np.concatenate(observed), np.concatenate(gains), local
        information += _squared(np.concatenate(whitened))
        self._inverse = np.linalg.inv(information)
        self._loadings, self._mean = loadings[self.gaps], covariance.mean[:, None]
        for part, cells, weights in local:
            self._loadings[part] -= weights @ loadings[cells]

    def respond(self, fields: Singles) -> Singles:
        """The linear part of the conditional mean. The fields' own gaps are never read."""
        factors = self._inverse @ (self._gain.T @ fields.take(self._observed, axis=0))
        out: Singles = self._loadings @ factors.astype(np.float32)
        for part, cells, weights in self._local:
            out[part] += weights @ fields.take(cells, axis=0)
        return out

    @cached_property
    def _offset(self) -> Singles:
        return self._mean[self.gaps] - self.respond(self._mean)

    def predict(self, fields: Singles) -> Singles:
        return self.respond(fields) + self._offset

    def residuals(self, fields: Singles) -> Singles:
        """What the prediction would miss, were these complete fields seen through the mask."""
        return _missed(fields, self.gaps, self._offset, self.respond(fields))


def _root(remainder: Singles) -> Singles:
    """The Cholesky factor, in the lower triangle. It overwrites the matrix."""
    root, failed = spotrf(remainder.T, lower=True, clean=False, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("A tile's covariance is not positive definite.")
    return np.asarray(root)


def _evidence(root: Singles, loadings: Singles) -> tuple[Singles, Singles]:
    """R^-1 L, and the W for which W'W is L' R^-1 L."""
    root = np.asfortranarray(root)
    white = strsm(1, root, loadings.T, side=1, lower=True, trans_a=True)
    return strsm(1, root, white, side=1, lower=True).T, white.T


def _squared(white: Singles) -> Floats:
    # In double precision, or the sum over the tiles of a smooth sea may not be positive definite.
    exact = white.astype(float)
    return np.asarray(exact.T @ exact)


@njit(nogil=True, cache=True)
def _block(matrix: Singles, rows: Ints, columns: Ints) -> Singles:
    out = np.empty((len(rows), len(columns)), np.float32)
    for row in range(len(rows)):
        values = matrix[rows[row]]
        for column in range(len(columns)):
            out[row, column] = values[np.uint64(columns[column])]
    return out


@njit(nogil=True, cache=True)
def _missed(fields: Singles, gaps: Ints, offsets: Singles, responses: Singles) -> Singles:
    for row in range(len(gaps)):
        values, out, offset = fields[gaps[row]], responses[row], offsets[row, 0]
        for lane in range(len(out)):
            out[lane] = values[lane] - offset - out[lane]
    return responses
