"""The compiled inner loop of nested simulation: products of transition matrices along factor paths.

The factors are linear, x_k = A^k x_0 + (the path's noise), so all start points can share the same paths.
`LANES` start points move side by side as one LLVM vector. With the number of grades known to the
compiler, the matrices then stay in registers. Everything is single precision, whose rounding is far
below the Monte Carlo error.

Both kernels add to `sums` (blocks, 2, grades, periods, LANES): each path's probability of default in
each period, and that times `drivers` (paths, periods). `nested.marginal_pds` is their plain version.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

# mypy: allow-untyped-calls
_intrinsic: Callable[[Any], Any] = intrinsic  # callers leave out the first parameter

Singles = NDArray[np.float32]
Size = tuple[int, ...]  # its length is the number of grades

LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


def aligned_zeros(shape: tuple[int, ...]) -> Singles:
    """An array whose vectors each fill one cache line, where NumPy's own would span two."""
    spare = np.zeros(math.prod(shape) + LANES, np.float32)
    first = -spare.ctypes.data // spare.itemsize % LANES
    return spare[first : first - LANES].reshape(shape)


class _LanesType(types.Type):
    pass


_lanes = _LanesType("obligor_valuation_lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    type_callable(operation)(lambda _: lambda left, right: _lanes if left == right == _lanes else None)
    lower_builtin(operation, _lanes, _lanes)(
        lambda _, builder, __, operands: getattr(builder, instruction)(*operands, flags=["fast"])
    )


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    offset = builder.mul(arguments[1], arguments[1].type(LANES))
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


@_intrinsic
def _load(_: Any, array: Any, index: Any) -> Any:
    """`array.reshape(-1, LANES)[index]`, for a C-ordered array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _lanes(array, types.intp), generate


@_intrinsic
def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(array, types.intp, _lanes), generate


@_intrinsic
def _repeat(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _lanes(types.float32), generate


@_intrinsic
def _scratch(_: Any, size: Any) -> Any:
    """Room on the stack for one transition matrix of vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, _VECTOR, size=len(size) * (len(size) + 1))

    return types.CPointer(_lanes)(size), generate


@njit(inline="always")
def _restart(alive: Any, size: Size) -> None:
    for i in range(len(size)):
        for j in range(len(size)):
            alive[i * (len(size) + 1) + j] = _repeat(i == j)


@njit(inline="always")
def _advance(alive: Any, matrix: Any, scales: Any, size: Size) -> None:
    """Multiply by `matrix`, whose rows lack the factors `scales`. The last column gets the new defaults."""
    grades, row = len(size), _scratch(size)
    for i in range(grades):
        for m in range(grades):
            row[m] = alive[i * (grades + 1) + m] * scales[m]
        for j in range(grades + 1):
            total = row[0] * matrix[j]
            for m in range(1, grades):
                total = total + row[m] * matrix[m * (grades + 1) + j]
            alive[i * (grades + 1) + j] = total


@njit(inline="always")
def _record(sums: Singles, first: int, alive: Any, driver: float, size: Size) -> None:
    grades, periods = len(size), sums.shape[3]
    for i in range(grades):
        at, defaults = first + i * periods, alive[i * (grades + 1) + grades]
        _store(sums, at, _load(sums, at) + defaults)
        if driver:
            at += grades * periods
            _store(sums, at, _load(sums, at) + defaults * _repeat(driver))


@njit(nogil=True, cache=True)
def logit_marginal_pds(starts: Singles, noise: Singles, drivers: Singles, sums: Singles, size: Size) -> None:
    """The odds g exp(K x_k) are `starts` (blocks, periods, grades, grades + 1, LANES) times `noise`
    (paths, periods, grades, grades + 1), so no exponential is left in the loop."""
    grades, (paths, periods) = len(size), drivers.shape
    alive, odds, scales = _scratch(size), _scratch(size), _scratch(size)
    for block in range(len(starts)):
        for path in range(paths):
            _restart(alive, size)
            for period in range(periods):
                first = (block * periods + period) * grades * (grades + 1)
                for i in range(grades):
                    total = _repeat(0)
                    for j in range(grades + 1):
                        cell = i * (grades + 1) + j
                        odds[cell] = _load(starts, first + cell) * _repeat(noise[path, period, i, j])
                        total = total + odds[cell]
                    scales[i] = _repeat(1) / total
                _advance(alive, odds, scales, size)
                _record(sums, 2 * block * grades * periods + period, alive, drivers[path, period], size)


@njit(nogil=True, cache=True, fastmath=True)
def probit_marginal_pds(
    table: Singles, starts: Singles, noise: Singles, drivers: Singles, sums: Singles, size: Size
) -> None:
    """`table` (nodes, grades, grades + 1) has the moves given survival along the migration signal and,
    in its last column, the PDs along the default signal. A signal's position among the nodes is
    `starts` (blocks, periods, 2, LANES) plus `noise` (paths, periods, 2)."""
    grades, (paths, periods) = len(size), drivers.shape
    alive, matrix, scales = _scratch(size), _scratch(size), _scratch(size)
    cells = np.empty((grades, grades + 1, LANES), np.float32)
    for block in range(len(starts)):
        for path in range(paths):
            _restart(alive, size)
            for period in range(periods):
                for lane in range(LANES):  # the nearest node: the errors cancel over the paths
                    default = _node(starts[block, period, 0, lane] + noise[path, period, 0], len(table))
                    move = _node(starts[block, period, 1, lane] + noise[path, period, 1], len(table))
                    for i in range(grades):
                        for j in range(grades):
                            cells[i, j, lane] = table[move, i, j]
                        cells[i, grades, lane] = table[default, i, grades]
                for i in range(grades):
                    last = i * (grades + 1) + grades
                    matrix[last], scales[i] = _load(cells, last), _repeat(1)
                    for cell in range(last - grades, last):
                        matrix[cell] = _load(cells, cell) * (_repeat(1) + _repeat(-1) * matrix[last])
                _advance(alive, matrix, scales, size)
                _record(sums, 2 * block * grades * periods + period, alive, drivers[path, period], size)


@njit(inline="always")
def _node(position: float, nodes: int) -> np.uint64:
    return np.uint64(min(max(position + 0.5, 0.0), nodes - 1.0))
