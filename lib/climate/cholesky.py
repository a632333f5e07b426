"""Sparse solves of (A + weight I) x = b for a few weights and very many right-hand sides.

A is symmetric and each shifted matrix positive definite. All weights share one ordering and one
pattern, so their factorisations L D L' are computed together, row by row and in double precision.
The substitutions then take `LANES` right-hand sides at a time.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import DTypeLike, NDArray
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import spilu

from ..numerics.arrays import Floats, Ints
from .simd import LANES, Indices


class Triangle(NamedTuple):
    """The entries off the diagonal, by rows. `values` is (weight, entry)."""

    starts: Ints
    columns: Indices
    values: NDArray[Any]


class Factors(NamedTuple):
    lower: Triangle
    upper: Triangle
    inverse_diagonal: NDArray[Any]  # (weight, row)


def elimination_order(matrix: sparse.csr_array) -> Ints:
    """Minimum degree for little fill, then each subtree in one run, so that a solve stays in cache."""
    size = matrix.shape[0]
    # SciPy offers SuperLU's ordering only with a factorisation. One that drops everything is the cheapest.
    dominant = (matrix + sparse.eye_array(size)).tocsc()
    ordered = spilu(
        dominant, drop_tol=1.0, fill_factor=1, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}
    )
    order = np.argsort(ordered.perm_c)
    below = _below_diagonal(matrix, order)
    parents = _pattern(below.starts, below.columns)[0]
    tree = sparse.csr_array((np.ones(size), (parents, np.arange(size))), shape=(size + 1, size + 1))
    postorder = depth_first_order(tree, size, return_predecessors=False)[:0:-1]
    return np.asarray(order[postorder], np.int64)


def factorise(
    matrix: sparse.csr_array, order: Ints, weights: Floats, dtype: DTypeLike = np.float32
) -> Factors:
    """Factorise with the rows and columns in `order`, which right-hand sides and solutions then follow."""
    size, below = matrix.shape[0], _below_diagonal(matrix, order)
    _, starts, columns = _pattern(below.starts, below.columns)
    # Numbering the entries lets SciPy sort and transpose the pattern for all weights at once.
    pattern = sparse.csr_array((np.ones(len(columns), np.int8), columns, starts), shape=(size, size))
    pattern.sort_indices()
    pattern.data = np.arange(len(columns))
    transposed = pattern.T.tocsr()
    lower = Triangle(starts, pattern.indices.astype(np.int32), np.empty((len(weights), len(columns)), dtype))
    upper = Triangle(
        transposed.indptr.astype(np.int64),
        transposed.indices.astype(np.int32),
        np.empty((len(columns), len(weights))),
    )
    diagonal = np.add.outer(matrix.diagonal()[order], weights)
    _factorise(below, diagonal, lower, upper)
    upper = upper._replace(values=np.ascontiguousarray(upper.values.T, dtype))
    return Factors(lower, upper, np.ascontiguousarray(1 / diagonal.T, dtype))


@njit(nogil=True, cache=True)
def solve(factors: Factors, weight: int, sides: NDArray[Any], out: NDArray[Any]) -> None:
    """Solve for a (row, lane) block of right-hand sides, with the weight at that position."""
    scales = factors.inverse_diagonal[weight]
    starts, columns, values = factors.lower.starts, factors.lower.columns, factors.lower.values[weight]
    for row in range(len(scales)):
        eliminate(out, row, sides, 1.0, (columns, values, starts[row], starts[row + 1]))
    starts, columns, values = factors.upper.starts, factors.upper.columns, factors.upper.values[weight]
    for row in range(len(scales) - 1, -1, -1):
        eliminate(out, row, out, scales[row], (columns, values, starts[row], starts[row + 1]))


@njit(nogil=True, cache=True)
def solve_each(factors: Factors, solves: Ints, sides: NDArray[Any], out: NDArray[Any]) -> None:
    """For each row (i, weight, j) of `solves`, solve the block `sides[i]` into `out[j]`."""
    for row in range(len(solves)):
        solve(factors, solves[row, 1], sides[solves[row, 0]], out[solves[row, 2]])


def _below_diagonal(matrix: sparse.csr_array, order: Ints) -> Triangle:
    """The lower triangle of `matrix[order][:, order]`. SciPy's indexing costs more than a small solve."""
    position = np.argsort(order)
    rows, columns = np.repeat(position, np.diff(matrix.indptr)), position[matrix.indices]
    kept = np.flatnonzero(columns < rows)
    kept = kept[np.argsort(rows[kept], kind="stable")]
    starts = np.searchsorted(rows[kept], np.arange(len(order) + 1))
    return Triangle(starts, columns[kept].astype(np.int32), matrix.data[None, kept].astype(float, order="C"))


