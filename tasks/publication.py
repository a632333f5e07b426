"""The task that stores outcomes as one run, with its report, and logs it to MLflow."""

import uuid
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from datetime import date
from itertools import count
from pathlib import Path
from typing import Any

import httpx
from prefect.artifacts import create_markdown_artifact
from prefect.context import FlowRunContext

from ..lib.analysis import Result
from ..lib.errors import InputError, StorageError, require
from ..lib.io.digest import digest_of
from ..lib.io.placing import check_writable
from ..lib.io.results import REPORT, UNDATED, dated_folder, previous_run
from ..lib.io.settings import validated
from ..lib.registry import ANALYSES
from ..lib.report.blocks import markdown_text
from ..lib.report.sections import sections_of
from ..lib.runs import publish as stores
from ..lib.runs.edges import inputs_used, sections_used
from ..lib.runs.outcome import Run, describe
from ..lib.runs.plan import manifest_of
from ..schemas.manifest import Manifest
from ..schemas.settings.study import Study
from .nodes import Input, Outcome
from .services.servers import VIEW
from .services.session import current_session
from .services.stopping import stoppable
from .steps import log, step

Outcomes = Mapping[str, Outcome[Result]]
_RESERVED = ("run_id", "output", "warnings", "columns_read", "failures", "backfill")  # by the JSON of a run


class OpenRun:
    """An MLflow run that a flow opened before its work, so that a failure is logged too."""

    def __init__(
        self,
        manifest: Manifest,
        location: str | None = None,
        failures: Mapping[str, BaseException] | None = None,
        compare: bool = True,  # with the previous run, in the report
    ) -> None:
        self.manifest = manifest
        self.location = location
        self.failures = failures or {}
        self.compare = compare


@step()
def publish(name: str | OpenRun, *given: Outcome[Result], out: str | Path | None = None, **named: Any) -> Run:
    """Store outcomes and all that they build on, write the report, and log the run to MLflow.

    Parameters
    ----------
    name
        Names the results folder and the MLflow experiment, as a study's name does.
    given, named
        Outcomes, under the name of their section or under a name of your own.
    out
        A folder or an fsspec URL, in place of one under `results/`.
    """
    if isinstance(name, OpenRun):
        return _store(name, {outcome.section: outcome for outcome in given} | named)
    require(name, str, "The run's name", 'a text first, as in publish("quarter-end", capital=capital)')
    outcomes = _with_sources(given, named)
    study, as_of = _one_study(name, outcomes), _one_date(outcomes)
    check_writable(str(out or study.results))
    digests = {path: sha for outcome in outcomes.values() for path, sha in outcome.digests.items()}
    keys, tracker = {key: outcome.key for key, outcome in outcomes.items()}, current_session().tracker
    opened = tracker.run(name, run_name(name, as_of), optional=True) if tracker else None
    with opened or nullcontext(uuid.uuid4().hex) as run_id:
        manifest = manifest_of(run_id, study, as_of, digests, keys)
        manifest = manifest.model_copy(
            update={"steps": {} if _is_plain(study, outcomes) else _steps(outcomes)}
        )
        run = _store(OpenRun(manifest, str(out) if out else None), outcomes)
    return replace(run, untracked=tracker.fault(run_id)) if tracker else run


def run_name(study: str, as_of: date | None) -> str:
    return f"{as_of or UNDATED} {study}"  # the date first, since the UIs cut names short


def _store(run: OpenRun, outcomes: Outcomes) -> Run:
    reasons = {name: describe(error) for name, error in run.failures.items()}
    manifest, tracker = run.manifest.model_copy(update={"failures": reasons}), current_session().tracker
    folder, results = manifest.study["results"], {name: outcome.result for name, outcome in outcomes.items()}
    # A stored run words its remedies as a study does, whoever made it.
    stored = (
        {name: o.computed.spelled("study") for name, o in outcomes.items()}
        if current_session().is_python
        else results
    )
    location = run.location or f"{dated_folder(folder, manifest.name, manifest.as_of)}/{manifest.run_id}"
    previous = None
    with suppress(StorageError):  # with `out`, the usual place need not be within reach
        previous = previous_run(folder, manifest.name, manifest.as_of) if run.compare else None
    executor = current_session().executor
    published = stoppable(lambda: stores.publish(manifest, stored, location, previous, executor))
    if tracker:
        tracker.log_result(published.stored, published.report, published.lead)
    output = published.stored.location
    page = tracker.page(manifest.run_id) if tracker else None
    log(
        f"Stored {', '.join(results)}. Report: {output}/{REPORT}" + (f" MLflow: {page}{VIEW}" if page else "")
    )
    if FlowRunContext.get():
        overview = _overview(results, reasons, output, page)
        with suppress(httpx.TransportError):  # the run is whole, and the flow's end reports a lost server
            create_markdown_artifact(overview, description="Headline figures")
    cached = tuple(name for name, outcome in outcomes.items() if outcome.cached)
    untracked = tracker.fault(manifest.run_id) if tracker else ""
    return Run(manifest.run_id, output, results, run.failures, cached, untracked)


