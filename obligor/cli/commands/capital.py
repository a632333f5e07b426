"""`obligor capital`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from obligor.cli.options import BookOptions, CapitalOptions, Output, Reading, pairs


def _stress(text: str, metavar: str) -> Any:
    return Option(help=text, metavar=metavar, rich_help_panel="Stress, compared with the base case")


def capital(
    portfolio: Annotated[Path, Argument(help="The loan book: obligor, ead or drawn, lgd, and pd or rating.")],
    options: CapitalOptions,
    reading: Reading,
    output: Output,
    book: BookOptions,
    fix: Annotated[
        list[str] | None, _stress("Hold a factor at so many standard deviations.", "FACTOR=X")
    ] = None,
    shift: Annotated[list[str] | None, _stress("Move a factor's mean.", "FACTOR=X")] = None,
    pd_scale: Annotated[float | None, _stress("Multiply every PD.", "X")] = None,
    lgd_scale: Annotated[float | None, _stress("Multiply every LGD.", "X")] = None,
    reverse: Annotated[float | None, _stress("Find the likeliest factors with this loss.", "LOSS")] = None,
) -> None:
    """VaR, ES and risk contributions of a loan book."""
    from obligor.cli.answer import answer

    stress = {
        "fix": pairs(fix or [], "--fix") or None,
        "shift": pairs(shift or [], "--shift") or None,
        "pd_scale": pd_scale,
        "lgd_scale": lgd_scale,
    }
    stress = {key: value for key, value in stress.items() if value is not None}
    settings = options.section() | {"stress": [stress] if stress else None, "reverse": reverse}
    inputs = {"portfolio": reading.source(portfolio), "fx": book.fx, **options.inputs()}
    answer("capital", output, inputs, {"book": book.section(), "capital": settings})
