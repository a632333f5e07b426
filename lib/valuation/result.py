"""The outcome of `[valuation]`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ...schemas.settings.valuation import ValuationSettings
from ..analysis import Result
from ..formats import level_key
from ..notes import Notes
from .capital import CapitalLosses
from .comparison import GridAccuracy
from .grid import GridPlan, ValuationGrid
from .provisions import Provisions

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class GridFacts:
    model: str  # "paper" for the paper's four-factor model
    grades: tuple[str, ...]
    factors: int
    periods_per_year: int
    points: int
    periods: int
    check_scenarios: int

    @classmethod
    def of(cls, model: str, plan: GridPlan, grid: ValuationGrid) -> GridFacts:
        economy = plan.horizon.economy
        sizes = (len(grid.points), plan.periods, plan.check_scenarios)
        return cls(model, economy.grades, economy.factors, economy.periods_per_year, *sizes)


@dataclass(frozen=True)
class BookValuation:
    provisions: Provisions
    losses: CapitalLosses
    reference_value: float  # of the performing loans, from which `losses` are measured
    secured_loans: int
    lgd_from_recovery: bool
    sectors: int  # copies of the cycle
    facts: dict[str, Any]  # as `ResolvedBook.facts`

    def total(self, column: str) -> float:
        return self.provisions.total(column)

    def summary(self, levels: Sequence[float]) -> dict[str, Any]:
        total, parts = self.losses.total, {"default": self.losses.default, "migration": self.losses.migration}
        tails = {level_key(level): total.euler_weights("es", level) for level in levels}
        return {
            **self.provisions.summary(),
            "book": self.facts,
            "sectors": self.sectors,
            "reference_value": self.reference_value,
            **total.summary(levels),
            "capital": {level_key(level): total.var(level) - total.mean for level in levels},
            **{
                f"{name}_loss": part.summary(levels)
                | {"es_contribution": {key: float((tail * part.losses).sum()) for key, tail in tails.items()}}
                for name, part in parts.items()
            },
        }


@dataclass(frozen=True)
class ValuationResult(Result):
    settings: ValuationSettings
    grid: GridFacts
    comparison: GridAccuracy
    book: BookValuation | None  # None where the methods were compared on unit loans
    warnings: Notes = ()

    def figures(self) -> dict[str, Any]:
        comparison, keys = self.comparison, [level_key(level) for level in self.settings.levels]
        methods = {method: method for method in comparison.estimates} | {"default": comparison.chosen}
        worst = {name: comparison.worst_errors(method).tolist() for name, method in methods.items()}
        figures = {
            "model": self.grid.model,
            "method": comparison.chosen,
            "error": {name: dict(zip(keys, errors[1:], strict=True)) for name, errors in worst.items()},
            "el_error": {name: errors[0] for name, errors in worst.items()},
            "pd_error": {
                name: float(comparison.pd_errors[method].mean()) for name, method in methods.items()
            },
        }
        if self.book is not None:
            return figures | self.book.summary(self.settings.levels) | {"shortfall": self.settings.shortfall}
        by_rating = {
            name: {
                rating: dict(zip(["el", *keys], row, strict=True))
                for rating, row in zip(comparison.series, comparison.errors(method).tolist(), strict=True)
            }
            for name, method in methods.items()
        }
        return figures | {"error_by_rating": by_rating}

    def to_dataset(self) -> xr.Dataset:
        import xarray as xr

        comparison, methods = self.comparison, list(self.comparison.estimates)
        by_method = ("method", "series", "measure")
        arrays: dict[str, Any] = {
            "nested": (by_method[1:], comparison.nested),
            "estimate": (by_method, [comparison.estimates[method] for method in methods]),
            "error": (by_method, [comparison.errors(method) for method in methods]),
            "pd_error": (
                ("method", "grade", "period_after_horizon"),
                [comparison.pd_errors[m] for m in methods],
            ),
        }
        coordinates: dict[str, Any] = {
            "method": methods,
            "series": list(comparison.series),
            "measure": ["el", *map(level_key, comparison.levels)],
            "grade": list(self.grid.grades),
            "period_after_horizon": np.arange(1, self.grid.periods + 1),
        }
        if self.book is not None:
            provisions, losses = self.book.provisions, self.book.losses
            arrays |= {
                "default_loss": ("scenario", losses.default.losses),
                "migration_loss": ("scenario", losses.migration.losses),
                "weight": ("scenario", losses.default.weights),
                **provisions.arrays(),
            }
            coordinates["period"] = np.arange(1, provisions.cumulative_pd.shape[1] + 1)
        return xr.Dataset(arrays, coordinates, {"model": self.grid.model, "method": comparison.chosen})

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        if self.book is None:
            return {}
        return {"measures": self.book.losses.total.table(self.settings.levels), **self.exports()}

    def exports(self) -> Mapping[str, pl.DataFrame]:
        return {} if self.book is None else {"ecl": self.book.provisions.loans}


@dataclass(frozen=True)
class EclResult(Result):
    """Expected credit loss from given PDs. With no cycle to simulate there is no capital."""

    settings: ValuationSettings
    model: str  # "matrix" or "term structure"
    grades: tuple[str, ...]
    provisions: Provisions
    facts: dict[str, Any]  # as `ResolvedBook.facts`
    warnings: Notes = ()

    def figures(self) -> dict[str, Any]:
        about = {"model": self.model, "shortfall": self.settings.shortfall, "book": self.facts}
        return self.provisions.summary() | about

    def to_dataset(self) -> xr.Dataset:
        import xarray as xr

        periods = np.arange(1, self.provisions.cumulative_pd.shape[1] + 1)
        coordinates = {"grade": list(self.grades), "period": periods}
        return xr.Dataset(self.provisions.arrays(), coordinates, {"model": self.model})

    def exports(self) -> Mapping[str, pl.DataFrame]:
        return {"ecl": self.provisions.loans}
