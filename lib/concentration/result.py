"""The result of the concentration analysis."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ...schemas.settings.concentration import ConcentrationSettings
from ..analysis import Result
from ..notes import Notes
from ..numerics.arrays import Floats
from ..numerics.sums import deterministic_total
from .exact import Tail
from .what_if import CHANGES

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Concentration(Result):
    """Losses and adjustments are fractions of total exposure. None marks a method that gave no value."""

    settings: ConcentrationSettings
    pds: str  # where the PDs come from, in words
    book: dict[str, Any]  # as `ResolvedBook.facts`
    fine_grained: Tail
    exact: Tail  # the adjustments to VaR and ES
    first_order: float | None
    simplified: float | None
    sampled: Tail | None
    scenarios: int
    neural: float | None
    neural_error: float | None  # mean absolute, on the network's test books
    borrowers: pl.DataFrame  # their inputs, and the what-if changes of the exact adjustment
    what_if_error: float
    new_loans: pl.DataFrame | None
    tail: Floats  # (3, points): chances, and the losses that the book and its fine-grained twin so exceed
    warnings: Notes
    assumptions: tuple[str, ...]

    @property
    def ga(self) -> dict[str, float | None]:
        """The adjustment to VaR by method."""
        return {
            "exact": self.exact.var,
            "first_order": self.first_order,
            "first_order_simplified": self.simplified,
            "importance_sampling": self.sampled.var if self.sampled else None,
            "neural": self.neural,
        }

    @property
    def var(self) -> float:
        return self.fine_grained.var + self.exact.var

    @property
    def es(self) -> float:
        return self.fine_grained.es + self.exact.es

    @property
    def exposure(self) -> float:
        return deterministic_total(self.borrowers["exposure"])

    @property
    def herfindahl(self) -> float:
        return deterministic_total(self.borrowers["share"] ** 2)

    @property
    def what_if(self) -> pl.DataFrame:
        """The borrowers that were changed, ranked by their contribution to the adjustment."""
        return self.borrowers.filter(pl.col("increase").is_not_null())

    def figures(self) -> dict[str, Any]:
        return {
            "model": self.settings.model,
            "level": self.settings.level,
            "borrowers": self.borrowers.height,
            "exposure": self.exposure,
            "book": self.book,
            "herfindahl": self.herfindahl,
            "ga": self.ga,
            "ga_error": self._by_method("var_error"),
            "ga_es": self._by_method("es"),
            "ga_es_error": self._by_method("es_error"),
            "loss": {"var": self.var, "es": self.es},
            "fine_grained": {"var": self.fine_grained.var, "es": self.fine_grained.es},
            "what_if": self.what_if.select("obligor", "share", "contribution", *CHANGES).to_dicts(),
            "new_loans": [] if self.new_loans is None else self.new_loans.to_dicts(),
        }

    def _by_method(self, field: str) -> dict[str, float | None]:
        return {
            "exact": getattr(self.exact, field),
            "importance_sampling": self.sampled and getattr(self.sampled, field),
        }

    def to_dataset(self) -> xr.Dataset:
        import xarray as xr

        summary, methods = self.summary(), list(self.ga)
        variables: dict[str, Any] = {
            key: ("estimator", np.array([summary[key].get(method) for method in methods], dtype=np.float64))
            for key in ("ga", "ga_error", "ga_es", "ga_es_error")
        }
        variables |= {column.name: ("obligor", column.to_numpy()) for column in self.borrowers}
        variables |= {"loss": ("exceedance", self.tail[1]), "fine_grained_loss": ("exceedance", self.tail[2])}
        if self.new_loans is not None:
            offers = self.new_loans.with_columns(pl.col("obligor").fill_null(""))
            variables |= {f"new_loan_{column.name}": ("new_loan", column.to_numpy()) for column in offers}
        coordinates = {"estimator": np.array(methods, dtype=object), "exceedance": self.tail[0]}
        about = {key: summary[key] for key in ("model", "level", "herfindahl", "loss", "fine_grained")}
        return xr.Dataset(variables, coordinates, about | {"units": "fractions of total exposure"})

    def exports(self) -> Mapping[str, pl.DataFrame]:
        return {"concentration_borrowers": self.borrowers}
