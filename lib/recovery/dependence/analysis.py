"""The `[dependence]` analysis: the joint law of PD and LGD, over all pairs and by class."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ....schemas.settings.dependence import DependenceSettings
from ...analysis import Context, Result
from ...credit.lgd import LgdLaw
from ...errors import InputError
from ...io.faults import listing
from ...io.periods import PeriodUnit
from ...loans.classes import EVERY_LOAN, class_names
from ...notes import Note, Notes
from .checks import MIN_PAIRS, Check, check, held_out
from .cycle_factor import sample_of_pairs
from .cycle_link import CycleLink, fit_cycle_link
from .model import DependenceFit, fit_dependence
from .pairs import Pairs, read_pairs

if TYPE_CHECKING:
    import xarray as xr


_MISFIT = 0.05  # in correlation, beyond what the sample's noise explains


@dataclass(frozen=True)
class ClassFit:
    fit: DependenceFit
    in_sample: Check
    out_of_sample: Check | None  # None with too few pairs on either side


@dataclass(frozen=True)
class DependenceResult(Result):
    settings: DependenceSettings
    pairs: Pairs
    pooled: ClassFit
    classes: dict[str, ClassFit]  # empty unless there are several
    small_classes: tuple[str, ...]  # which count only in the pooled fit
    validation_from: int | None  # the first period held out; None for a random set
    cycle_unit: PeriodUnit | None = None
    warnings: Notes = ()

    @property
    def lgd_law(self) -> LgdLaw:
        return self.pooled.fit.lgd_law

    @property
    def every_fit(self) -> list[tuple[str, ClassFit]]:
        return [(EVERY_LOAN, self.pooled), *self.classes.items()]

    def figures(self) -> dict[str, Any]:
        cycle = self.pooled.fit.cycle
        return _figures(self.pooled) | {
            "classes": {name: _figures(each) for name, each in self.classes.items()},
            "wrong_way": self.settings.wrong_way,
            "cycle": cycle.figures() if cycle else None,
        }

    def to_dataset(self) -> xr.Dataset:
        import xarray as xr

        fit = self.pooled.fit
        variables: dict[str, Any] = {
            "probability": (("pd", "lgd"), fit.law.probabilities),
            "pd_above": ("pd", np.append(np.nan, fit.law.pd.edges)),
            "lgd_above": ("lgd", np.append(np.nan, fit.law.lgd.edges)),
            "component_probability": (("component", "level"), fit.components),
            "trace": (("chain", "draw", "quantity"), fit.trace),
        }
        axes = {
            "pd": fit.law.pd.values,
            "lgd": fit.law.lgd.values,
            "component": np.array(["common", "pd", "lgd"], object),
            "quantity": np.array(["correlation", "mean_pd", "mean_lgd"], object),
        }
        return xr.Dataset(variables, axes, {"scale": fit.scale, "prior": fit.prior})

    def exports(self) -> dict[str, pl.DataFrame]:
        laws = []
        for name, each in self.every_fit:
            law = each.fit.law
            rows, columns = np.nonzero(law.probabilities > 1e-9)
            cells = {"pd": law.pd.values[rows], "lgd": law.lgd.values[columns]}
            laws.append(
                pl.DataFrame({"class": name, **cells, "probability": law.probabilities[rows, columns]})
            )
        return {"joint_law": pl.concat(laws)} | ({"pairs": self.pairs.frame} if self.pairs.effects else {})


def _figures(each: ClassFit) -> dict[str, Any]:
    fit = each.fit
    return {
        **asdict(fit.law.moments),
        "correlation_interval": list(fit.correlation_interval),
        "sample_correlation": fit.sample.correlation,
        **{
            name: getattr(fit, name)
            for name in ("pairs", "scale", "prior", "converged", "r_hat", "effective_draws", "sweeps")
        },
        "in_sample": {"pd_p_value": each.in_sample.pd_p_value, "lgd_p_value": each.in_sample.lgd_p_value},
        "out_of_sample": asdict(each.out_of_sample) if each.out_of_sample else None,
    }


def analyse(settings: DependenceSettings, context: Context) -> DependenceResult:
    pairs, cycle, unit = _evidence(context)
    validation, first = held_out(pairs.frame, settings.holdout, context.seed)
    frame = pairs.frame.with_columns(held_out=validation)
    names = class_names(frame["segment"]) if "segment" in frame.columns else []
    parts = {name: frame.filter(segment=name) for name in names if len(names) > 1}
    pooled = _fit_class(frame, settings, context)
    pooled = replace(pooled, fit=pooled.fit.with_cycle(cycle, settings.wrong_way))
    classes = {
        name: _fit_class(part, settings, context) for name, part in parts.items() if part.height >= MIN_PAIRS
    }
    small = tuple(name for name in parts if name not in classes)
    result = DependenceResult(settings, pairs, pooled, classes, small, first, unit)
    return replace(result, warnings=_warnings(result))


def _evidence(context: Context) -> tuple[Pairs, CycleLink | None, PeriodUnit | None]:
    if context.inputs.pairs is not None:
        pairs = read_pairs(context.inputs.pairs, context.as_of)
        if pairs.unit is None:
            return pairs, None, None
        period, pd, lgd = (pairs.frame[name].to_numpy() for name in ("period", "pd", "lgd"))
        return pairs, fit_cycle_link(sample_of_pairs(period, pd, lgd)), pairs.unit
    # Imported here, so that a table of pairs does not wait for the loan reader.
    from ...loans.analysis import LoansResult
    from .loan_cycle import sample_of_loans
    from .loan_models import pairs_of

    loans = context.result("loans", LoansResult)
    if loans is None:
        raise InputError('There are no PD-LGD pairs. Add pairs = "FILE" or loans = "FOLDER" under [inputs].')
    every = loans.settings.every
    return pairs_of(loans.tape), fit_cycle_link(sample_of_loans(loans.tape, every)), every


def _fit_class(frame: pl.DataFrame, settings: DependenceSettings, context: Context) -> ClassFit:
    def fitted(pairs: pl.DataFrame) -> DependenceFit:
        pd, lgd = pairs["pd"].to_numpy(), pairs["lgd"].to_numpy()
        return fit_dependence(pd, lgd, settings, context.seed, context.executor)

    fit, training, validation = fitted(frame), frame.filter(~pl.col("held_out")), frame.filter("held_out")
    enough = min(training.height, validation.height) >= MIN_PAIRS
    return ClassFit(fit, check(fit, frame), check(fitted(training), validation) if enough else None)


def _warnings(result: DependenceResult) -> Notes:
    warnings = list(result.pairs.warnings)
    if result.settings.wrong_way == "cycle":
        warnings += result.lgd_law.warnings
    if fault := misfit(result.pooled.fit, result.settings.scale):
        warnings.append(Note("poor-fit", fault))
    for name, each in result.classes.items():
        if fault := misfit(each.fit, result.settings.scale):
            warnings.append(Note("poor-fit", f"Class {name!r}: {fault}"))
    if small := result.small_classes:
        warnings.append(
            Note("small-class", f"{listing(small)}: under {MIN_PAIRS} pairs, so only in the pooled fit.")
        )
    checks = [(name, each.out_of_sample) for name, each in result.every_fit]
    if unsettled := [name for name, check in checks if check and not check.converged]:
        warnings.append(
            Note(
                "not-converged",
                f"The out-of-sample fit of {listing(unsettled)} did not converge. Raise --max-sweeps.",
            )
        )
    return tuple(warnings)


def misfit(fit: DependenceFit, scale: str) -> str | None:
    """Why the fit should not be relied on, if there is a reason."""
    seen, noise = fit.sample.correlation, 2 / math.sqrt(fit.pairs)
    if not fit.converged:
        return (
            f"The chains have not converged after {fit.sweeps:,} sweeps (R-hat {fit.r_hat:.2f}, "
            f"{fit.effective_draws:.0f} effective draws). Raise --max-sweeps, or use fewer levels."
        )
    if seen < -noise:
        return f"PD and LGD are negatively correlated ({seen:.3f}), which this model cannot express."
    fitted = np.nan_to_num(fit.correlation)
    if abs(fitted - seen) > _MISFIT + noise:
        remedy = (
            "Try other steps or a weaker prior." if scale in ("auto", "normal") else "Try the normal scale."
        )
        return f"The model gives a correlation of {fitted:.3f} where the pairs have {seen:.3f}. {remedy}"
    return None
