"""`obligor capital`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from obligor.cli.options import BookOptions, Levels, Output, Reading, items, pairs
from obligor.lib.errors import InputError


def _model(text: str, metavar: str | None = None) -> Any:
    return Option(help=text, metavar=metavar, rich_help_panel="Model")


def _stress(text: str, metavar: str) -> Any:
    return Option(help=text, metavar=metavar, rich_help_panel="Stress, compared with the base case")


def capital(
    portfolio: Annotated[Path, Argument(help="The loan book: obligor, ead or drawn, lgd, and pd or rating.")],
    reading: Reading,
    output: Output,
    book: BookOptions,
    correlation: Annotated[
        Path | None, _model("The correlation matrix of the sector factors.", "FILE")
    ] = None,
    model: Annotated[
        Literal["gaussian", "t", "creditrisk-plus"] | None, _model("By default gaussian.")
    ] = None,
    degrees_of_freedom: Annotated[float | None, _model("Of the t copula. By default 5.", "N")] = None,
    factor_variance: Annotated[
        float | None, _model("Of each CreditRisk+ sector, in place of pd_sd.", "X")
    ] = None,
    lgd: Annotated[float | None, _model("The mean LGD of every loan, in place of the book's.", "X")] = None,
    lgd_dispersion: Annotated[
        float | None, _model("LGD's variance over lgd(1-lgd). By default 0, which fixes it.", "X")
    ] = None,
    matrix: Annotated[
        Path | None, _model("A one-year transition matrix, for PDs or for migration.", "FILE")
    ] = None,
    curves: Annotated[
        Path | None, _model("Forward curves by rating, which switch migration on.", "FILE")
    ] = None,
    irb: Annotated[
        str | None, _model("The Basel class of loans with no asset_class. By default corporate.", "CLASS")
    ] = None,
    scenarios: Annotated[
        int | None, Option(metavar="N", help="By default 200,000; more for a small book.")
    ] = None,
    levels: Levels = None,
    plain: Annotated[bool, Option("--plain", help="Switch importance sampling off.")] = False,
    conditional: Annotated[
        bool, Option(help="Use the law given the factors, rather than simulate and count every default.")
    ] = True,
    relative_error: Annotated[
        float | None,
        Option(metavar="X", help="Run until standard errors are below this share, such as 0.001."),
    ] = None,
    exact: Annotated[bool, Option(help="Compute CreditRisk+ on a lattice rather than simulate it.")] = True,
    contributions: Annotated[bool, Option(help="Allocate VaR and ES to obligors.")] = True,
    by: Annotated[
        str | None,
        Option(metavar="COLUMN,...", help="Sum contributions by these columns, or pairs such as a:b."),
    ] = None,
    fix: Annotated[
        list[str] | None, _stress("Hold a factor at so many standard deviations.", "FACTOR=X")
    ] = None,
    shift: Annotated[list[str] | None, _stress("Move a factor's mean.", "FACTOR=X")] = None,
    pd_scale: Annotated[float | None, _stress("Multiply every PD.", "X")] = None,
    lgd_scale: Annotated[float | None, _stress("Multiply every LGD.", "X")] = None,
) -> None:
    """VaR, ES and risk contributions of a loan book."""
    from obligor.cli.answer import answer

    for flag, value, needs, given in (
        ("--degrees-of-freedom", degrees_of_freedom, "--model t", model == "t"),
        ("--factor-variance", factor_variance, "--model creditrisk-plus", model == "creditrisk-plus"),
    ):
        if value is not None and not given:
            raise InputError(f"{flag} has no effect without {needs}. Add that, or leave it out.")
    stress = {
        "fix": pairs(fix or [], "--fix") or None,
        "shift": pairs(shift or [], "--shift") or None,
        "pd_scale": pd_scale,
        "lgd_scale": lgd_scale,
    }
    stress = {key: value for key, value in stress.items() if value is not None}
    settings = {
        "model": model,
        "degrees_of_freedom": degrees_of_freedom,
        "factor_variance": factor_variance,
        "lgd": lgd,
        "lgd_dispersion": lgd_dispersion,
        "irb": irb,
        "scenarios": scenarios,
        "levels": items(levels),
        "plain": plain,
        "conditional": conditional,
        "exact": exact,
        "relative_error": relative_error,
        "contributions": contributions,
        "by": items(by),
        "stress": [stress] if stress else None,
    }
    inputs = {
        "portfolio": reading.source(portfolio),
        "fx": book.fx,
        "correlation": correlation,
        "matrix": matrix,
        "curves": curves,
    }
    answer("capital", output, inputs, {"book": book.section(), "capital": settings})
