"""Starts the flows. Input is checked before any server starts, and Prefect is imported while one does."""

from collections.abc import Callable, Sequence
from datetime import date
from pathlib import Path

from ..lib.io.study_file import read_study
from ..lib.runs.outcome import DatedRun, Run
from ..lib.runs.plan import plan_run
from ..lib.runs.store import check_writable
from ..schemas.settings.study import Study
from ..tasks.session import open_session


def run_study(
    study: Study | str | Path,
    as_of: date | None = None,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    out: str | None = None,
    force: bool = False,
    flow: str = "study",
) -> Run:
    """Run a study through Prefect, store its results and log it to MLflow, as `obligor run` does.

    A section that fails does not raise: look at `Run.failures`, or call `Run.raise_failure()`.
    """
    plan = plan_run(study if isinstance(study, Study) else read_study(study), as_of, use_cache=not force)
    check_writable(out or plan.study.results)
    with open_session(scheduler, workers):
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
) -> tuple[list[DatedRun], Run]:
    """One run per date, and the parent run that charts and backtests them."""
    check_writable(study.results)
    with open_session(scheduler, workers):
        from .backfill import backfill

        return backfill(study, dates, force, on_date)
