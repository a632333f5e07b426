"""How far a learned covariance can be trusted on new days, and how long its residuals last.

Both are measured by hiding patches of days that the estimate has not seen.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.chunks import LazyChunks, map_chunks, split
from .covariance import LARGE_SEA, Covariance, Kriger
from .masks import rows_by_mask
from .sampling import gap_patches, spread_sample
from .sea import Sea
from .simd import Singles

LAGS = 45  # days over which a residual's persistence is measured
_DAMPINGS = (1.0, 2.0, 4.0, 8.0, 16.0)  # times the least
_TRIALS = 48  # or a third as many on a large sea, where each holds more
_MARGIN = 0.01  # a damping whose squared error is this near the least counts as equally good


class Calibration(NamedTuple):
    damping: float  # for `Covariance.damped`
    inflation: float  # the size of residuals on new days, over that on the days learned from
    persistence: Floats  # the autocorrelation of a residual at lags 0 to `LAGS`


class _Trial(NamedTuple):
    patches: Bools
    days: Singles  # (day, cell), filled
    gaps: Bools  # (day, cell): what was not observed


class Trials(NamedTuple):
    spells: Sequence[_Trial]  # of days that share their gaps
    runs: Sequence[_Trial]


def draw_trials(
    sea: Sea, runs: Sequence[Ints], read: Callable[[Ints], tuple[Singles, Bools]], rng: np.random.Generator
) -> Trials:
    """Patches for the held-out `runs` of days. `read` gives their present values and their gaps."""
    scale = max(float(np.ptp(sea.positions, axis=0).max()) / 6, 1.0)

    def trials(groups: Sequence[Ints], count: int, share: float) -> LazyChunks[tuple[Bools, Ints], _Trial]:
        chosen = np.resize(spread_sample(np.arange(len(groups)), count, rng), count)
        items = [(gap_patches(sea, share, scale, rng), groups[one]) for one in chosen.tolist()]
        return LazyChunks(lambda item: _Trial(item[0], *read(item[1])), items)

    spells = [
        run[rows[part.start : part.stop]]
        for run in runs
        for rows in rows_by_mask(np.packbits(read(run)[1], axis=1))
        for part in split(len(rows), 31)
    ]
    count = _TRIALS if len(sea) < LARGE_SEA else _TRIALS // 3
    return Trials(trials(spells, count, 0.4), trials(runs, count // 2, 0.5))


def best_damping(
    covariance: Covariance, trials: Trials, least: float, executor: Executor | None
) -> tuple[float, float]:
    """The most cautious of the best from `least` on, and its squared error.

    Cautious, since noise in the mean also drags every sample's minimum down.
    """
    errors: list[float] = []
    for damping in _DAMPINGS:
        found = _error(covariance.damped(least * damping), trials, executor)
        if errors and found > (1 + _MARGIN) * min(errors):
            break
        errors.append(found)
    return least * _DAMPINGS[len(errors) - 1], errors[-1]


def calibrate(
    whole: Covariance, without: Covariance, trials: Trials, least: float, executor: Executor | None
) -> Calibration:
    """`whole` was estimated with the days of the `trials`, and `without` was not."""
    damping, error = best_damping(without, trials, least, executor)
    sums = map_chunks(_lagged_sums, without.damped(damping), trials.runs, executor)
    products, squares = np.sum(list(sums), axis=0)
    return Calibration(
        damping,
        float(np.sqrt(max(error / _error(whole.damped(damping), trials, executor), 1))),
        np.minimum.accumulate(np.clip(products / (squares + 1e-12), 0, 1)),
    )


def _error(covariance: Covariance, trials: Trials, executor: Executor | None) -> float:
    return sum(map_chunks(_squared_error, covariance, trials.spells, executor)) + 1e-12


def _squared_error(covariance: Covariance, trial: _Trial) -> float:
    """From observed cells alone: the fills obey the covariance, and would flatter it. The days share gaps."""
    gaps = trial.gaps[0]
    kriger = Kriger(covariance, trial.patches | gaps)
    residuals = kriger.residuals(np.ascontiguousarray(trial.days.T))[~gaps[kriger.gaps]]
    return float(np.sum(residuals**2, dtype=float))


def _lagged_sums(covariance: Covariance, trial: _Trial) -> Floats:
    """By lag, the sums of products and of squares of the residuals that were observed on both days."""
    kriger = Kriger(covariance, trial.patches)
    seen = (~trial.gaps[:, kriger.gaps]).astype(np.float32)
    residuals = kriger.residuals(np.ascontiguousarray(trial.days.T)).T * seen
    squares = residuals**2 @ seen.T
    pairs = residuals @ residuals.T, (squares + squares.T) / 2
    return np.array([[np.trace(pair, lag) for lag in range(LAGS + 1)] for pair in pairs], float)
