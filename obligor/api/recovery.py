"""Loan files, workouts, and the urns that are fitted to them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from datetime import date
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from obligor.api.conventions import (
    Day,
    Table,
    announce,
    announced,
    public,
    read,
    settings_from,
    source_from,
)
from obligor.lib.errors import InputError, require
from obligor.lib.io.frames import saved_input
from obligor.lib.io.workspace import WORKSPACE
from obligor.lib.loans import generate
from obligor.lib.loans import tape as tapes
from obligor.lib.loans.tape import LoanTape
from obligor.lib.notes import Note
from obligor.lib.recovery.dependence import model as joint
from obligor.lib.recovery.dependence.analysis import misfit
from obligor.lib.recovery.dependence.cycle_factor import sample_of_pairs
from obligor.lib.recovery.dependence.cycle_link import fit_cycle_link
from obligor.lib.recovery.workouts import model, table, trajectories
from obligor.lib.recovery.workouts.analysis import diagnose
from obligor.lib.recovery.workouts.trajectories import Workouts
from obligor.schemas.settings.base import Source
from obligor.schemas.settings.dependence import DependenceSettings
from obligor.schemas.settings.loans import LoansSettings
from obligor.schemas.settings.recovery import RecoverySettings

_SETTINGS = "The same keys as one mapping, which the keywords override."
generate_loan_files = public(
    folder="Where to write them.",
    loans="How many in all.",
    release="The release of the data set whose layout the files have.",
    years="The vintages.",
    cut_off="The last day of the history.",
    zipped="Whether each vintage's files go in a zip, as downloads do.",
    price_drop="How strongly sale prices fall in a bad period.",
)(generate.generate_loan_files)


@public(
    LoansSettings,
    paths="Freddie Mac files, zips or folders, or frames that hold a file's fields in their order.",
    workspace="Where parsed vintages are kept for next time.",
)
def read_loans(
    paths: Table | Sequence[Table],
    default_days: int = 180,
    as_of: Day = None,
    workspace: str | Path = WORKSPACE,
    executor: Executor | None = None,
) -> LoanTape:
    """Read loan-level files into a tape of every loan and its fate."""
    files = saved_input("loans", paths, Path(workspace))
    return announced(tapes.read_loans(files, default_days, as_of, workspace, executor))


@public(Source)
def read_recoveries(
    path: Table,
    as_of: Day = None,
    *,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    dates: Literal["day-first", "month-first"] | None = None,
    percent: Sequence[str] | None = None,
    fraction: Sequence[str] | None = None,
    rows: str | None = None,
    ignore: Sequence[str] | None = None,
    assume: Sequence[str] | None = None,
) -> Workouts:
    """Read dated recoveries. Open workouts are censored at `as_of`, or else in the table's last month."""
    return announced(table.read_recoveries(source_from("recoveries", locals()), as_of))


@public(tape="The result of `read_loans`.", interest="Deduct unpaid interest, as the files' own loss does.")
def workouts_of(tape: LoanTape, interest: bool = False) -> Workouts:
    """The recovery trajectories in loan files."""
    require(tape, LoanTape, "tape", "the result of read_loans")
    return trajectories.workouts_of(tape, interest)


@public(
    RecoverySettings,
    workouts="Dated recoveries as a frame or a file, or the result of `read_recoveries` or `workouts_of`.",
    settings=_SETTINGS,
)
def fit_recovery(
    workouts: Workouts | Table,
    settings: RecoverySettings | Mapping[str, Any] | None = None,
    *,
    scale: Literal["equal", "quantile"] | None = None,
    steps: int | None = None,
    rate_edges: Sequence[float] | None = None,
    prior: Literal["empirical", "uniform", "flat", "neutral"] | None = None,
    expert: Table | None = None,
    strength: float | None = None,
    reinforcement: float | None = None,
    censor_after: int | None = None,
    by: str | None = None,
    class_edges: Sequence[float] | None = None,
    cures: bool | None = None,
    early_sales: bool | None = None,
    interest: bool | None = None,
    discount_rate: float | None = None,
    holdout: float | None = None,
    validate_from: date | str | None = None,
    update: Table | None = None,
    elapsed: int | None = None,
    recovered: float | None = None,
    at_level: int | None = None,
) -> model.RecoveryModel:
    """Fit Cheng's recovery urn."""
    given = {key: value for key, value in locals().items() if value is not None}
    if update:
        raise InputError("fit_recovery does not read a stored model. Add workouts with model.update().")
    checked = settings_from(RecoverySettings, dict(settings or {}) | given)
    fit = model.fit_recovery(read("workouts", workouts, Workouts, table.read_recoveries), checked)
    announce(diagnose(fit))
    return fit


@public(
    DependenceSettings,
    pd="Each loan's PD, as a fraction.",
    lgd="And its LGD.",
    period="And the number of its period of default, such as the year.",
    settings=_SETTINGS,
)
def fit_dependence(
    pd: ArrayLike,
    lgd: ArrayLike,
    settings: DependenceSettings | Mapping[str, Any] | None = None,
    seed: int = 1,
    executor: Executor | None = None,
    *,
    scale: str | None = None,
    steps: int | None = None,
    prior: Literal["uniform", "poisson", "normal"] | None = None,
    strength: float | None = None,
    chains: int | None = None,
    max_sweeps: int | None = None,
    holdout: float | None = None,
    wrong_way: Literal["pairs", "cycle"] | None = None,
    period: ArrayLike | None = None,
) -> joint.DependenceFit:
    """Fit Cheng's bivariate urn to pairs of PD and LGD."""
    given = {key: value for key, value in locals().items() if value is not None}
    checked = settings_from(DependenceSettings, dict(settings or {}) | given)
    fit = joint.fit_dependence(pd, lgd, checked, seed, executor)
    cycle = None
    if period is not None:
        numbers = np.asarray(period)
        if numbers.shape != (fit.pairs,) or numbers.dtype.kind not in "iu":
            raise InputError("period needs one whole number for each pair, such as the year of default.")
        cycle = fit_cycle_link(sample_of_pairs(numbers, np.asarray(pd, float), np.asarray(lgd, float)))
    fit = fit.with_cycle(cycle, checked.wrong_way)
    if fault := misfit(fit, checked.scale):
        announce([Note("poor-fit", fault)])
    return fit
