"""The result of `[capital]`."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ...schemas.settings.capital import CapitalSettings
from ..analysis import Result
from ..credit.distribution import MEASURES, LossDistribution
from ..credit.irb import RWA_PER_CAPITAL
from ..errors import InputError
from ..formats import level_key
from ..notes import Notes
from .engine import ScenarioPlan
from .model_risk import ModelRisk
from .reverse import ReverseStress
from .snapshot import SUFFIX, Snapshot, factor_draws, packed
from .specification import Specification

if TYPE_CHECKING:
    import xarray as xr

_LISTED = 10  # rows of each contribution table in the summary
_MOST_LINES = 50  # a table up to this long has its capital in the summary, and so in MLflow
_IN_DEFAULT = (pl.col("ead_in_default") > 0) & (pl.col("ead_in_default") >= pl.col("ead"))


@dataclass(frozen=True)
class BookFigures:
    obligors: int
    loans: int
    exposure: float
    irb_capital: float
    irb_el: float
    rwa_by_class: dict[str, float]
    floors: dict[str, int]  # under Basel III, the number of loans on which each binds
    in_default: dict[str, Any]
    formula: str  # the asset class, or "asset-class" for several
    irb_pds: str  # where the PDs of IRB capital come from, in words
    facts: dict[str, Any]
    unchanged_value: float | None  # in migration mode: at the horizon, if no rating moves


@dataclass(frozen=True)
class CaseFigures:
    """Another case beside the base case. `figures` has a summary's keys, and the changes from the base."""

    figures: dict[str, Any]

    @classmethod
    def of(cls, case: LossDistribution, base: LossDistribution, levels: Sequence[float]) -> CaseFigures:
        figures = case.summary(levels)
        for measure in MEASURES:
            changes = {level_key(level): case.change_from(base, measure, level) for level in levels}
            figures[f"{measure}_change"] = {key: change for key, (change, _) in changes.items()}
            figures[f"{measure}_change_se"] = {key: error for key, (_, error) in changes.items()}
        return cls(figures)