@njit(nogil=True, cache=True)
def _pattern(starts: Ints, columns: Indices) -> tuple[Ints, Ints, Indices]:
    """The elimination tree, whose roots have the parent `size`, and the factor's unsorted rows.

    A row of the factor holds the paths up the tree from that row's entries in the matrix.
    """
    size = len(starts) - 1
    parents, visited, ends = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size + 1, np.int64)
    found = np.empty(0, np.int32)
    for recording in range(2):  # the first pass only counts
        count = ends[0] = 0
        for row in range(size):
            parents[row], visited[row] = size, row
            for k in range(starts[row], starts[row + 1]):
                node = np.int64(columns[k])
                while visited[node] != row:
                    if recording:
                        found[count] = node
                    count += 1
                    visited[node] = row
                    parents[node] = min(parents[node], row)
                    node = parents[node]
            ends[row + 1] = count
        if not recording:
            found = np.empty(count, np.int32)
    return parents, ends, found


@njit(nogil=True, cache=True, error_model="numpy")
def _factorise(below: Triangle, diagonal: Floats, lower: Triangle, upper: Triangle) -> None:
    """Fill in both triangles and turn `diagonal` into D. Here `upper.values` is (entry, weight)."""
    size, weights = diagonal.shape
    work, pivot = np.zeros((size, weights)), np.zeros(weights)
    lengths = np.zeros(size, np.int64)
    starts, columns, values = upper
    for row in range(size):
        for k in range(below.starts[row], below.starts[row + 1]):
            for w in range(weights):
                work[below.columns[k], w] = below.values[0, k]
        for k in range(lower.starts[row], lower.starts[row + 1]):
            column = lower.columns[k]
            end = starts[column] + lengths[column]
            lengths[column] += 1
            for w in range(weights):
                pivot[w], work[column, w] = work[column, w], 0.0
                values[end, w] = lower.values[w, k] = pivot[w] / diagonal[column, w]
                diagonal[row, w] -= values[end, w] * pivot[w]
            for earlier in range(np.uint64(starts[column]), np.uint64(end)):
                other = np.uint64(columns[earlier])
                for w in range(weights):
                    work[other, w] -= values[earlier, w] * pivot[w]


def _eliminate(_: Any, block: Any, row: Any, source: Any, scale: Any, entries: Any) -> Any:
    """block[row] = scale * source[row] - sum of values[k] * block[columns[k]] over start <= k < stop.

    `entries` is (columns, values, start, stop). The sum is one LLVM vector and so stays in registers,
    where a loop over lanes would store and reload it for every entry.
    """
    if not (block.layout == source.layout == "C" and block.dtype == source.dtype == entries[1].dtype):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def data(kind: Any, array: Any) -> Any:
            return context.make_array(kind)(context, builder, array).data

        def repeated(value: Any) -> Any:
            first = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

        def row_of(start: Any, index: Any) -> Any:
            offset = builder.mul(index, index.type(LANES))
            return builder.bitcast(builder.gep(start, [offset]), vector.as_pointer())

        vector = ir.VectorType(context.get_value_type(block.dtype), LANES)
        align = block.dtype.bitwidth // 8
        columns, values, start, stop = (builder.extract_value(arguments[4], i) for i in range(4))
        columns, values, rows = data(entries[0], columns), data(entries[1], values), data(block, arguments[0])
        given = builder.load(row_of(data(source, arguments[2]), arguments[1]), align=align, typ=vector)
        total = cgutils.alloca_once(builder, vector)  # type: ignore[no-untyped-call]
        builder.store(builder.fmul(given, repeated(arguments[3])), total)
        with cgutils.for_range_slice(builder, start, stop, start.type(1)) as (k, _):
            column = builder.sext(builder.load(builder.gep(columns, [k])), arguments[1].type)
            other = builder.load(row_of(rows, column), align=align, typ=vector)
            term = builder.fmul(other, repeated(builder.load(builder.gep(values, [k]))), flags=["contract"])
            builder.store(builder.fsub(builder.load(total), term, flags=["contract"]), total)
        builder.store(builder.load(total), row_of(rows, arguments[1]), align=align)

    return types.void(block, types.int64, source, block.dtype, entries), generate


eliminate: Any = intrinsic(_eliminate)  # for numba kernels, which call it without the first argument
