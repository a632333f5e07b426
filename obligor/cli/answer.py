"""Runs a one-question command, which is a small study built from its flags."""

import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from obligor.cli.display import Display
from obligor.cli.options import Output, day
from obligor.lib.analysis import Context, Result, columns_read
from obligor.lib.io.settings import validated
from obligor.lib.io.study_file import dated
from obligor.lib.io.workspace import WORKSPACE, trim
from obligor.lib.notes import Note, Spelling
from obligor.lib.numerics.chunks import core_count
from obligor.lib.registry import run_inline
from obligor.lib.report.sections import section_of
from obligor.lib.runs.edges import narrowed
from obligor.lib.runs.outcome import Run
from obligor.lib.runs.plan import RunPlan, plan_run
from obligor.schemas.settings.study import Study

ToJson = Callable[[Mapping[str, dict[str, Any]]], dict[str, Any]]


def answer(
    name: str,
    output: Output,
    inputs: Mapping[str, Any],
    sections: Mapping[str, Mapping[str, Any]],
    to_json: ToJson | None = None,
) -> Mapping[str, Result]:
    """Run `sections` on `inputs` and show the results. A value of None or [] keeps the default.

    `--json` prints the summary of the section `name`, or what `to_json` makes of all the summaries.
    """
    given = {key: _given(values, output) for key, values in {"inputs": inputs, **sections}.items()}
    return _answer(validated(Study, {"name": name, **given}), name, output, to_json, "flag")


def answer_study(study: Study, name: str, output: Output) -> None:
    """Run one section of a study, and the sections it builds on."""
    _answer(narrowed(study, name), name, output, None, "study")


def _answer(
    study: Study, name: str, output: Output, to_json: ToJson | None, spelling: Spelling
) -> Mapping[str, Result]:
    if output.seed is not None:
        study = study.model_copy(update={"seed": output.seed})
    display = Display(output.json)
    with display.progress():
        if run := _tracked(study, name, output, spelling) if output.track else None:
            results, places = _aimed(run.results, output), {"run_id": run.run_id, "output": run.output}
        else:
            results, places = _untracked(study, output, spelling)
    tables = columns_read(results.values())
    for table in tables:
        display.line(str(table), "dim")
    sections, asked = [section_of(result) for result in results.values()], list(results).index(name)
    display.sections(sections[asked:], in_brief=sections[:asked])
    if places:
        display.line(f"\nReport: {places['output']}/report.html")
    summaries = {key: result.summary() for key, result in results.items()}
    warnings = list(dict.fromkeys(note for result in results.values() for note in result.warnings))
    about = {"warnings": warnings, "columns_read": [table.summary() for table in tables]}
    display.json((to_json(summaries) if to_json else summaries[name]) | about | places)
    if run:
        run.raise_failure()  # of the logging alone
    return results


def _untracked(study: Study, output: Output, spelling: Spelling) -> tuple[dict[str, Result], dict[str, str]]:
    as_of = day(output.as_of)
    study = dated(study, as_of)
    if output.out:
        from obligor.lib.io.placing import check_out
        from obligor.lib.runs.publish import publish

        manifest = _plan(study, output).manifest(uuid.uuid4().hex)
        check_out(output.out)
    with open_executor(output.workers, output.scheduler) as executor:
        results = run_inline(study, Context.of(study, as_of, executor), spelling)
    results = _aimed(results, output)
    places = {"output": publish(manifest, results, output.out).stored.location} if output.out else {}
    trim(WORKSPACE)
    return results, places


def _tracked(study: Study, name: str, output: Output, spelling: Spelling) -> Run:
    from obligor.flows.launch import launch

    plan = replace(_plan(study, output), spelling=spelling)
    run = launch(plan, name, output.scheduler, output.workers, output.out)
    if run.failures:
        run.raise_failure()
    return run


def _plan(study: Study, output: Output) -> RunPlan:
    """A question needs all its sections, so any missing file stops it at once."""
    plan = plan_run(study, day(output.as_of))
    for error in plan.unreadable.values():
        raise error
    return plan


def _given(values: Mapping[str, Any], output: Output) -> dict[str, Any]:
    given = {key: value for key, value in values.items() if value is not None and value != []}
    return {key: output.with_reading_options(value) for key, value in given.items()}


def _aimed(results: Mapping[str, Result], output: Output) -> dict[str, Result]:
    """With the remedies in their warnings spelled for the file that each concerns."""

    def aimed(result: Result) -> Result:
        notes = tuple(Note(note.code, output.others.note(note), note.setting) for note in result.warnings)
        return result if notes == result.warnings else replace(result, warnings=notes)  # type: ignore[call-arg]

    return {name: aimed(result) for name, result in results.items()}


def open_executor(workers: int | None, scheduler: str | None) -> Executor:
    """Plain threads, which start at once, unless a cluster is named."""
    if scheduler is None:
        return ThreadPoolExecutor(workers or core_count())
    from obligor.tasks.services.cluster import DaskExecutor

    return DaskExecutor(scheduler)
