"""The table of expected credit loss by loan."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ...schemas.settings.valuation import MacroScenario, ValuationSettings
from ..numerics.arrays import Floats
from ..numerics.chunks import map_chunks
from ..numerics.sums import deterministic_sum, deterministic_total
from .book import BookTerms
from .ecl import ALL_PATHS, LoanFigures, Outlooks, TermStructures, impaired_loss, loan_figures, price_at_sale
from .staging import Staging

IN_DEFAULT = "default"  # in place of a grade; an in-house scale may have a grade D
_STORED_COLUMNS = ("obligor", "ead", "stage", "ecl", *LoanFigures._fields)


@dataclass(frozen=True)
class Provisions:
    loans: pl.DataFrame  # in the book's order
    weights: dict[str, float]  # of the macro scenarios
    ecl_by_scenario: dict[str, float]
    cumulative_pd: Floats  # (grades, periods), weighted over the scenarios

    def totals(self, by: str) -> pl.DataFrame:
        sums = [deterministic_sum(pl.col(name)) for name in ("ead", "ecl", "value")]
        return self.loans.group_by(by, maintain_order=True).agg(pl.len().alias("loans"), *sums)

    def total(self, column: str) -> float:
        return deterministic_total(self.loans[column])

    def summary(self) -> dict[str, Any]:
        by_stage = dict(self.totals("stage").select("stage", "ecl").iter_rows())
        return {
            "loans": self.loans.height,
            "exposure": self.total("ead"),
            "value": self.total("value"),
            "ecl": {
                "total": self.total("ecl"),
                "stage": {str(stage): by_stage.get(stage, 0.0) for stage in (1, 2, 3)},
                "scenario": self.ecl_by_scenario,
            },
        }

    def arrays(self) -> dict[str, Any]:
        return {
            "cumulative_pd": (("grade", "period"), self.cumulative_pd),
            **{name: ("loan", self.loans[name].to_numpy()) for name in _STORED_COLUMNS},
        }


def _term_structures(forecast: Outlooks, scenario: MacroScenario) -> TermStructures:
    return forecast.term_structures(scenario)


def provisions_for(
    book: BookTerms, forecast: Outlooks, settings: ValuationSettings, executor: Executor | None = None
) -> Provisions:
    scenarios, loans, grades = settings.macro or (ALL_PATHS,), book.loans, forecast.grades
    weights, per_year = np.array([scenario.weight for scenario in scenarios]), forecast.periods_per_year
    structures = list(map_chunks(_term_structures, forecast, scenarios, executor, "macro scenarios"))
    figures = loan_figures(loans, structures, settings, per_year, executor)
    marginal_pd = np.tensordot(weights, [structure.marginal_pd for structure in structures], 1)
    staging = Staging.of(book.portfolio, loans.grade, grades, forecast.long_run(), per_year, settings.staging)
    stages = staging.table(book.portfolio, loans, marginal_pd)

    prices = [price_at_sale(structure.price_shift, settings.workout * per_year) for structure in structures]
    stage, lost = stages["stage"].to_numpy(), impaired_loss(loans, np.array(prices)[:, None])
    impaired = LoanFigures(np.ones_like(lost), np.ones_like(lost), lost, lost, loans.ead - lost)
    figures = LoanFigures(*np.where(stage == 3, impaired, figures))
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
            "pd_lifetime_at_origination": staging.original_pd(loans),
        }
    )
    totals = {scenario.name: float(ecl[i].sum()) for i, scenario in enumerate(scenarios)}
    return Provisions(
        book.portfolio.beside(table),
        {each.name: each.weight for each in scenarios},
        totals,
        marginal_pd.cumsum(axis=1),
    )
