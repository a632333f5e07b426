"""`obligor valuation`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from obligor.cli.options import Levels, Output, items


def valuation(
    output: Output,
    study: Annotated[
        Path | None,
        Argument(
            metavar="[STUDY.toml]",
            help="A study with a loan book and a calibrate section or a matrix. Without one, the methods "
            "are compared on a generated four-factor model.",
        ),
    ] = None,
    levels: Levels = None,
    start: Annotated[
        Literal["point-in-time", "through-the-cycle"] | None,
        Option(help="Start scenarios from today's state of the cycle, or from its long-run law."),
    ] = None,
    shortfall: Annotated[
        Literal["principal", "full"] | None,
        Option(help="What ECL counts: LGD times the balance, or also the coupon of the period of default."),
    ] = None,
) -> None:
    """Lifetime loss of loans: capital with migration, and IFRS 9 expected credit loss."""
    from obligor.cli.answer import answer, answer_study
    from obligor.lib.io.settings import validated
    from obligor.lib.io.study_file import read_study
    from obligor.schemas.settings.valuation import ValuationSettings

    given = {"levels": items(levels), "start": start, "shortfall": shortfall}
    flags = {key: value for key, value in given.items() if value}
    if study is None:
        answer("valuation", output, {}, {"valuation": flags})
        return
    read = read_study(study)
    own = read.valuation.model_dump() if read.valuation else {}
    settings = validated(ValuationSettings, own | flags)
    answer_study(read.model_copy(update={"valuation": settings}), "valuation", output)
