"""The cycle and the realised LGDs in loan files."""

from itertools import pairwise

import numpy as np
import polars as pl

from ....schemas.settings.base import Frequency
from ...io.periods import PER_YEAR
from ...loans.book import LAST_AT_RISK, REALISED_LGD
from ...loans.classes import classify
from ...loans.tape import LoanTape
from ...numerics.arrays import Floats
from .cycle_factor import GRID, CycleSample, standard_factors

_AGES = (-1_000, 12, 24, 10_000)  # in months: young loans seldom default, which is no boom
_MOSTLY_ENDED = 0.9


def sample_of_loans(tape: LoanTape, every: Frequency) -> CycleSample:
    """Default rates allow for FICO class and age. Defaults too recent to judge are left out."""
    length = 12 // PER_YEAR[every]
    exposure, defaults = _at_risk(tape, length)
    periods = np.flatnonzero(exposure.any(axis=0))
    exposure, defaults = exposure[:, periods], defaults[:, periods]
    seen, effects = defaults.sum(axis=0), np.ones(len(periods))
    for _ in range(50):
        due = defaults.sum(axis=1) / np.maximum(exposure @ effects, 1e-12) @ exposure
        effects = (seen + 1) / (due + 1)
    grid = np.linspace(np.log(effects.min()) - 3, np.log(effects.max()) + 2, GRID)
    factor, variance = standard_factors(grid, np.outer(seen, grid) - np.outer(due, np.exp(grid)))
    ended = (
        tape.defaults.filter(pl.col("default_month") <= tape.last_month - _usual_workout(tape))
        .select(period=pl.col("default_month") // length, lgd=REALISED_LGD.clip(0, 1))
        .filter(pl.col("lgd").is_finite() & pl.col("period").is_in(periods.tolist()))
    )
    place = np.searchsorted(periods, ended["period"].to_numpy())
    return CycleSample(periods, factor, variance, place, ended["lgd"].to_numpy())


def _at_risk(tape: LoanTape, length: int) -> Floats:
    """(2, groups, periods since the year 0): months at risk and first defaults, by class and age."""
    loans = tape.loans.filter(pl.col("first_month").is_not_null())
    loans = loans.select(
        "first_month", "first_payment", "default_month", last=LAST_AT_RISK, group=classify(loans, "fico")
    )
    months, groups = (int(loans["last"].to_numpy().max()) // length + 2) * length, []
    for part in loans.sort("group").partition_by("group"):
        first, born, last = (
            part[name].to_numpy().astype(np.int64) for name in ("first_month", "first_payment", "last")
        )
        for young, old in pairwise(_AGES):
            enters, leaves = np.maximum(first, born + young), np.minimum(last + 1, born + old)
            inside = enters < leaves
            flow = np.bincount(enters[inside], minlength=months) - np.bincount(
                leaves[inside], minlength=months
            )
            defaulted = inside & (last < born + old) & part["default_month"].is_not_null().to_numpy()
            groups.append([flow.cumsum(), np.bincount(last[defaulted], minlength=months)])
    return np.asarray(np.array(groups, float).reshape(len(groups), 2, -1, length).sum(axis=3).swapaxes(0, 1))


def _usual_workout(tape: LoanTape) -> int:
    """The months within which most workouts end. Until then cures and quick sales would flatter the LGD."""
    start, end = (tape.defaults[name].to_numpy() for name in ("default_month", "end_month"))
    lasted, months = np.where(tape.defaults["outcome"] == "open", np.inf, end - start), 0
    while (old := start <= tape.last_month - months).any() and (lasted[old] <= months).mean() < _MOSTLY_ENDED:
        months += 1
    return months