@dataclass(frozen=True)
class CapitalResult(Result):
    settings: CapitalSettings
    specification: Specification
    seed: int
    model: str
    model_title: str
    pds: str  # where the simulated PDs come from, in words
    period: str  # the horizon
    distribution: LossDistribution
    plan: ScenarioPlan | None  # None if the distribution is exact
    expected_loss: float  # the model's exact one
    book: BookFigures | None  # None where each default counts as one
    contribution_level: float
    contributions: dict[str, pl.DataFrame]  # by "obligor" and by other columns, the riskiest first
    facilities: pl.DataFrame | None  # the book's rows, each with its IRB figures and its contributions
    stresses: dict[str, CaseFigures]
    independent_lgd: CaseFigures | None  # where LGD depends on the scenario: the same law without that link
    model_risk: ModelRisk | None  # where the model is a fitted one
    assumptions: tuple[str, ...]  # of the model
    conventions: tuple[str, ...]  # the horizon, and what went into the IRB figure
    warnings: Notes
    reverse: ReverseStress | None = None

    @property
    def method(self) -> str:
        return "exact" if self.plan is None else "importance sampling" if self.plan.proposal else "plain"

    def economic_capital(self, level: float) -> float:
        """VaR less the exact expected loss."""
        return self.distribution.var(level) - self.expected_loss

    @property
    def wrong_way(self) -> dict[str, Any] | None:
        """What the link between LGD and defaults adds to VaR and ES."""
        if self.independent_lgd is None:
            return None
        figures = self.independent_lgd.figures
        extra = {name: {key: -value for key, value in figures[f"{name}_change"].items()} for name in MEASURES}
        return extra | {f"{name}_se": figures[f"{name}_change_se"] for name in MEASURES}

    def figures(self) -> dict[str, Any]:
        summary: dict[str, Any] = self.distribution.summary(self.settings.levels) | {
            "el_se": self.distribution.mean_se,
            "el_exact": self.expected_loss,
            "economic_capital": {level_key(q): self.economic_capital(q) for q in self.settings.levels},
            "model": self.model,
            "method": self.method,
            "conditional": self.plan is not None and self.plan.sobol,
            "scenarios": self.plan.scenarios if self.plan else None,
            "period": self.period,
            "unit": "exposure" if self.book else "defaults",
            "assumptions": [*self.assumptions, *self.conventions],
        }
        if book := self.book:
            summary |= {"obligors": book.obligors, "exposure": book.exposure, "irb_capital": book.irb_capital}
            summary |= {"irb_formula": book.formula, "book": book.facts, "currency": book.facts["currency"]}
            summary |= {"rwa": RWA_PER_CAPITAL * book.irb_capital, "rwa_by_class": book.rwa_by_class}
            summary |= {"irb_el": book.irb_el, "floors": book.floors, "in_default": book.in_default}
            if book.unchanged_value is not None:
                summary["mean_value"] = book.unchanged_value - self.expected_loss
        if self.contributions:
            largest = {
                name: (performing(table) if name == "obligor" else table).head(_LISTED).to_dicts()
                for name, table in self.contributions.items()
            }
            summary["contributions"] = {"level": self.contribution_level, "largest": largest}
            if self.book:
                apart = self.contributions["obligor"].filter(_IN_DEFAULT)
                summary["contributions"]["in_default"] = apart.head(_LISTED).to_dicts()
            summary["capital_by"] = {
                name: dict(table.select(name, "capital").iter_rows())
                for name, table in self.contributions.items()
                if name != "obligor" and table.height <= _MOST_LINES
            }
        if self.model_risk:
            summary["model_risk"] = self.model_risk.figures()
        if self.stresses:
            summary["stress"] = {name: case.figures for name, case in self.stresses.items()}
        if self.reverse:
            summary["reverse"] = asdict(self.reverse)
        if self.wrong_way:
            summary["wrong_way"] = self.wrong_way
        return summary

    def to_dataset(self) -> xr.Dataset:
        import xarray as xr

        law, levels = self.distribution, self.settings.levels
        summary = law.summary(levels)
        by_level = ("var", "es", "var_se", "es_se")
        variables: dict[str, Any] = {"loss": ("scenario", law.losses), "weight": ("scenario", law.weights)}
        variables |= {"el": law.mean, "el_exact": self.expected_loss, "sd": law.sd}
        variables |= {name: ("level", list(summary[name].values())) for name in by_level}
        variables["economic_capital"] = ("level", [self.economic_capital(q) for q in levels])
        coordinates: dict[str, Any] = {"level": list(levels)}
        for column, table in self.contributions.items():
            dimension = column if column.isascii() and column.isidentifier() else f"group_{len(coordinates)}"
            dimension += "_" * (dimension in {*variables, "level", "scenario", "stress"})
            coordinates[dimension] = table[column].to_numpy().astype(object)
            variables |= {
                f"{name}_by_{dimension}": (dimension, table[name].to_numpy())
                for name in ("el", *MEASURES, "capital", "es_se", "var_se")
            }
        if self.stresses:
            coordinates["stress"] = np.array(list(self.stresses), dtype=object)
            for name in by_level:
                rows = [[case.figures[name][level_key(q)] for q in levels] for case in self.stresses.values()]
                variables[f"stressed_{name}"] = (("stress", "level"), rows)
        about = {"model": self.model, "method": self.method, "period": self.period, "block": law.block}
        return xr.Dataset(variables, coordinates, about | {"contribution_level": self.contribution_level})

    def snapshot(self) -> Snapshot:
        if (table := self.facilities) is None:
            raise InputError('This needs the capital of a book. Add portfolio = "FILE" under [inputs].')
        return Snapshot(
            self.specification,
            self.settings,
            self.seed,
            self.contribution_level,
            self.distribution,
            self.expected_loss,
            table["rwa"].to_numpy(),
            table["capital"].to_numpy() if self.contributions else None,
            None if self.plan is None else factor_draws(self.plan),
        )

    def attachments(self) -> Mapping[str, bytes]:
        content = self.book and packed(self.snapshot())
        return {SUFFIX: content} if content else {}

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        return {"measures": self.distribution.table(self.settings.levels), **self.exports()}

    def exports(self) -> Mapping[str, pl.DataFrame]:
        tables = self.contributions.items()
        named = {"contributions_by_" + re.sub(r"\W", "_", name)[:80]: table for name, table in tables}
        return named if self.facilities is None else named | {"capital_by_facility": self.facilities}


def performing(table: pl.DataFrame) -> pl.DataFrame:
    """A contribution table without the rows that are wholly in default."""
    return table.filter(~_IN_DEFAULT) if "ead_in_default" in table.columns else table
