"""Days that share their gaps."""

import hashlib
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ..numerics.arrays import Ints
from ..numerics.chunks import split
from .anomalies import Anomalies

_READ_VALUES = 4_000_000


def rows_by_mask(masks: Iterable[NDArray[np.uint8]]) -> list[Ints]:
    """The positions of equal packed masks."""
    groups: dict[bytes, list[int]] = {}
    for row, mask in enumerate(masks):
        groups.setdefault(hashlib.sha256(mask.tobytes()).digest(), []).append(row)
    return [np.array(group) for group in groups.values()]


def days_by_mask(anomalies: Anomalies, days: Ints) -> list[Ints]:
    """The ascending `days`, grouped by their gaps."""
    masks = (
        mask
        for part in split(len(days), max(1, _READ_VALUES // len(anomalies.cube.sea)))
        for mask in np.packbits(anomalies.gaps(days[part.start : part.stop]), axis=1)
    )
    return [days[rows] for rows in rows_by_mask(masks)]
