"""`obligor stress`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from obligor.cli.options import BookOptions, Levels, Output, Reading, items
from obligor.lib.errors import InputError


def _link(text: str, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, help=text, metavar=metavar, rich_help_panel="The link to the economy")


def _book(text: str, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, help=text, metavar=metavar, rich_help_panel="The book")


def stress(
    history: Annotated[Path, Argument(help="Rates, default counts or migrations, by period.")],
    reading: Reading,
    book: BookOptions,
    output: Output,
    more: Annotated[list[Path] | None, Argument(hidden=True, metavar="")] = None,
    covariates: Annotated[Path | None, Option(metavar="FILE", help="The history of the economy.")] = None,
    scenario: Annotated[list[Path] | None, Option(metavar="FILE...", help="Paths of the economy.")] = None,
    periods: Annotated[int | None, Option(metavar="N", help="By default the whole scenario.")] = None,
    annualised: Annotated[bool, Option("--annualised", help="The history's rates are for a year.")] = False,
    rates: Annotated[Literal["default", "loss"] | None, Option(help="What the history's rates are.")] = None,
    every: Annotated[
        Literal["year", "quarter", "month"] | None, Option(help="The period in which to count.")
    ] = None,
    reverse: Annotated[
        float | None, Option(metavar="LOSS", help="Find the likeliest economy with this loss.")
    ] = None,
    backtest: Annotated[
        str | None, Option(metavar="2007Q4,...", help="Fit to these periods, and compare.")
    ] = None,
    paths: Annotated[
        int | None, Option(metavar="N", help="Draws behind the bands. By default 4,000.")
    ] = None,
    drivers: Annotated[
        list[str] | None, _link("A term of the link. Repeatable.", metavar="NAME:change:LAG:+")
    ] = None,
    pooling: Annotated[bool, _link("Draw the segments' coefficients together.")] = True,
    seasonal: Annotated[bool, _link("Fit a seasonal pattern.")] = True,
    portfolio: Annotated[Path | None, _book("A loan book to project.", metavar="FILE")] = None,
    balance_sheet: Annotated[Literal["static", "run-off"] | None, _book("By default static.")] = None,
    book_pds: Annotated[bool, _book("Start each loan from its own pd.", "--book-pds")] = False,
    write_off: Annotated[float | None, _book("The share of stage 3 written off a year.", metavar="X")] = None,
    collateral_index: Annotated[
        str | None, _book("The price that collateral follows.", metavar="NAME")
    ] = None,
    shortfall: Annotated[
        Literal["principal", "full"] | None, _book("Whether ECL counts the lost coupon.")
    ] = None,
    levels: Levels = None,
) -> None:
    """Losses, provisions and RWA year by year, along paths of the economy."""
    from obligor.cli.answer import answer

    if more and not scenario:
        raise InputError(
            f"One history is read, so {more[0]} is a file too many. Scenarios follow --scenario."
        )
    settings = {
        "scenario": [*(scenario or ()), *(more or ())],
        "periods": periods,
        "annualised": annualised,
        "rates": rates,
        "every": every,
        "reverse": reverse,
        "backtest": items(backtest),
        "paths": paths,
        "drivers": drivers,
        "pooling": pooling,
        "seasonal": seasonal,
        "balance_sheet": balance_sheet,
        "book_pds": book_pds,
        "write_off": write_off,
        "collateral_index": collateral_index,
        "shortfall": shortfall,
        "levels": items(levels),
    }
    inputs = {
        "history": reading.source(history),
        "covariates": covariates,
        "portfolio": portfolio,
        "fx": book.fx,
    }
    answer("stress", output, inputs, {"book": book.section(), "stress": settings})