def _overview(
    results: Mapping[str, Result], failures: Mapping[str, str], output: str, page: str | None
) -> str:
    lines = [f"[Report]({page}/artifacts/{REPORT}{VIEW}) · [MLflow run]({page}{VIEW})", ""] * bool(page)
    lines += [f"Stored in {markdown_text(output)}", ""]
    lines += [
        f"**No result for {markdown_text(name)}.** {markdown_text(reason)}\n"
        for name, reason in failures.items()
    ]
    for section in sections_of(results).values():
        lines += [f"### {markdown_text(section.title)}", "", "| Figure | Value | |", "|---|---|---|"]
        lines += [
            f"| {markdown_text(item.label)} | {markdown_text(item.value)} | {markdown_text(item.note)} |"
            for item in section.headlines
        ]
        lines += ["", *(f"- Warning: {markdown_text(warning)}" for warning in section.warnings), ""]
    return "\n".join(lines)


def _with_sources(given: tuple[Any, ...], named: Mapping[str, Any]) -> Outcomes:
    """Each outcome comes after those that it builds on, which go by their sections' names."""
    for outcome in (*given, *named.values()):
        require(outcome, Outcome, "What is published", "what a task such as tasks.simulate returned")
    for name, outcome in named.items():
        if name in _RESERVED or not name.isidentifier() or (name in ANALYSES and name != outcome.section):
            raise InputError(
                f"The outcome of [{outcome.section}] cannot be named {name!r}. Choose another name."
            )
    found: dict[str, Outcome[Result]] = {}

    def add(outcome: Outcome[Result]) -> None:
        if any(outcome.key == other.key for other in found.values()):
            return
        for earlier in outcome.earlier:
            add(earlier)
        usual = (f"{outcome.section}_{number}".removesuffix("_1") for number in count(1))
        names = [name for name, other in named.items() if other.key == outcome.key]
        for name in names or [next(name for name in usual if name not in found and name not in named)]:
            found[name] = named.get(name, outcome)

    for outcome in (*given, *named.values()):
        add(outcome)
    if not found:
        raise InputError("There is nothing to publish. Give outcomes, as in publish(NAME, capital=capital).")
    return found


def _one_date(outcomes: Outcomes) -> date | None:
    if len(dates := {outcome.as_of for outcome in outcomes.values()}) > 1:
        found = " and ".join(sorted(str(day or "no date") for day in dates))
        raise InputError(f"A run has one date, and these outcomes are as of {found}. Publish them apart.")
    return dates.pop()


def _one_study(name: str, outcomes: Outcomes) -> Study:
    """Where outcomes differ, the later one counts, and most of all one that has its section's name."""
    given: dict[str, Any] = {"name": name, "inputs": {}, **dict.fromkeys(ANALYSES)}
    for _, outcome in sorted(outcomes.items(), key=lambda item: item[0] == item[1].section):
        study = outcome.study
        given |= {outcome.section: getattr(study, outcome.section), "seed": study.seed}
        given |= {"book": study.book} if "portfolio" in ANALYSES[outcome.section].inputs else {}
        given["inputs"] |= {n.kind: getattr(n.inputs, n.kind) for n in outcome.used if isinstance(n, Input)}
    return validated(Study, given)


def _is_plain(study: Study, outcomes: Outcomes) -> bool:
    """Whether running the study would give these very outcomes."""

    def recipe(of: Study, section: str) -> str:
        analysis, dump = ANALYSES[section], of.model_dump(mode="json")
        inputs = {name: dump["inputs"][name] for name in inputs_used(of, analysis.name)}
        book = dump["book"] if "portfolio" in analysis.inputs else None
        return digest_of(dump[section], inputs, book, of.seed, sections_used(of, analysis.name))

    return all(
        name == outcome.section and recipe(study, name) == recipe(outcome.study, name)
        for name, outcome in outcomes.items()
    )


def _steps(outcomes: Outcomes) -> dict[str, dict[str, Any]]:
    names = {outcome.key: name for name, outcome in reversed([*outcomes.items()])}
    return {
        name: {
            "section": outcome.section,
            "study": outcome.study.model_dump(mode="json"),
            "builds_on": {earlier.section: names[earlier.key] for earlier in outcome.earlier},
        }
        for name, outcome in outcomes.items()
    }
