"""The `[backtest_pd]` analysis: every test, on the whole table and on each of its periods."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import polars as pl
from scipy.special import ndtr

from ....schemas.settings.backtest_pd import BacktestPdSettings
from ...analysis import Context, Result
from ...io.periods import period_label
from ...notes import Note, Notes
from ...numerics.arrays import Floats
from ...numerics.chunks import seeded_rng
from ..rule import SIZE
from .calibration import HosmerLemeshow, PdTests, upper_bound
from .discrimination import auc_with_error
from .outcomes import Outcomes, ordered_grades, read_outcomes
from .stability import Moves, stability_index

if TYPE_CHECKING:
    import xarray as xr

PORTFOLIO = "the whole portfolio"
_FEW_DEFAULTS = 10  # below which DeLong's error is too small


@dataclass(frozen=True)
class Group:
    """A grade, or all of them."""

    obligors: int
    defaults: int
    pd: float | None
    tests: PdTests | None

    def figures(self) -> dict[str, Any]:
        tests = asdict(self.tests) if self.tests else dict.fromkeys(field.name for field in fields(PdTests))
        counts = {"obligors": self.obligors, "defaults": self.defaults}
        return counts | {"default_rate": self.defaults / self.obligors, "pd": self.pd} | tests


@dataclass(frozen=True)
class Cohort:
    """The tests of one period, or of several together."""

    portfolio: Group
    grades: dict[str, Group]  # best first
    auc: float | None
    auc_se: float | None
    hosmer_lemeshow: HosmerLemeshow | None

    def too_low(self, correlated: bool) -> list[str]:
        """Where the binomial test fails, with the 5% shared among the grades and their total."""
        groups = self.grades | ({PORTFOLIO: self.portfolio} if len(self.grades) > 1 else {})
        return [
            name
            for name, group in groups.items()
            if (tests := group.tests)
            and (tests.binomial_correlated if correlated else tests.binomial) <= SIZE / len(groups)
        ]

    @property
    def verdict(self) -> Literal["rejected", "doubtful", "not rejected"] | None:
        if self.portfolio.tests is None:
            return None
        return "rejected" if self.too_low(True) else "doubtful" if self.too_low(False) else "not rejected"

    def figures(self) -> dict[str, Any]:
        fit = self.hosmer_lemeshow
        return {
            "auc": self.auc,
            "auc_se": self.auc_se,
            "accuracy_ratio": None if self.auc is None else 2 * self.auc - 1,
            "hosmer_lemeshow": fit.p_value if fit else None,
            "hosmer_lemeshow_exact": fit.p_value_exact if fit else None,
            "hosmer_lemeshow_statistic": fit.statistic if fit else None,
            "verdict": self.verdict,
            **self.portfolio.figures(),
            "grades": {name: group.figures() for name, group in self.grades.items()},
        }


@dataclass(frozen=True)
class Change:
    """Since the period before."""

    psi: float
    auc_fall: float | None  # the p-value of no fall in the AUC
    moves: Moves | None


@dataclass(frozen=True)
class PdBacktestResult(Result):
    settings: BacktestPdSettings
    pooled: Cohort
    bounds: dict[str, tuple[float, float]]  # Pluto-Tasche by grade: independent, and correlated
    periods: dict[str, Cohort]  # empty unless there are several
    changes: dict[str, Change]
    warnings: Notes = ()

    def figures(self) -> dict[str, Any]:
        figures = self.pooled.figures()
        for name, (independent, correlated) in self.bounds.items():
            figures["grades"][name] |= {"pluto_tasche": independent, "pluto_tasche_correlated": correlated}
        return figures | {
            "asset_correlation": self.settings.asset_correlation,
            "confidence": self.settings.confidence,
            "periods": {label: cohort.figures() for label, cohort in self.periods.items()},
            "stability": {label: asdict(change) for label, change in self.changes.items()},
        }

    def exports(self) -> dict[str, pl.DataFrame]:
        figures = self.figures()
        rows = {
            "pd_backtest": [{"grade": name} | grade for name, grade in figures["grades"].items()],
            "pd_backtest_by_period": [
                {"period": label, "grade": name} | grade
                for label, period in figures["periods"].items()
                for name, grade in period["grades"].items()
            ],
        }
        return {name: pl.DataFrame(some).cast({pl.Null: pl.Float64}) for name, some in rows.items() if some}

    def to_dataset(self) -> xr.Dataset:
        import xarray as xr

        table = self.exports()["pd_backtest"]
        variables = {column.name: ("grade", column.to_numpy()) for column in table.drop("grade")}
        return xr.Dataset(variables, {"grade": np.array(table["grade"].to_list(), dtype=object)})


def analyse(settings: BacktestPdSettings, context: Context) -> PdBacktestResult:
    return backtest_pd(read_outcomes(context.source("outcomes")).until(context.as_of), settings, context.seed)


def backtest_pd(outcomes: Outcomes, settings: BacktestPdSettings, seed: int = 1) -> PdBacktestResult:
    outcomes = outcomes.performing(settings.order)
    names, notes = ordered_grades(outcomes.frame, settings)
    place = pl.col("rating").replace_strict(names, range(len(names)), return_dtype=pl.Int64)
    frame, unit = outcomes.frame.with_columns(place=place), outcomes.unit
    parts = frame.sort("period", maintain_order=True).partition_by("period") if unit else [frame]
    cells = np.stack([_counts(part, len(names)) for part in parts], axis=1)

    def tested(some: Floats) -> Cohort:
        return _cohort(some, names, "pd" in frame.columns, settings.asset_correlation, seed)

    pooled, periods, changes = tested(cells), {}, {}
    if unit and len(parts) > 1:
        labels = [period_label(part["period"][0], unit) for part in parts]
        periods = {label: tested(cells[:, [row]]) for row, label in enumerate(labels)}
        for row in range(1, len(parts)):
            changes[labels[row]] = Change(
                stability_index(cells[0, row - 1], cells[0, row]),
                _auc_fall(periods[labels[row - 1]], periods[labels[row]]),
                Moves.between(parts[row - 1], parts[row]),
            )
        if unit not in ("year", "index"):
            text = (
                f"The periods are {unit}s. If each row's defaults are counted over a year, the periods "
                "overlap and their pooled tests are too strict: read those of single periods."
            )
            notes.append(Note("periods-may-overlap", text))
    if 0 < (few := pooled.portfolio.defaults) < _FEW_DEFAULTS:
        notes.append(
            Note("few-defaults", f"With {few} default(s), the AUC is less certain than its error says.")
        )
    bounds = {name: _bounds(cells[:, :, at:].sum(axis=2), settings) for at, name in enumerate(names)}
    return PdBacktestResult(settings, pooled, bounds, periods, changes, (*outcomes.warnings, *notes))


def _counts(frame: pl.DataFrame, grades: int) -> Floats:
    """(3, grades): obligors, defaults, and defaults due."""
    obligors = frame["obligors"].to_numpy()
    due = obligors * (frame["pd"].to_numpy() if "pd" in frame.columns else 0.0)
    columns = (obligors, frame["defaults"].to_numpy(), due)
    return np.array([np.bincount(frame["place"].to_numpy(), column, grades) for column in columns])


def _cohort(cells: Floats, names: list[str], has_pd: bool, correlation: float, seed: int) -> Cohort:
    """From (3, periods, grades)."""

    def group(obligors: Floats, defaults: Floats, due: Floats) -> Group:
        counts = int(obligors.sum()), int(defaults.sum())
        if not has_pd:
            return Group(*counts, None, None)
        tests = PdTests.of(obligors, defaults, due / np.maximum(obligors, 1), correlation)
        return Group(*counts, float(due.sum() / obligors.sum()), tests)

    used = np.flatnonzero(cells[0].any(axis=0))
    obligors, defaults, due = cells.sum(axis=1)[:, used]
    rng = seeded_rng(seed, "Hosmer-Lemeshow")
    fit = HosmerLemeshow.of(obligors, defaults, due / obligors, rng) if has_pd else None
    grades = {names[at]: group(*cells[:, :, [at]]) for at in used}
    return Cohort(group(*cells), grades, *auc_with_error(obligors, defaults), fit)


def _bounds(pooled: Floats, settings: BacktestPdSettings) -> tuple[float, float]:
    """From the (3, periods) counts of a grade and all worse ones."""
    given = pooled[0], float(pooled[1].sum()), settings.confidence
    return upper_bound(*given, 0.0), upper_bound(*given, settings.asset_correlation)


def _auc_fall(before: Cohort, after: Cohort) -> float | None:
    if before.auc is None or after.auc is None or not before.auc_se or not after.auc_se:
        return None
    return float(ndtr((after.auc - before.auc) / math.hypot(before.auc_se, after.auc_se)))
