"""Generated loans with a known link between LGD and the cycle, for tests and benchmarks."""

import numpy as np
import polars as pl
from scipy.special import ndtr

from obligor.lib.loans.tape import LoanTape, VintageSummary
from obligor.lib.numerics.chunks import seeded_rng

_START, _MONTHS = 12 * 2000, 240
_CURED = 0.2  # the share of cures
_CENTRE, _NOISE = -0.2, 0.7  # the mean and deviation of the others' probit LGD


def mean_lgd(cycle: float, factor: float | None = None) -> float:
    """At a value of the factor or over all, where LGD does not follow the borrower."""
    shift, variance = (0.0, cycle**2) if factor is None else (cycle * factor, 0.0)
    return float((1 - _CURED) * ndtr((_CENTRE + shift) / np.sqrt(1 + _NOISE**2 + variance)))


def generate_tape(borrower: float, cycle: float, seed: int, count: int = 30_000) -> LoanTape:
    """The probit of LGD loads on the borrower's weakness and on the year's factor. Cures end soonest."""
    rng, last = seeded_rng(seed, "linked loans"), _START + _MONTHS - 1
    factor = rng.standard_normal(_MONTHS // 12)
    hazard = np.append(0, np.cumsum(0.0012 * np.exp(0.5 * factor).repeat(12)))
    born, weakness = rng.integers(0, _MONTHS - 24, count), rng.standard_normal(count)
    month = (
        np.searchsorted(hazard, hazard[born + 12] + rng.exponential(size=count) / np.exp(0.6 * weakness)) - 1
    )
    exits = np.minimum(born + 12 + rng.geometric(0.012, count), _MONTHS - 1)
    score = borrower * weakness + cycle * factor[np.minimum(month, _MONTHS - 1) // 12]
    cured = rng.random(count) < _CURED
    loans = pl.DataFrame(
        {
            "loan": np.arange(count).astype(str),
            "fico": (720 - 50 * weakness).round(),
            "first_month": _START + born,
            "first_payment": _START + born,
            "last_month": _START + exits,
            "default_month": pl.Series(_START + month).set(pl.Series(month > exits), None),
            "end_month": _START + month + np.where(cured, 3, rng.integers(12, 36, count)),
            "outcome": np.where(cured, "cured", "sold"),
            "ead": 1.0,
            "loss": ndtr(_CENTRE + score + _NOISE * rng.standard_normal(count)),
        }
    )
    ended = pl.col("end_month") <= last
    defaults = loans.drop_nulls("default_month").with_columns(
        pl.when(ended).then("outcome").otherwise(pl.lit("open")).alias("outcome"),
        pl.when(ended).then("loss").alias("loss"),
        pl.col("end_month").clip(upper_bound=last),
    )
    return LoanTape(
        loans, defaults, (VintageSummary("generated", "", count, 0, defaults.height, last),), {}, 180
    )
