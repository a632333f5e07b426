"""Rating actions generated from a known model, for tests and demonstrations."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from ..credit.scales import LETTERS, WITHDRAWN
from ..errors import InputError
from ..numerics.arrays import Floats
from ..numerics.chunks import seeded_rng
from ..numerics.statespace import Autoregression
from .models import ProbitModel, TransitionModel

DEMO_YEARS = range(1976, 2026)
_WITHDRAWAL_RATE = 0.04
_RERATING_RATE = 0.3


def example_model(
    loadings: Sequence[float] = (0.3, 0.18), persistence: Sequence[float] = (0.6, 0.5)
) -> ProbitModel:
    """An invented two-factor model of corporate ratings from AAA to CCC."""
    steps = np.arange(len(LETTERS)) - np.arange(len(LETTERS))[:, None]
    moves = np.where(steps > 0, 0.075, 0.05) * 0.12 ** (np.abs(steps) - 1.0) * (steps != 0)
    moves[-1] *= 3
    moves += np.diag(1 - moves.sum(axis=1))
    dynamics = Autoregression.stationary([*persistence], np.array([[1, 0.6], [0.6, 1]]))
    pd = [0.0002, 0.0004, 0.001, 0.003, 0.011, 0.045, 0.22]
    return ProbitModel.from_averages(LETTERS, pd, [*loadings], dynamics, moves)


def demo_world() -> tuple[ProbitModel, Floats]:
    """The model and the cycle, over `DEMO_YEARS`, behind both the demo's default history and its ratings.

    The asset correlation is 15%, within Basel's range for corporates. The seed gives a typical cycle, which
    ends in an ordinary year.
    """
    model = example_model((0.42, 0.2), (0.4, 0.4))
    draws = seeded_rng(39, "demo cycle").standard_normal((len(DEMO_YEARS), model.dynamics.factors))
    return model, model.dynamics.simulate(draws)


def generate_rating_actions(
    obligors: int = 2000,
    years: range = range(1995, 2025),
    seed: int = 1,
    model: TransitionModel | None = None,
    factors: Floats | None = None,
) -> pl.DataFrame:
    """`obligor`, `date` and `rating` for a population that `model` moves once a year, on a random day.

    Obligors are first rated in the year before `years`. Some are withdrawn, and some are rated again after
    a default; newcomers replace the others. Letter grades get notches, which carry no information.
    `factors` (years, factors) is the cycle, by default drawn from the model.
    """
    model = model or example_model()
    if not model.has_migrations:
        raise InputError("Rating actions need a model of moves between grades, not a default-only one.")
    rng, default = seeded_rng(seed, "rating actions"), len(model.grades)
    if factors is None:
        factors = model.dynamics.simulate(rng.standard_normal((len(years), model.dynamics.factors)))
    mix = np.sin(np.pi * (np.arange(default) + 0.5) / default)  # most obligors are in the middle grades
    name, state = np.arange(obligors), rng.choice(default, obligors, p=mix / mix.sum())
    parts = [(name.copy(), years[0] - 1, rng.integers(0, 365, obligors), state.copy())]
    for year, matrix in zip(years, model.matrices(factors), strict=True):
        end = (rng.random(obligors)[:, None] > matrix.cumsum(axis=1)[state, :-1]).sum(axis=1)
        end[rng.random(obligors) < _WITHDRAWAL_RATE] = WITHDRAWN
        day = rng.integers(0, 364, obligors)
        acted = (end != state) | (rng.random(obligors) < 0.1)  # or a change of notch alone
        parts.append((name[acted], year, day[acted], end[acted]))
        gone = (end == default) | (end == WITHDRAWN)
        returns = (end == default) & (rng.random(obligors) < _RERATING_RATE)
        name[gone & ~returns] = name.max() + 1 + np.arange((gone & ~returns).sum())
        state = np.where(gone, rng.choice(default, obligors, p=mix / mix.sum()), end)
        state[returns] = default - 1
        parts.append((name[gone], year, rng.integers(day[gone] + 1, 365), state[gone]))

    names, states = (np.concatenate([part[i] for part in parts]) for i in (0, 3))
    days = np.concatenate([np.datetime64(f"{year:04d}-01-01") + day for _, year, day, _ in parts])
    symbols = np.array([*model.grades, "D", "NR"])[states]  # WITHDRAWN is the last position
    signs = np.where(np.isin(symbols, LETTERS[1:]), rng.choice(["+", "", "-"], len(states)), "")
    ratings = np.char.add(symbols, signs)
    frame = pl.DataFrame(
        {"obligor": [f"G{number + 1:06d}" for number in names], "date": days, "rating": ratings}
    )
    return frame.sort("date", "obligor")
