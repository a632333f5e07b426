"""How much the ratings change from one date to the next."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ...numerics.arrays import Floats


@dataclass(frozen=True)
class Moves:
    """Shares of the obligors that are rated at both dates."""

    unchanged: float
    upgraded: float
    downgraded: float
    beyond_one_grade: float

    @classmethod
    def between(cls, before: pl.DataFrame, after: pl.DataFrame) -> "Moves | None":
        """From frames with `place`, the grade's position from the best. None without common obligors."""
        if "obligor" not in before.columns:
            return None
        both = before.join(after, on="obligor")
        steps = (both["place_right"] - both["place"]).to_numpy()
        kinds = (steps == 0, steps < 0, steps > 0, np.abs(steps) > 1)
        return cls(*(float(kind.mean()) for kind in kinds)) if len(steps) else None


def stability_index(before: Floats, after: Floats) -> float:
    """The population stability index of obligors by grade. One that is empty at one date counts a half."""
    counts = np.maximum(np.array([before, after])[:, before + after > 0], 0.5)
    old, new = counts / counts.sum(axis=1, keepdims=True)
    return float((new - old) @ np.log(new / old))
