"""The `[recovery]` analysis: the recovery urn, its checks and its LGD law."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ....schemas.settings.recovery import RecoverySettings
from ...analysis import Context, Result
from ...credit.lgd import LgdLaw
from ...errors import InputError
from ...formats import percent
from ...io.periods import last_known
from ...notes import Note, Notes
from .checks import MIN_WORKOUTS, Checks, run_checks
from .law import WorkoutLaw
from .model import RecoveryModel, counted_kinds, fit_recovery
from .stored import model_dataset, read_stored
from .table import read_recoveries
from .trajectories import Workouts, workouts_of

if TYPE_CHECKING:
    import xarray as xr


_MUCH_BEYOND_DATA = 0.05
_MUCH_LGD = 0.015


@dataclass(frozen=True)
class RecoveryResult(Result):
    model: RecoveryModel
    law: WorkoutLaw  # of the next default, over all classes
    checks: Checks
    under_way: dict[str, WorkoutLaw]  # by class, if the settings describe such a workout
    lgd_of_all_defaults: float | None  # with the cures and early sales, if some are left out
    warnings: Notes = ()

    @property
    def lgd_law(self) -> LgdLaw:
        return self.law.lgd_law

    def left_out(self, kind: str) -> int:
        kinds = self.model.workouts.frame["kind"]
        return 0 if kind in counted_kinds(self.model.settings) else int((kinds == kind).sum())

    def figures(self) -> dict[str, Any]:
        model, checks = self.model, self.checks
        classes = {}
        for name, workouts in model.classes.items():
            found = {"in_sample": checks.in_sample.get(name), "out_of_sample": checks.out_of_sample.get(name)}
            classes[name] = _figures(model.predict(name)) | _sizes(workouts)
            classes[name] |= {key: asdict(check) if check else None for key, check in found.items()}
            if self.under_way:
                classes[name]["under_way"] = _figures(self.under_way[name])
        return {
            **_figures(self.law),
            **_sizes(model.fitted),
            "cures_left_out": self.left_out("cured"),
            "early_sales_left_out": self.left_out("early_sale"),
            "classes": classes,
        }

    def to_dataset(self) -> xr.Dataset:
        dataset, law = model_dataset(self.model), self.lgd_law
        return dataset.assign(lgd_probability=("lgd", law.probabilities[0])).assign_coords(lgd=law.values)

    def exports(self) -> dict[str, pl.DataFrame]:
        months, levels = np.nonzero(self.law.probabilities > 1e-9)
        law = {
            "months": months,
            "final_recovery": np.array(self.model.recipe.scale.labels)[levels],
            "probability": self.law.probabilities[months, levels],
        }
        unfinished = self.model.open_workouts()
        tables = {"recovery_law": pl.DataFrame(law), "open_workouts": unfinished}
        return {name: table for name, table in tables.items() if table.height}


def _figures(law: WorkoutLaw) -> dict[str, Any]:
    return {
        name: getattr(law, name) for name in ("median_months", "mean_recovery", "mean_months", "mean_lgd")
    }


def _sizes(workouts: Workouts) -> dict[str, int]:
    return {"workouts": len(workouts), "censored": int((~workouts.frame["closed"]).sum())}


def analyse(settings: RecoverySettings, context: Context) -> RecoveryResult:
    workouts = None
    if settings.update is not None:
        workouts, settings = read_stored(settings.update.path, settings)
        if context.as_of is not None:
            workouts = workouts.until(last_known(context.as_of, "month"))
    if (new := _new_workouts(settings, context)) is not None:
        workouts = new if workouts is None else workouts.joined(new)
    if workouts is None:
        raise InputError('There are no workouts. Add recoveries = "FILE" or loans = "FOLDER" under [inputs].')
    model = fit_recovery(workouts, settings)
    under_way = {}
    if settings.elapsed is not None:
        state = settings.elapsed, settings.recovered, settings.at_level
        under_way = {name: model.predict_under_way(name, *state) for name in model.urns}
    of_all = None
    if len(model.fitted) < len(workouts):
        of_all = fit_recovery(workouts, settings, cures=True, early_sales=True).predict().mean_lgd
    result = RecoveryResult(model, model.predict(), run_checks(model, context.seed), under_way, of_all)
    return replace(result, warnings=_warnings(result))


def _new_workouts(settings: RecoverySettings, context: Context) -> Workouts | None:
    if context.inputs.recoveries is not None:
        return read_recoveries(context.inputs.recoveries, context.as_of)
    # Imported here, so that a table does not wait for the loan reader.
    from ...loans.analysis import LoansResult

    loans = context.result("loans", LoansResult)
    return None if loans is None else workouts_of(loans.tape, settings.interest)


def _warnings(result: RecoveryResult) -> Notes:
    settings, warnings = result.model.settings, diagnose(result.model)
    if result.lgd_of_all_defaults is not None:
        warnings.append(
            Note(
                "cures-left-out",
                f"As in the thesis, {result.left_out('cured'):,} cures and {result.left_out('early_sale'):,} "
                "sales with no workout are left out. Over all defaults the LGD is "
                f"{percent(result.lgd_of_all_defaults, 1)}: give --cures and --early-sales if it is to go "
                "with a PD that counts them.",
            )
        )
    if settings.validate_from and not result.checks.out_of_sample:
        warnings.append(
            Note(
                "not-validated",
                f"No out-of-sample check: it needs {MIN_WORKOUTS} closed workouts on each side of the date.",
            )
        )
    return tuple(warnings)


def diagnose(model: RecoveryModel) -> list[Note]:
    settings, warnings = model.settings, list(model.workouts.warnings)
    for name, urn in model.urns.items():
        if urn.beyond_data > _MUCH_BEYOND_DATA and settings.reinforcement:
            warnings.append(
                Note(
                    "beyond-data",
                    f"In class {name!r}, {percent(urn.beyond_data, 0)} of the predicted workouts go beyond "
                    "what any closed one shows, so their length and recovery rest on the prior.",
                )
            )
    warnings += _prior_bias(model)
    if settings.by == "fico" and (unscored := model.fitted.frame["fico"].null_count()):
        warnings.append(
            Note("missing-fico", f"{unscored:,} workout(s) have no FICO score, and join the lowest class.")
        )
    if settings.interest and settings.discount_rate:
        warnings.append(
            Note(
                "time-counted-twice",
                "Unpaid interest is deducted and recoveries are discounted, which counts time twice.",
            )
        )
    return warnings


def _prior_bias(model: RecoveryModel) -> list[Note]:
    """About the class whose LGD a prior of the thesis lowers most."""
    settings = model.settings
    if settings.expert or settings.prior == "neutral" or not settings.reinforcement:
        return []
    recipe = replace(model.recipe, prior="neutral")
    neutral = {
        name: recipe.fit(w).predict(settings.discount_rate).mean_lgd for name, w in model.classes.items()
    }
    own = {name: model.predict(name).mean_lgd for name in neutral}
    name = max(own, key=lambda each: neutral[each] - own[each])
    if neutral[name] - own[name] < _MUCH_LGD:
        return []
    text = (
        f"In class {name!r}, with {len(model.classes[name]):,} workout(s), the prior lowers the LGD from "
        f"{percent(neutral[name], 1)} to {percent(own[name], 1)}. Give --prior neutral to trust the data."
    )
    return [Note("optimistic-prior", text)]
