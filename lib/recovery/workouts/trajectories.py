"""Recovery trajectories: what each defaulted loan had brought back, month by month."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import polars as pl

from ...errors import InputError
from ...io.faults import quoted
from ...notes import Note, Notes

if TYPE_CHECKING:
    from ...loans.tape import LoanTape

MAX_MONTHS = 600  # of a workout
KEY = ("loan", "default_month")
COLUMNS: dict[str, Any] = {
    "loan": pl.String,
    "default_month": pl.Int64,  # numbered as in `lib.io.periods`
    "cohort": pl.Int64,  # the month that orders loans for the out-of-sample check
    "kind": pl.String,  # workout, cured, early_sale, or removed: sold or repurchased with no known loss
    "months": pl.Int64,  # to the close, or to the last month at whose end it was still open
    "closed": pl.Boolean,
    "ead": pl.Float64,
    "amount": pl.Float64,  # the size of the loan
    "fico": pl.Float64,
    "segment": pl.String,
    "step_months": pl.List(pl.Int64),  # since default, rising
    "step_rates": pl.List(pl.Float64),  # recovered by then, as a fraction of `ead`
}
RECOVERED = pl.col("step_rates").list.last().fill_null(0.0)


@dataclass(frozen=True)
class Workouts:
    """One row per default, with `COLUMNS`."""

    frame: pl.DataFrame
    warnings: Notes = ()
    # How they were taken from loan files. None for a table.
    default_days: int | None = None
    interest: bool | None = None

    @classmethod
    def of(cls, loans: pl.DataFrame, steps: pl.DataFrame, warnings: Notes = ()) -> Workouts:
        """From a row per default, and `steps` with its key, `step_months` and `step_rates`."""
        paths = steps.sort("step_months", maintain_order=True).group_by(KEY).agg("step_months", "step_rates")
        frame = loans.join(paths, on=KEY, how="left").with_columns(
            pl.col("step_months", "step_rates").fill_null([])
        )
        return cls(frame.select(*COLUMNS).cast(pl.Schema(COLUMNS)).sort(KEY), warnings)

    def __len__(self) -> int:
        return self.frame.height

    def where(self, keep: pl.Expr | pl.Series) -> Workouts:
        return replace(self, frame=self.frame.filter(keep))

    def censored(self, after: pl.Expr) -> Workouts:
        """As they stood `after` so many months. Those for which that is negative had not begun."""
        frame = self.frame.with_columns(limit=after).filter(pl.col("limit") >= 0)
        known = (pl.col("step_months") - pl.col("limit")).list.eval(pl.element() <= 0).list.sum()
        ended = pl.col("months") + (pl.col("kind") == "removed") <= pl.col("limit")
        frame = frame.with_columns(
            pl.col("step_months", "step_rates").list.head(known),
            closed=pl.col("closed") & (pl.col("months") <= pl.col("limit")),
            months=pl.min_horizontal("months", "limit"),
            kind=pl.when(ended).then("kind").otherwise(pl.lit("workout")),
        )
        return replace(self, frame=frame.drop("limit"))

    def until(self, month: int) -> Workouts:
        return self.censored(month - pl.col("default_month"))

    def joined(self, newer: Workouts) -> Workouts:
        """Both sets. Where they share a default, such as one that has since closed, `newer` holds."""
        terms = {}
        for name in ("default_days", "interest"):
            old, new = getattr(self, name), getattr(newer, name)
            if None not in (old, new) and old != new:
                raise InputError(
                    f"The model's workouts have {name} = {old}, and the new ones {new}. "
                    f"Read the loan files with {name} = {old}."
                )
            terms[name] = new if old is None else old
        frame = pl.concat([self.frame, newer.frame]).unique(KEY, keep="last").sort(KEY)
        return Workouts(frame, (*self.warnings, *newer.warnings, *self._lost_to(newer)), **terms)

    def _lost_to(self, newer: Workouts) -> list[Note]:
        """A warning if `newer` looks like an older file, or like one of the latest payments alone."""
        shared = self.frame.join(newer.frame, on=KEY, suffix="_new")
        first, first_new = pl.col("step_months").list.min(), pl.col("step_months_new").list.min()
        begins_later = ~pl.col("closed") & (first < first_new.fill_null(MAX_MONTHS + 1))
        lost = shared.filter(begins_later | (pl.col("months_new") < pl.col("months")))["loan"].sort()
        if lost.is_empty():
            return []
        text = (
            f"{len(lost):,} workout(s), such as {quoted(lost[0])}, replace ones in the model that had "
            "earlier payments or were followed for longer. Give each workout's whole history, up to date."
        )
        return [Note("workouts-replaced", text)]


def workouts_of(tape: LoanTape, interest: bool = False) -> Workouts:
    """The trajectories in loan files, which have no dated cash flows.

    A trajectory is the fall in the balance since default, plus the net recovery at disposal: proceeds
    and other recoveries less expenses and, with `interest`, less the interest that went unpaid.
    A repurchase, or a sale whose loss is not disclosed, is censored in the month before.
    """
    outcome, months = pl.col("outcome"), pl.col("end_month") - pl.col("default_month")
    shortfall = pl.col("loss") if interest else pl.col("loss") - pl.col("interest")
    final = pl.when(outcome.is_in(["cured", "repaid"])).then(1.0).otherwise(1 - shortfall / pl.col("ead"))
    loans = tape.defaults.with_columns(
        cohort="first_payment",
        kind=pl.when(outcome.is_in(["cured", "early_sale"]))
        .then(outcome.cast(pl.String))
        .when(final.is_null() & (outcome != "open"))
        .then(pl.lit("removed"))
        .otherwise(pl.lit("workout")),
        months=pl.when(final.is_null() & (outcome != "open")).then(months - 1).otherwise(months),
        closed=final.is_not_null(),
        final=final,
        segment=None,
    ).filter(pl.col("months") >= 0)
    falls = (
        loans.drop_nulls("path_months")
        .explode("path_months", "path_balances")
        .with_columns(step_months=pl.col("path_months") - pl.col("default_month"))
        .filter(pl.col("step_months") <= pl.col("months") - pl.col("closed"))
        .select(*KEY, "step_months", step_rates=1 - pl.col("path_balances") / pl.col("ead"))
    )
    closes = loans.filter("closed").select(*KEY, step_months="months", step_rates="final")
    workouts = Workouts.of(loans, pl.concat([falls, closes], how="vertical_relaxed"))
    return replace(workouts, default_days=tape.default_days, interest=interest)
