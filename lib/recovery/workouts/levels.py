"""Recovery levels, and the stays of each workout at them (Cheng, sections 2.3 and 2.5.4)."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

from ...numerics.arrays import Floats, Ints
from .trajectories import RECOVERED, Workouts

CENSORED = -1


@dataclass(frozen=True)
class RecoveryScale:
    """Level 0 is no recovery and the last is full recovery. Between them, an edge opens the next level."""

    edges: tuple[float, ...]

    @classmethod
    def equal(cls, steps: int = 10) -> "RecoveryScale":
        """Ten steps give the thesis's L, twelve its L2 and eight its L3."""
        return cls(tuple(step / steps for step in range(1, steps)))

    @classmethod
    def by_quantile(cls, workouts: Workouts, steps: int = 10) -> "RecoveryScale":
        """About as many closed workouts end in each level, as in the thesis's L1."""
        rates = workouts.frame.filter("closed").select(RECOVERED).to_series().to_numpy().round(4)
        partial = rates[(rates > 0) & (rates < 1)]
        if not len(partial):
            return cls.equal(steps)
        edges = np.quantile(partial, np.arange(1, steps) / steps).round(4)
        return cls(tuple(np.unique(edges).tolist()))

    def __len__(self) -> int:
        """Also the number of the termination level."""
        return len(self.edges) + 3

    @property
    def midpoints(self) -> Floats:
        borders = np.array([0.0, *self.edges, 1.0])
        return np.concatenate([[0.0], (borders[:-1] + borders[1:]) / 2, [1.0]])

    @property
    def labels(self) -> list[str]:
        inner = [f"{100 * low:.4g}-{100 * high:.4g}%" for low, high in pairwise((0, *self.edges, 1))]
        return ["0%", *inner, "100%"]

    def level(self, rates: Floats | float) -> Ints:
        rounded = np.round(rates, 9)  # so that payments of 10% and 20% make exactly 30%
        borders = np.round([*self.edges, 1.0], 9)
        return np.where(rounded <= 0, 0, 1 + np.searchsorted(borders, rounded, side="right"))


@dataclass(frozen=True)
class Sojourns:
    """One entry per stay of a workout at a level, workout by workout."""

    level: Ints
    months: Ints
    next: Ints  # a higher level, the termination level or CENSORED

    @classmethod
    def of(cls, workouts: Workouts, scale: RecoveryScale) -> "Sojourns":
        frame, size = workouts.frame, len(scale)
        steps = frame.select(
            workout=pl.int_range(pl.len()),
            month=pl.concat_list(pl.lit(0, pl.Int64), "step_months"),
            rate=pl.concat_list(0.0, "step_rates"),
        ).explode("month", "rate")
        # Levels never fall, so what later costs take back is never counted. Adding the workout's
        # number lets one running minimum serve all workouts.
        state = steps["workout"].to_numpy() * size + scale.level(steps["rate"].to_numpy())
        state = np.minimum.accumulate(state[::-1])[::-1]
        enters = np.diff(state, prepend=-1) > 0
        (workout, level), start = np.divmod(state[enters], size), steps["month"].to_numpy()[enters]
        last = np.diff(workout, append=-1) != 0
        end, following = np.roll(start, -1), np.roll(level, -1)
        end[last], following[last] = frame["months"], np.where(frame["closed"], size, CENSORED)
        return cls(level, end - start, following)

    def counts(self, levels: int, span: int) -> Floats:
        """(level, month, colour) draws from each urn, where the level's own colour means staying.

        A stay censored at t has drawn that colour in months 0 to t (Theorem 2).
        """
        moved = self.next != CENSORED
        shape = (levels, span, levels + 1)
        cells = np.ravel_multi_index((self.level[moved], self.months[moved], self.next[moved]), shape)
        counts = np.bincount(cells, minlength=np.prod(shape)).reshape(shape).astype(np.float64)
        # A stay drew its own colour in each month below this length.
        lengths = np.where(moved, self.months, self.months + 1)
        stays = np.bincount(self.level * span + lengths, minlength=levels * span).reshape(levels, span)
        own = np.arange(levels)
        counts[own, :, own] = stays.sum(axis=1, keepdims=True) - stays.cumsum(axis=1)
        return counts
