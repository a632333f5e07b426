"""The `[dependence]` analysis: the joint law of PD and LGD, over all pairs and by class."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ....schemas.settings.dependence import DependenceSettings
from ...analysis import Context, Result
from ...credit.lgd import LgdLaw
from ...errors import InputError
from ...loans.classes import EVERY_LOAN, class_names
from .checks import MIN_PAIRS, Check, check, held_out
from .model import DependenceFit, fit_dependence
from .pairs import Pairs, read_pairs

if TYPE_CHECKING:
    import xarray as xr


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

    @property
    def lgd_law(self) -> LgdLaw:
        return self.pooled.fit.lgd_law

    @property
    def every_fit(self) -> list[tuple[str, ClassFit]]:
        return [(EVERY_LOAN, self.pooled), *self.classes.items()]

    def summary(self) -> dict[str, Any]:
        return _figures(self.pooled) | {
            "classes": {name: _figures(each) for name, each in self.classes.items()}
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
    pairs = _pairs(context)
    validation, first = held_out(pairs.frame, settings.holdout, context.seed)
    frame = pairs.frame.with_columns(held_out=validation)
    names = class_names(frame["segment"]) if "segment" in frame.columns else []
    parts = {name: frame.filter(segment=name) for name in names if len(names) > 1}
    pooled = _fit_class(frame, settings, context)
    classes = {
        name: _fit_class(part, settings, context) for name, part in parts.items() if part.height >= MIN_PAIRS
    }
    return DependenceResult(
        settings, pairs, pooled, classes, tuple(n for n in parts if n not in classes), first
    )


def _pairs(context: Context) -> Pairs:
    if context.inputs.pairs is not None:
        return read_pairs(context.inputs.pairs, context.as_of)
    # Imported here, so that a table of pairs does not wait for the loan reader.
    from ...loans.analysis import LoansResult
    from .loan_models import pairs_of

    loans = context.result("loans", LoansResult)
    if loans is None:
        raise InputError('There are no PD-LGD pairs. Add pairs = "FILE" or loans = "FOLDER" under [inputs].')
    return pairs_of(loans.tape)


def _fit_class(frame: pl.DataFrame, settings: DependenceSettings, context: Context) -> ClassFit:
    def fitted(pairs: pl.DataFrame) -> DependenceFit:
        pd, lgd = pairs["pd"].to_numpy(), pairs["lgd"].to_numpy()
        return fit_dependence(pd, lgd, settings, context.seed, context.executor)

    fit, training, validation = fitted(frame), frame.filter(~pl.col("held_out")), frame.filter("held_out")
    enough = min(training.height, validation.height) >= MIN_PAIRS
    return ClassFit(fit, check(fit, frame), check(fitted(training), validation) if enough else None)
