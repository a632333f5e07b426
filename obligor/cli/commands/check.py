"""`obligor check`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from obligor.cli.advice import IN_A_CHECK, IN_A_STUDY, flags_explained
from obligor.cli.options import Json, Reading


def check(
    file: Annotated[
        Path, Argument(metavar="FILE", help="A table, loan files, a temperature grid or a study.")
    ],
    reading: Reading,
    kind: Annotated[
        str | None, Option(help='The kind of table, such as "curves", if the guess is wrong.')
    ] = None,
    json: Json = False,
) -> None:
    """Say what a file holds and how it is read, or what is wrong with it."""
    from obligor.cli.display import Display
    from obligor.lib.check.files import check_file
    from obligor.schemas.settings.base import Source

    display = Display(json)
    if file.suffix.lower() == ".toml":
        advice = flags_explained(IN_A_STUDY)
    else:
        advice = flags_explained(IN_A_CHECK, {"kind", *Reading.__annotations__})
    with display.progress(), advice:
        checked = check_file(Source.model_validate(reading.source(file)), kind)
    display.sections([checked.section()])
    display.json(checked.summary())
