"""Whole studies, and their stored results."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from obligor.api.conventions import (
    Day,
    announce,
    public,
)
from obligor.flows import launch
from obligor.lib.io import results as stores
from obligor.lib.io.frames import saved_input
from obligor.lib.io.settings import day_of, validated
from obligor.lib.io.study_file import read_study
from obligor.lib.io.workspace import WORKSPACE
from obligor.lib.runs.outcome import Run
from obligor.schemas.settings.study import Study
from obligor.tasks.services.session import Session, open_session

open_result = public(
    run="A run's folder or URL, or the start of its id.", results="Where to look for an id."
)(stores.open_result)


@public(
    scheduler="The address of a Dask cluster.",
    workers="How many threads to use without one. By default, every core.",
    force="Compute again what is cached.",
)
def session(
    *, scheduler: str | None = None, workers: int | None = None, force: bool = False
) -> AbstractContextManager[Session]:
    """Inside `with obligor.session():`, flows and tasks have Prefect, Dask, the cache and MLflow."""
    return open_session(scheduler, workers, force)


@public(
    study="A study file, or its content as a dict, in which any input may be a pandas or polars frame. "
    "Frames are saved under `.obligor/frames/`, so that the run can be reproduced.",
    scheduler="The address of a Dask cluster.",
    workers="How many threads to use without one. By default, every core.",
    out="Where to store the result, in place of the study's `results`.",
    force="Compute again what is cached.",
)
def run_study(
    study: Study | Mapping[str, Any] | str | Path,
    as_of: Day = None,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    out: str | Path | None = None,
    force: bool = False,
) -> Run:
    """Run a study through Prefect, store its results and log it to MLflow, as `obligor run` does.

    A section that fails does not raise: look at `Run.failures`, or call `Run.raise_failure()`.
    """
    if isinstance(study, Mapping):
        study = validated(Study, saved_input("study", {"name": "study", **study}, WORKSPACE))
    elif not isinstance(study, Study):
        study = read_study(study)
    place = None if out is None else str(out)
    run = launch.run_study(study, day_of(as_of), scheduler=scheduler, workers=workers, out=place, force=force)
    announce(run.warnings, "study")
    return run
