"""Blocks of `LANES` fields side by side, as (cell, lane), so that one instruction serves many fields."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import DTypeLike, NDArray

LANES = 64
_CACHE_LINE = 64  # bytes

Singles = NDArray[np.float32]
Indices = NDArray[np.int32]


def empty_lanes(*shape: int, dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """An array of shape (*shape, LANES) that starts on a cache line, so that no vector load spans two."""
    size = int(np.prod(shape)) * LANES * np.dtype(dtype).itemsize
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(*shape, LANES)


def as_lanes(fields: NDArray[Any], dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """At most `LANES` fields, given as (field, cell), as a block. Spare lanes hold zeros."""
    block = empty_lanes(fields.shape[1], dtype=dtype)
    block[:, : len(fields)] = fields.T
    block[:, len(fields) :] = 0
    return block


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
