"""IFRS 9 stages, and the table of expected credit loss by loan."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
import polars as pl

from ...schemas.settings.valuation import StagingSettings, ValuationSettings
from ..credit.scales import match_grade
from ..errors import InputError
from ..io.faults import listing
from ..numerics.arrays import Floats
from ..numerics.chunks import map_chunks
from ..numerics.sums import deterministic_sum
from .book import BookTerms
from .ecl import ALL_PATHS, EclModel, LoanFigures, impaired_loss, lifetime_pd, loan_figures

IN_DEFAULT = "default"  # in place of a grade; an in-house scale may have a grade D


@dataclass(frozen=True)
class Provisions:
    loans: pl.DataFrame  # in the book's order
    weights: dict[str, float]  # of the macro scenarios
    ecl_by_scenario: dict[str, float]
    cumulative_pd: Floats  # (grades, periods), weighted over the scenarios

    def totals(self, by: str) -> pl.DataFrame:
        sums = [deterministic_sum(pl.col(name)) for name in ("ead", "ecl", "value")]
        return self.loans.group_by(by, maintain_order=True).agg(pl.len().alias("loans"), *sums)


def provisions_for(
    book: BookTerms, forecast: EclModel, settings: ValuationSettings, executor: Executor | None = None
) -> Provisions:
    scenarios, loans, grades = settings.macro or (ALL_PATHS,), book.loans, forecast.economy.grades
    weights = np.array([scenario.weight for scenario in scenarios])
    structures = list(map_chunks(EclModel.term_structures, forecast, scenarios, executor, "macro scenarios"))
    figures = loan_figures(
        loans, structures, settings.discount_rate, forecast.economy.periods_per_year, executor
    )
    marginal_pd = np.tensordot(weights, [structure.marginal_pd for structure in structures], 1)
    year_pd = marginal_pd[:, : forecast.economy.periods_per_year].sum(axis=1)
    stages = _stages(book, grades, marginal_pd, year_pd, settings.staging)

    stage, lost = stages["stage"].to_numpy(), impaired_loss(loans)
    certain = np.ones(len(loans))
    impaired = LoanFigures(certain, certain, lost, lost, loans.ead - lost)
    figures = LoanFigures(*np.where(stage == 3, np.array(impaired)[:, None], figures))
    ecl = np.where(stage == 1, figures.ecl_12m, figures.ecl_lifetime)
    columns = {name: weights @ values for name, values in zip(figures._fields, figures, strict=True)}
    apart = {f"ecl ({scenario.name})": ecl[i] for i, scenario in enumerate(settings.macro)}
    table = pl.DataFrame(
        {
            "obligor": book.portfolio.frame["obligor"],
            "grade": pl.Series([*grades, IN_DEFAULT]).gather(loans.grade),
            "ead": loans.ead,
            **stages.to_dict(),
            "ecl": weights @ ecl,
            **columns,
            **apart,
        }
    )
    totals = {scenario.name: float(ecl[i].sum()) for i, scenario in enumerate(scenarios)}
    return Provisions(
        table, {each.name: each.weight for each in scenarios}, totals, marginal_pd.cumsum(axis=1)
    )


def _stages(
    book: BookTerms, grades: Sequence[str], marginal_pd: Floats, year_pd: Floats, rule: StagingSettings
) -> pl.DataFrame:
    """Each loan's `stage` and the `stage_reason`: the first trigger that it meets."""
    portfolio, loans, worst = book.portfolio, book.loans, len(grades) - 1
    given, late = portfolio.numbers("stage", np.nan), portfolio.numbers("days_past_due", 0.0)
    now = original = np.minimum(loans.grade, worst)
    if portfolio.has("origination_rating"):
        found = portfolio.grades("origination_rating", grades, "the migration model")
        original = np.where(found < 0, now, np.minimum(found, worst))
    risky = year_pd[now] >= rule.low_risk_pd
    pd_now, pd_original = (lifetime_pd(loans, grade, marginal_pd) for grade in (now, original))
    reasons = portfolio.default_reason
    triggers = [
        (3, "in default", loans.grade > worst),
        (3, "given in the book", given == 3),
        *((3, why, (reasons == why).fill_null(False).to_numpy()) for why in reasons.drop_nulls().unique()),
        *((stage, "given in the book", given == stage) for stage in (1, 2)),
        (2, f"more than {rule.past_due} days past due", late > rule.past_due),
        (2, "rated at or below the watch rating", now >= _watch_grade(rule.watch_rating, grades)),
        (2, f"down {rule.downgrades} grade(s) or more", risky & (now - original >= rule.downgrades)),
        (
            2,
            f"lifetime PD up {rule.pd_ratio:g} times or more",
            risky & (now > original) & (pd_now >= rule.pd_ratio * pd_original),
        ),
        (1, "no significant increase in risk", np.ones(len(loans), dtype=bool)),
    ]
    stages, texts, met = zip(*triggers, strict=True)
    return pl.DataFrame({"stage": stages, "stage_reason": texts})[pl.Series(np.argmax(met, axis=0))]


def _watch_grade(rating: str | None, grades: Sequence[str]) -> int:
    found = len(grades) if rating is None else match_grade(rating, grades)
    if found is None:
        raise InputError(
            f"The model has no grade for watch_rating {rating!r}. Use one of {listing(grades, 25)}."
        )
    return found
