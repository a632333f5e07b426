"""`obligor concentration`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from obligor.cli.options import BookOptions, Output, Reading, items

Model = Annotated[
    Literal["actuarial", "mtm"] | None, Option(help="Default losses (the default), or marked to market.")
]
Level = Annotated[float | None, Option(metavar="0.999", help="The confidence level.")]
LgdDispersion = Annotated[
    float | None, Option(metavar="0.25", help="LGD's variance over lgd(1-lgd). 0 fixes it.")
]
FactorPrecision = Annotated[
    float | None, Option(metavar="0.25", help="One over the gamma factor's variance.")
]


def _market(text: str, metavar: str) -> Any:
    return Option(help=text, metavar=metavar, rich_help_panel="Mark to market")


def _what_if(text: str, metavar: str) -> Any:
    return Option(help=text, metavar=metavar, rich_help_panel="What if")


Rate = Annotated[float | None, _market("The flat risk-free rate.", "0.04")]
Svensson = Annotated[str | None, _market("A curve instead: betas in percent, taus.", "B0,B1,B2,B3,T1,T2")]
SharpeRatio = Annotated[float | None, _market("The market price of risk.", "0.4")]


def concentration(
    portfolio: Annotated[Path, Argument(help="The loan book: obligor, ead, and pd or rating.")],
    reading: Reading,
    output: Output,
    book: BookOptions,
    model: Model = None,
    lgd: Annotated[
        float | None, Option(metavar="X", help="The mean LGD of every loan, in place of the book's.")
    ] = None,
    methods: Annotated[
        str | None, Option(metavar="all", help="Add importance-sampling, neural, or all.")
    ] = None,
    level: Level = None,
    matrix: Annotated[
        Path | None,
        Option(metavar="FILE", help="A one-year transition matrix, in place of the sovereign one."),
    ] = None,
    unrated: Annotated[str | None, Option(metavar="B-", help="The grade of unrated borrowers.")] = None,
    lgd_dispersion: LgdDispersion = None,
    factor_precision: FactorPrecision = None,
    tolerance: Annotated[float | None, Option(metavar="5e-5", help="Of the exact method.")] = None,
    scenarios: Annotated[int | None, Option(metavar="N", help="Of importance sampling.")] = None,
    network: Annotated[
        Path | None, Option(metavar="FILE", help="Your own weights, from obligor train.")
    ] = None,
    coupon: Annotated[float | None, _market("Where the book has no such column.", "0.01")] = None,
    maturity: Annotated[float | None, _market("In years, where the book has no such column.", "1")] = None,
    rate: Rate = None,
    svensson: Svensson = None,
    sharpe_ratio: SharpeRatio = None,
    what_if: Annotated[int | None, _what_if("How many of the largest borrowers to change.", "100")] = None,
    increase: Annotated[float | None, _what_if("The share by which an exposure is raised.", "0.01")] = None,
    new_loans: Annotated[Path | None, _what_if("Proposed loans, laid out like the book.", "FILE")] = None,
) -> None:
    """The granularity adjustment for name concentration, and who drives it."""
    from obligor.cli.answer import answer

    settings: dict[str, Any] = {
        "model": model,
        "lgd": lgd,
        "methods": items(methods),
        "level": level,
        "unrated": unrated,
        "lgd_dispersion": lgd_dispersion,
        "factor_precision": factor_precision,
        "tolerance": tolerance,
        "scenarios": scenarios,
        "network": network,
        "coupon": coupon,
        "maturity": maturity,
        "rate": rate,
        "svensson": items(svensson),
        "sharpe_ratio": sharpe_ratio,
        "what_if": what_if,
        "increase": increase,
        "new_loans": reading.source(new_loans) | {"where": {}, "sheet": None, "rows": None}
        if new_loans
        else None,
    }
    inputs = {"portfolio": reading.source(portfolio), "fx": book.fx, "matrix": matrix}
    answer("concentration", output, inputs, {"book": book.section(), "concentration": settings})
