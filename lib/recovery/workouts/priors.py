"""Prior guesses of the semi-Markov kernel G, and the urns that they fill (Cheng, equation 2.14).

G[l, t, j] is the probability that a workout stays t months at level l and then moves to level j.
"""

import numpy as np
import polars as pl

from ....schemas.settings.base import Source
from ....schemas.tables.recoveries import ExpertPriorSchema
from ...io.table import read_table
from ...numerics.arrays import Floats
from .levels import RecoveryScale

FLAT_MONTHS = 100


def thesis_kernel(prior: str, counts: Floats) -> Floats:
    """Prior sets 1 to 3: `empirical`, `uniform` or `flat` times, and any higher level equally likely."""
    levels, span, colours = counts.shape
    higher = np.triu(np.ones((levels, colours)), k=1)
    times = np.einsum("ltj,lj->lt", counts, higher)
    times[times.sum(axis=1) == 0, 0] = 1  # a level that no workout has left is left at once
    if prior == "uniform":
        times = (times[:, ::-1].cumsum(axis=1)[:, ::-1] > 0).astype(np.float64)
    elif prior == "flat":
        longest = np.append(np.full(levels - 1, FLAT_MONTHS), 1)  # full recovery soon closes
        times = (np.arange(span) <= longest[:, None]).astype(np.float64)
    return _normalised(times[:, :, None] * higher[:, None, :])


def neutral_kernel(counts: Floats) -> Floats:
    """One workout in all, which is as likely to end at any level as at another, with empirical times.

    The thesis's priors are worth a workout at every level, and always lead upwards. With few workouts most
    levels have seen one or two, so those priors push much of the law on to full recovery.
    """
    levels = len(counts)
    moves = np.zeros((levels, levels + 1))
    moves[0, 1:], moves[1:, -1] = 1 / levels, 1 / levels
    return np.asarray(thesis_kernel("empirical", counts).sum(axis=2, keepdims=True) * moves[:, None, :])


def read_expert_kernel(source: Source, scale: RecoveryScale) -> Floats:
    """An expert's moves as a kernel. At a level for which there is no row, the workout closes at once."""
    table = read_table(source, ExpertPriorSchema)
    frame, closing = table.frame, len(scale)
    first = frame["months"].to_numpy()
    last = frame.get_column("months_to", default=frame["months"]).fill_null(frame["months"]).to_numpy()
    weights = frame.get_column("weight", default=pl.repeat(1.0, frame.height, eager=True)).to_numpy()
    level = scale.level(frame["recovered"].to_numpy())
    following = np.where(frame["next"].is_null(), closing, scale.level(frame["next"].fill_null(0).to_numpy()))
    table.refuse("months", pl.Series(last < first), "above months_to. Swap them.")
    table.refuse(
        "next",
        pl.Series(following <= level),
        "not in a higher level than `recovered`. Raise it, or leave it empty for a workout that closes.",
    )
    if not (level == 0).any():
        problem = "every workout starts with nothing recovered. Add a row for 0."
        table.refuse("recovered", pl.int_range(frame.height, eager=True) == 0, problem)
    kernel = np.zeros((closing, last.max() + 1, closing + 1))
    for here, there, shortest, longest, weight in zip(level, following, first, last, weights, strict=True):
        kernel[here, shortest : longest + 1, there] += weight / (longest - shortest + 1)
    kernel[kernel.sum(axis=(1, 2)) == 0, 0, closing] = 1
    return _normalised(kernel)


def prior_balls(kernel: Floats, span: int) -> Floats:
    """The urns' first contents at a strength of 1: G for each move, and what is left of G for staying."""
    balls = np.pad(kernel, ((0, 0), (0, span - kernel.shape[1]), (0, 0)))
    later = balls.sum(axis=2)[:, :0:-1].cumsum(axis=1)[:, ::-1]  # from the end, so that it reaches exactly 0
    own = np.arange(len(balls))
    balls[own, :-1, own] = later
    return balls


def _normalised(kernel: Floats) -> Floats:
    return np.asarray(kernel / kernel.sum(axis=(1, 2), keepdims=True))
