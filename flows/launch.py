"""Starts the flows. Input is checked before any server starts, and Prefect is imported while one does."""

from collections.abc import Callable, Sequence
from datetime import date
from importlib import import_module
from pathlib import Path

from ..lib.errors import InputError
from ..lib.io.placing import check_out, check_writable
from ..lib.io.study_file import input_paths
from ..lib.registry import planned
from ..lib.runs.outcome import DatedRun, Run
from ..lib.runs.plan import RunPlan, plan_run
from ..schemas.settings.study import Study
from ..schemas.urls import is_url
from ..tasks.services.session import open_session


def run_study(
    study: Study,
    as_of: date | None = None,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    out: str | None = None,
    force: bool = False,
) -> Run:
    """A section that fails does not raise: it is in `Run.failures`."""
    return launch(plan_run(study, as_of, use_cache=not force), "study", scheduler, workers, out)


def launch(plan: RunPlan, flow: str, scheduler: str | None, workers: int | None, out: str | None) -> Run:
    _check_places(plan.study, out)
    with open_session(scheduler, workers, meanwhile=lambda: _load(plan.study)):
        from .study import run_plan

        return run_plan(plan, flow, out=out)


def run_backfill(
    study: Study,
    dates: Sequence[date],
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    force: bool = False,
    on_date: Callable[[DatedRun], None] = lambda _: None,
) -> Run:
    """One run per date. Returns the parent run, which charts and backtests them."""
    _check_places(study, None)
    with open_session(scheduler, workers, meanwhile=lambda: _load(study)):
        from .backfill import backfill

        return backfill(study, dates, force, on_date)


def _load(study: Study) -> None:
    """Import what the flow is going to need."""
    for module in (".study", *(f"..lib.{analysis.module}" for analysis in planned(study))):
        import_module(module, __package__)


def _check_places(study: Study, out: str | None) -> None:
    for path in input_paths(study):
        if not is_url(path) and Path.cwd().is_relative_to(path.resolve()):
            raise InputError(
                f"The input folder {path} holds the working directory, so every run would change it. "
                "Run from another folder, or name the files with a pattern such as *.zip."
            )
    if out:
        check_out(out)
    else:
        check_writable(study.results)
