"""Kolmogorov-Smirnov checks of the predictive law, in and out of sample (Cheng, section 2.5.3).

Censored workouts count through the Aalen-Johansen estimate, which is Kaplan-Meier for the time.
Months and levels are heavily tied, so p-values come from samples drawn under the predictive law and
censored like the real ones. Out of sample, the training set is drawn again too: a two-sample test.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ...io.periods import period_of
from ...numerics.arrays import Floats
from ...numerics.chunks import seeded_rng
from .law import WorkoutLaw, quantile_position
from .levels import RecoveryScale
from .model import RecoveryModel, UrnRecipe
from .trajectories import RECOVERED, Workouts

PRIOR_SETS = ("empirical", "uniform", "flat")
REINFORCEMENTS = (100.0, 1.0, 0.01, 0.0)
MIN_WORKOUTS = 10  # closed ones, on either side of a check
_DRAWS = 199
_SIGNIFICANCE = 0.05
_FOLLOWED = 0.1  # months are compared while at least this share of workouts could be watched so long


@dataclass(frozen=True)
class Check:
    """Predicted against observed. An observed median is None where too many workouts are still open."""

    workouts: int
    median_months: int
    observed_median_months: int | None
    median_level: int
    observed_median_level: int | None
    months_distance: float
    months_p_value: float
    level_distance: float
    level_p_value: float
    level_gap: float  # `level_distance` with its sign: positive where more is recovered than predicted


@dataclass(frozen=True)
class Checks:
    in_sample: dict[str, Check]  # by class
    out_of_sample: dict[str, Check]
    validation_from: int | None  # the first cohort month held out
    priors: dict[str, list[Check]]  # by prior set, per reinforcement, with the classes pooled

    @property
    def fails_out_of_sample(self) -> bool:
        """By Simes's rule. With over five classes, Bonferroni's would ask for less than the least p-value."""
        p_values = sorted(p for c in self.out_of_sample.values() for p in (c.months_p_value, c.level_p_value))
        return any(p <= _SIGNIFICANCE * rank / len(p_values) for rank, p in enumerate(p_values, start=1))


def endings(workouts: Workouts, scale: RecoveryScale, months: int) -> Floats:
    """(months, levels + 1) workouts by the month and level of their close; the censored come last."""
    frame = workouts.frame
    length = frame["months"].to_numpy()
    closed = frame["closed"].to_numpy() & (length < months)
    column = np.where(closed, scale.level(frame.select(RECOVERED).to_series().to_numpy()), len(scale))
    table = np.zeros((months, len(scale) + 1))
    np.add.at(table, (np.minimum(length, months - 1), column), 1)
    return table


def incidence(table: Floats) -> Floats:
    """The Aalen-Johansen probability of closing in each month and level. Takes leading axes."""
    at_risk = table.sum(axis=-1)[..., ::-1].cumsum(axis=-1)[..., ::-1]
    hazards = table[..., :-1] / np.maximum(at_risk, 1)[..., None]
    return np.asarray(hazards * _before(1 - hazards.sum(axis=-1))[..., None])


def _before(factors: Floats) -> Floats:
    """The product of the factors before each month."""
    return np.concatenate([np.ones_like(factors[..., :1]), np.cumprod(factors[..., :-1], axis=-1)], axis=-1)


def _watched(table: Floats) -> Floats:
    """The probability that a workout could be watched in each month: Kaplan-Meier for the censoring."""
    still_open = table.sum(axis=1)[::-1].cumsum()[::-1] - table[:, :-1].sum(axis=1)
    return _before(1 - table[:, -1] / np.maximum(still_open, 1))


def _redrawn(table: Floats, predicted: Floats, rng: np.random.Generator) -> Floats:
    """Estimates from samples of the size and censoring of `table`, drawn from the `predicted` law."""
    watched = _watched(table)
    lost = -np.diff(watched, append=0.0) * np.maximum(1 - predicted.sum(axis=1).cumsum(), 0)
    cells = np.column_stack([predicted * watched[:, None], lost])
    samples = rng.multinomial(round(table.sum()), (cells / cells.sum()).ravel(), _DRAWS)
    return incidence(samples.reshape(_DRAWS, *cells.shape).astype(np.float64))


def _distances(difference: Floats) -> Floats:
    """The largest gap between the distribution functions of the month, and of the level."""
    return np.stack([np.abs(difference.sum(axis=axis).cumsum(axis=-1)).max(axis=-1) for axis in (-1, -2)], -1)


def check(
    law: WorkoutLaw,
    scale: RecoveryScale,
    sample: Workouts,
    training: Workouts | None,
    rng: np.random.Generator,
) -> Check:
    """Compare a predictive law with a `sample`. Give the `training` set if that is another one."""
    sets = [sample] if training is None else [sample, training]
    months = 1 + max(
        law.months_quantile(0.999), *(int(each.frame["months"].to_numpy().max()) for each in sets)
    )
    months = min(int((_watched(endings(each, scale, months)) >= _FOLLOWED).sum()) for each in sets)
    tables = [endings(each, scale, months) for each in sets]
    predicted = np.pad(law.probabilities, ((0, months), (0, 0)))[:months]
    observed = incidence(tables[0])
    reference = predicted if training is None else _redrawn(tables[1], predicted, rng)
    by_chance = _distances(_redrawn(tables[0], predicted, rng) - reference)
    distances = _distances(observed - predicted)
    p_values = (1 + (by_chance >= distances - 1e-12).sum(axis=0)) / (_DRAWS + 1)
    levels, gaps = observed.sum(axis=0), (predicted - observed).sum(axis=0).cumsum()
    # The median level is known only if it is the same wherever the workouts still open may end.
    bounds = {quantile_position(levels, 0.5 - unknown) for unknown in (0, 1 - levels.sum())}
    return Check(
        workouts=len(sample),
        median_months=law.median_months,
        observed_median_months=quantile_position(observed.sum(axis=1), 0.5) if levels.sum() >= 0.5 else None,
        median_level=law.median_level,
        observed_median_level=bounds.pop() if len(bounds) == 1 else None,
        months_distance=float(distances[0]),
        months_p_value=float(p_values[0]),
        level_distance=float(distances[1]),
        level_p_value=float(p_values[1]),
        level_gap=float(gaps[np.abs(gaps).argmax()]),
    )


def run_checks(model: RecoveryModel, seed: int) -> Checks:
    rng, recipe, everything = seeded_rng(seed, "recovery checks"), model.recipe, model.fitted
    first = _validation_start(model, everything)
    inside = {name: _check_fit(recipe, workouts, None, rng) for name, workouts in model.classes.items()}
    outside = {
        name: _check_fit(recipe, w, first, rng) for name, w in model.classes.items() if first is not None
    }
    if not any(outside.values()):
        first = None
    priors = {
        prior: [
            _check_fit(replace(recipe, prior=prior, reinforcement=r), everything, first, rng)
            for r in REINFORCEMENTS
        ]
        for prior in PRIOR_SETS
    }
    return Checks(
        {name: found for name, found in inside.items() if found},
        {name: found for name, found in outside.items() if found},
        first,
        {prior: [found for found in row if found] for prior, row in priors.items() if all(row)},
    )


def _validation_start(model: RecoveryModel, workouts: Workouts) -> int | None:
    settings, cohorts = model.settings, workouts.frame["cohort"].sort()
    if settings.validate_from is not None:
        return period_of(settings.validate_from, "month")
    later = cohorts.filter(cohorts > cohorts[0])
    if not settings.holdout or later.is_empty():
        return None
    return int(max(later[0], cohorts[min(int(len(cohorts) * (1 - settings.holdout)), len(cohorts) - 1)]))


def _check_fit(
    recipe: UrnRecipe, workouts: Workouts, first: int | None, rng: np.random.Generator
) -> Check | None:
    """Fit on the cohorts before `first` and check on the rest, or do both on all. None if too few."""
    training = sample = workouts
    if first is not None:
        training, sample = workouts.where(pl.col("cohort") < first), workouts.where(pl.col("cohort") >= first)
    if min(each.frame["closed"].sum() for each in (training, sample)) < MIN_WORKOUTS:
        return None
    return check(
        recipe.fit(training).predict(), recipe.scale, sample, None if first is None else training, rng
    )
