"""`obligor run`, `obligor demo` and `obligor init`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from obligor.cli.advice import IN_A_STUDY, flags_explained
from obligor.cli.options import AsOf, Force, Json, Out, Scheduler, Seed, StudyFile, Workers, day

Full = Annotated[bool, Option("--full", help="Every model, from loan files to the capital bridge.")]


def run(
    study: StudyFile,
    as_of: AsOf = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    seed: Seed = None,
    force: Force = False,
    out: Out = None,
    json: Json = False,
) -> None:
    """Run a study: fit, simulate, backtest, store, report and log to MLflow."""
    from obligor.cli.display import Display
    from obligor.flows.launch import run_study
    from obligor.lib.analysis import columns_read
    from obligor.lib.io.study_file import read_study
    from obligor.lib.report.sections import sections_of

    display, settings = Display(json), read_study(study, seed)
    with display.progress():
        outcome = run_study(settings, day(as_of), scheduler=scheduler, workers=workers, out=out, force=force)
    if outcome.results:
        for table in columns_read(outcome.results.values()):
            display.line(str(table), "dim")
        display.sections([], in_brief=[*sections_of(outcome.results).values()])
        if outcome.cached:
            display.line(f"\nUnchanged, so taken from the cache: {', '.join(outcome.cached)}", "dim")
        display.line(f"\nReport: {outcome.output}/report.html")
        if not outcome.untracked:
            display.line(f"MLflow run: {outcome.run_id} (see it with: obligor ui)")
        display.json(outcome.summary())
    with flags_explained(IN_A_STUDY):
        outcome.raise_failure()


def demo(
    full: Full = False,
    as_of: AsOf = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    seed: Seed = None,
    out: Out = None,
    json: Json = False,
) -> None:
    """Run the example study on generated data."""
    from obligor.lib.runs.examples import demo_study

    run(demo_study(full), as_of, scheduler, workers, seed, False, out, json)


def init(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to write them.")],
    full: Full = False,
    json: Json = False,
) -> None:
    """Write a commented study file and generated sample inputs."""
    from obligor.cli.display import Display
    from obligor.lib.runs.examples import write_example

    display, files = Display(json), write_example(folder, full)
    display.line(f"Wrote {', '.join(file.name for file in files)} in {folder}/")
    display.line(f"Put in your own files, then: obligor run {folder / 'study.toml'}")
    display.json({"study": folder / "study.toml", "files": files})
