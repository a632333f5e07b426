"""Runs a one-question command, which is a small study built from its flags."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any

from obligor.cli.display import Display
from obligor.cli.options import Output, day
from obligor.lib.analysis import Context
from obligor.lib.io.study_file import validate_study
from obligor.lib.numerics.chunks import core_count
from obligor.lib.registry import run_inline

Summaries = Mapping[str, dict[str, Any]]


def answer(
    name: str,
    output: Output,
    inputs: Mapping[str, Any],
    sections: Mapping[str, Mapping[str, Any]],
    to_json: Callable[[Summaries], dict[str, Any]] | None = None,
) -> None:
    """Run `sections` on `inputs` and show the results. A value of None or [] keeps the default.

    `--json` prints the summary of the section `name`, or what `to_json` makes of all the summaries.
    """
    given = {key: _given(values) for key, values in {"inputs": inputs, **sections}.items()}
    study = validate_study({"name": name, "seed": output.seed, **given})
    display = Display(output.json)
    with display.progress(), _executor(output) as executor:
        results = run_inline(study, Context(study.inputs, study.seed, day(output.as_of), executor))
    display.sections([result.section() for result in results.values()])
    summaries = {key: result.summary() for key, result in results.items()}
    if output.out:
        from obligor.lib.publish import publish_results

        publish_results(study, results, output.out)
    display.json(to_json(summaries) if to_json else summaries[name])


def _given(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None and value != []}


def _executor(output: Output) -> AbstractContextManager[Executor]:
    return ThreadPoolExecutor(output.workers or core_count())
