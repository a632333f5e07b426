"""Blocks of `LANES` fields side by side, as (cell, lane), so that one instruction serves many fields."""

from typing import Any

import numpy as np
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
