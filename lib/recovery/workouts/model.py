"""One recovery urn per class of loans, fitted to workouts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from ....schemas.settings.recovery import RecoverySettings
from ...credit.lgd import LgdLaw
from ...errors import InputError, require
from ...io.settings import validated
from ...loans.classes import class_names, classify
from ...numerics.arrays import Floats
from .law import WorkoutLaw
from .levels import CENSORED, RecoveryScale, Sojourns
from .priors import FLAT_MONTHS, neutral_kernel, prior_balls, read_expert_kernel, thesis_kernel
from .trajectories import KEY, RECOVERED, Workouts
from .urn import RecoveryUrn

_WORKOUTS = "the result of read_recoveries or workouts_of"


@dataclass(frozen=True)
class UrnRecipe:
    """What turns workouts into an urn."""

    scale: RecoveryScale
    prior: str | Floats  # the name of a prior set, or an expert's kernel
    strength: float = 1.0
    reinforcement: float = 1.0

    def fit(self, workouts: Workouts) -> RecoveryUrn:
        sojourns, levels = Sojourns.of(workouts, self.scale), len(self.scale)
        prior_months = FLAT_MONTHS if isinstance(self.prior, str) else self.prior.shape[1]
        span = max(prior_months, int(sojourns.months.max())) + 2
        counts = sojourns.counts(levels, span)
        kernel = self.prior
        if isinstance(kernel, str):
            kernel = neutral_kernel(counts) if kernel == "neutral" else thesis_kernel(kernel, counts)
        balls = self.strength * prior_balls(kernel, span) + self.reinforcement * counts
        # A level stands for the mean of the workouts that ended in it, with its midpoint as the prior.
        finals = workouts.frame.filter("closed").select(RECOVERED.clip(0, 1)).to_series().to_numpy()
        ended = self.scale.level(finals)
        total = self.strength * self.scale.midpoints + self.reinforcement * np.bincount(ended, finals, levels)
        values = total / (self.strength + self.reinforcement * np.bincount(ended, minlength=levels))
        return RecoveryUrn(self.scale, counts, balls, values)


@dataclass(frozen=True)
class RecoveryModel:
    settings: RecoverySettings
    workouts: Workouts  # all that were given, also those which the settings leave out
    recipe: UrnRecipe
    classes: dict[str, Workouts]  # as fitted
    urns: dict[str, RecoveryUrn]

    @property
    def fitted(self) -> Workouts:
        return Workouts(pl.concat([workouts.frame for workouts in self.classes.values()]))

    def predict(self, name: str | None = None) -> WorkoutLaw:
        """The law of the next default in a class, or in the mix of classes seen so far."""
        if name is not None:
            return self.urns[name].predict(self.settings.discount_rate)
        sizes = np.array([len(workouts) for workouts in self.classes.values()])
        return WorkoutLaw.mixture([self.predict(each) for each in self.urns], list(sizes / sizes.sum()))

    def predict_under_way(
        self, name: str, elapsed: int, recovered: float = 0.0, at_level: int | None = None
    ) -> WorkoutLaw:
        """The law of a workout in class `name` that is still open `elapsed` months after its default."""
        level = int(self.recipe.scale.level(recovered))
        stay = at_level if at_level is not None else 0 if level else elapsed
        # It may have more in hand than the rate for which its level stands.
        urn = replace(self.urns[name], values=np.maximum(self.urns[name].values, recovered))
        return urn.predict(self.settings.discount_rate, level, elapsed, stay)

    @property
    def lgd_law(self) -> LgdLaw:
        return self.predict().lgd_law

    def update(self, workouts: Workouts) -> "RecoveryModel":
        """The model of the old and the new workouts together. One that is in both counts once."""
        require(workouts, Workouts, "workouts", _WORKOUTS)
        return fit_recovery(self.workouts.joined(workouts), self.settings)

    def open_workouts(self) -> pl.DataFrame:
        """Each workout under way, as it stands whatever `censor_after` hides from the urns, with its
        expected further months and final recovery."""
        unfinished, frames = self.workouts.frame.filter(~pl.col("closed"), kind="workout"), []
        for name, urn in self.urns.items():
            frame = unfinished.join(self.classes[name].frame, on=KEY, how="semi", maintain_order="left")
            sojourns, (months, recovery, ends_here) = Sojourns.of(Workouts(frame), urn.scale), urn.prospects()
            last = sojourns.next == CENSORED
            state = sojourns.level[last], np.minimum(sojourns.months[last] + 1, months.shape[1] - 1)
            columns = frame.select("loan", pl.lit(name).alias("class"), "ead", "months", recovered=RECOVERED)
            ahead = np.maximum(columns["recovered"].to_numpy() - urn.values[state[0]], 0)
            frames.append(
                columns.with_columns(
                    expected_further_months=pl.Series(1 + months[state]),
                    expected_final_recovery=pl.Series(recovery[state] + ends_here[state] * ahead),
                )
            )
        return pl.concat(frames)


def fit_recovery(
    workouts: Workouts, settings: RecoverySettings | None = None, **options: Any
) -> RecoveryModel:
    """Fit the recovery urn. `options` are the keys of `[recovery]`."""
    require(workouts, Workouts, "workouts", _WORKOUTS)
    settings = validated(RecoverySettings, dict(settings or {}) | options)
    if settings.interest and not workouts.interest:
        raise InputError(
            "`interest` applies only to loan files; in Python, through workouts_of(tape, interest=True). "
            "In a table, enter unpaid interest as a cost."
        )
    used = workouts.where(pl.col("kind").is_in(counted_kinds(settings)))
    if settings.censor_after is not None:
        used = used.censored(pl.lit(settings.censor_after))
    if not len(used):
        hint = "Set cures or early_sales to count those." if len(workouts) else "Give files that hold some."
        raise InputError(f"There is no workout of a defaulted loan to learn from. {hint}")
    scale = _scale(used, settings)
    prior = read_expert_kernel(settings.expert, scale) if settings.expert else settings.prior
    recipe = UrnRecipe(scale, prior, settings.strength, settings.reinforcement)
    classes = _classes(used, settings)
    return RecoveryModel(
        settings, workouts, recipe, classes, {name: recipe.fit(w) for name, w in classes.items()}
    )


def counted_kinds(settings: RecoverySettings) -> list[str]:
    kinds = {"workout": True, "removed": True, "cured": settings.cures, "early_sale": settings.early_sales}
    return [kind for kind, counted in kinds.items() if counted]


def _scale(workouts: Workouts, settings: RecoverySettings) -> RecoveryScale:
    if settings.rate_edges:
        return RecoveryScale(settings.rate_edges)
    if settings.scale == "quantile":
        return RecoveryScale.by_quantile(workouts, settings.steps)
    return RecoveryScale.equal(settings.steps)


def _classes(workouts: Workouts, settings: RecoverySettings) -> dict[str, Workouts]:
    by, frame = settings.by, workouts.frame
    if by in ("fico", "segment") and not frame[by].count():
        raise InputError(
            f"The workouts have no {by}, so they cannot be classed by it. Add that column to the table."
        )
    if settings.class_edges and by not in ("fico", "size"):
        raise InputError("class_edges needs classes by fico or by size. Give one, or leave the edges out.")
    classes = classify(frame.with_columns(pl.col("segment").fill_null("(none)")), by, settings.class_edges)
    return {name: workouts.where(classes == name) for name in class_names(classes)}
