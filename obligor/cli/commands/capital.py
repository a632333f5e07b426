"""`obligor capital`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from obligor.cli.options import Levels, Output, Reading, items


def capital(
    portfolio: Annotated[Path, Argument(help="The loan book.")],
    reading: Reading,
    output: Output,
    correlation: Annotated[Path | None, Option(help="The correlation matrix of the sector factors.")] = None,
    levels: Levels = None,
) -> None:
    """VaR, ES and risk contributions of a loan book."""
    from obligor.cli.answer import answer

    inputs = {"portfolio": reading.source(portfolio), "correlation": correlation}
    answer("capital", output, inputs, {"capital": {"levels": items(levels)}})
