"""`obligor reproduce`, `obligor compare` and `obligor explain`."""

from typing import Annotated

from typer import Argument, Exit, Option

from obligor.cli.options import Json, Out, Results, Scheduler, Workers, items

_RUN = "A run's folder, or the start of its id."


def reproduce(
    run: Annotated[str, Argument(metavar="RUN", help=_RUN)],
    results: Results = "results",
    scheduler: Scheduler = None,
    workers: Workers = None,
    json: Json = False,
) -> None:
    """Compute a stored run again from its manifest. Exits with 1 if any number differs."""
    from obligor.cli.answer import open_executor
    from obligor.cli.display import Display
    from obligor.lib.io.results import open_result
    from obligor.lib.runs.reproduce import reproduce_run

    display, stored = Display(json), open_result(run, results)
    with display.progress(), open_executor(workers, scheduler) as executor:
        outcome = reproduce_run(stored, executor)
    display.sections([outcome.section()])
    display.json(outcome.summary())
    raise Exit(0 if outcome.identical else 1)


def compare(
    first: Annotated[str, Argument(metavar="A", help=_RUN)],
    second: Annotated[str, Argument(metavar="B", help=_RUN)],
    results: Results = "results",
    json: Json = False,
) -> None:
    """What moved between two stored runs: figures, settings, inputs and software."""
    from obligor.cli.display import Display
    from obligor.lib.io.results import open_result
    from obligor.lib.runs.compare import compare_runs

    display, comparison = (
        Display(json),
        compare_runs(open_result(first, results), open_result(second, results)),
    )
    display.sections([comparison.section()])
    display.json(comparison.summary())


def explain(
    first: Annotated[str, Argument(metavar="A", help=_RUN)],
    second: Annotated[str, Argument(metavar="B", help="The later run.")],
    by: Annotated[
        str | None, Option(metavar="COLUMN,...", help="Sum the steps by these columns, or pairs such as a:b.")
    ] = None,
    results: Results = "results",
    scheduler: Scheduler = None,
    workers: Workers = None,
    out: Out = None,
    json: Json = False,
) -> None:
    """Why economic capital, RWA and ECL moved between two stored runs, step by step."""
    from obligor.cli.answer import open_executor
    from obligor.cli.display import Display
    from obligor.lib.io.placing import check_writable
    from obligor.lib.io.results import open_result
    from obligor.lib.report.sections import section_of
    from obligor.lib.runs.explain import explain_runs, manifest_for
    from obligor.lib.runs.publish import publish

    display, runs = Display(json), (open_result(first, results), open_result(second, results))
    manifest = manifest_for(*runs, out) if out else None
    if out:
        check_writable(out)
    with display.progress(), open_executor(workers, scheduler) as executor:
        result = explain_runs(*runs, items(by), executor)
    display.sections([section_of(result)])
    places = {}
    if out and manifest:
        places["output"] = publish(manifest, {"explain": result}, out).stored.location
        display.line(f"\nReport: {places['output']}/report.html")
    display.json(result.summary() | places)
