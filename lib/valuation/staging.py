"""IFRS 9 stages: has a loan's risk risen significantly since its origination?

Today's side of the comparison is the lifetime PD under the weighted outlook. The other side never moves with
the outlook: it is the long-run PD, over the same remaining life, of the grade or the PD at origination.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ...schemas.settings.valuation import StagingSettings
from ..credit.resolution import ResolvedBook
from ..credit.scales import match_grade
from ..errors import InputError
from ..io.faults import listing
from ..numerics.arrays import Bools, Floats, Ints
from .cashflows import Loans
from .ecl import lifetime_pd

Trigger = tuple[int, str, Bools]


@dataclass(frozen=True)
class Staging:
    """The rule, with what it knows of each loan beside its present grade and the outlook."""

    rule: StagingSettings
    per_year: int
    long_run: Floats  # (grades, periods): marginal PDs
    original: Ints  # the grade at origination
    curve: Ints  # the grade whose long-run PDs it had then
    multiple: Floats  # of that grade's hazard
    given: Floats  # the book's stage, or NaN
    late: Floats  # days past due
    watch: int  # the best grade that is in stage 2 as such

    @classmethod
    def of(
        cls,
        book: ResolvedBook,
        grade: Ints,
        grades: Sequence[str],
        long_run: Floats,
        per_year: int,
        rule: StagingSettings,
    ) -> "Staging":
        """`grade` is each loan's row of `long_run`.

        `grades` names the rows, or is empty if they are no ratings.
        """
        worst = len(long_run) - 1
        original = np.minimum(grade, worst)
        if grades and book.has("origination_rating"):
            found = book.grades("origination_rating", grades, "the migration model")
            original = np.where(found < 0, original, np.minimum(found, worst))
        curve, multiple, own = original.copy(), np.ones(len(book)), book.numbers("origination_pd", np.nan)
        if (stated := ~np.isnan(own)).any():
            hazard, yearly = _hazard(own[stated]), _hazard(long_run[:, :per_year].sum(axis=1))
            if grades:
                curve[stated] = np.abs(np.log(hazard[:, None] / yearly)).argmin(axis=1)
            multiple[stated] = hazard / yearly[curve[stated]]
        given, late = book.numbers("stage", np.nan), book.numbers("days_past_due", 0.0)
        watch = _watch_grade(rule.watch_rating, grades) if rule.watch_rating else worst + 1
        return cls(rule, per_year, long_run, original, curve, multiple, given, late, watch)

    def take(self, rows: Ints, later: bool) -> "Staging":
        """For some of the loans. At a `later` date stage 1 has to be earned again, and nothing cures."""
        columns = {name: getattr(self, name)[rows] for name in ("original", "curve", "multiple", "late")}
        given = np.where(self.given == 2, 2, np.nan) if later else self.given
        return replace(self, given=given[rows], **columns)

    def original_pd(self, loans: Loans) -> Floats:
        """Over each loan's remaining life."""
        return -np.expm1(-self.multiple * _hazard(lifetime_pd(loans, self.curve, self.long_run)))

    def triggers(self, loans: Loans, marginal_pd: Floats) -> list[Trigger]:
        """For performing loans. The first that a loan meets sets its stage."""
        rule, now = self.rule, np.minimum(loans.grade, len(marginal_pd) - 1)
        year_pd = marginal_pd[:, : self.per_year].sum(axis=1)[now]
        pd, before = lifetime_pd(loans, now, marginal_pd), self.original_pd(loans)
        risky, watch_pd = year_pd >= rule.low_risk_pd, rule.watch_pd or np.inf
        return [
            *((stage, "given in the book", self.given == stage) for stage in (1, 2)),
            (2, f"more than {rule.past_due} days past due", self.late > rule.past_due),
            (2, "rated at or below the watch rating", now >= self.watch),
            (2, f"12-month PD of {100 * watch_pd:g}% or more", year_pd >= watch_pd),
            (2, f"down {rule.downgrades} grade(s) or more", risky & (now - self.original >= rule.downgrades)),
            (2, f"lifetime PD up {rule.pd_ratio:g} times or more", risky & (pd >= rule.pd_ratio * before)),
            (
                2,
                f"lifetime PD up {100 * rule.pd_rise:g} points or more",
                risky & (pd - before >= rule.pd_rise),
            ),
            (1, "no significant increase in risk", np.ones(len(loans), dtype=bool)),
        ]

    def stages(self, loans: Loans, marginal_pd: Floats) -> Ints:
        """1 or 2."""
        stages, _, met = zip(*self.triggers(loans, marginal_pd), strict=True)
        return np.asarray(np.array(stages)[np.argmax(met, axis=0)])

    def table(self, book: ResolvedBook, loans: Loans, marginal_pd: Floats) -> pl.DataFrame:
        """Each loan's `stage` today, and the `stage_reason`."""
        reasons = book.default_reason
        triggers = [
            (3, "in default", loans.grade >= len(marginal_pd)),
            (3, "given in the book", self.given == 3),
            *(
                (3, why, (reasons == why).fill_null(False).to_numpy())
                for why in reasons.drop_nulls().unique()
            ),
            *self.triggers(loans, marginal_pd),
        ]
        stages, texts, met = zip(*triggers, strict=True)
        return pl.DataFrame({"stage": stages, "stage_reason": texts})[pl.Series(np.argmax(met, axis=0))]


def _hazard(pd: Floats) -> Floats:
    return np.asarray(-np.log1p(-np.clip(pd, 1e-12, 1 - 1e-12)))


def _watch_grade(rating: str, grades: Sequence[str]) -> int:
    found = match_grade(rating, grades) if grades else None
    if found is None:
        remedy = (
            f"Use one of {listing(grades, 25)}." if grades else "Its segments are no ratings: leave it out."
        )
        raise InputError(f"The model has no grade for watch_rating {rating!r}. {remedy}")
    return found
