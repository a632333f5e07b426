"""`obligor price`."""

from dataclasses import replace
from datetime import datetime, time
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from obligor.cli.options import BookOptions, CapitalOptions, Output, Reading, Results
from obligor.lib.errors import InputError


def price(
    portfolio: Annotated[
        Path, Argument(metavar="BOOK", help="The loan book, or a stored run's folder or the start of its id.")
    ],
    reading: Reading,
    output: Output,
    book: BookOptions,
    options: CapitalOptions,
    deals: Annotated[Path | None, Argument(help="New loans, with the book's columns and margin.")] = None,
    hurdle: Annotated[
        float | None, Option(metavar="0.1", help="The yearly return that capital must earn.")
    ] = None,
    costs: Annotated[float | None, Option(metavar="X", help="Yearly, as a share of the exposure.")] = None,
    limits: Annotated[
        Path | None, Option(metavar="FILE", help="Limits on exposure or capital: by, name, measure, limit.")
    ] = None,
    results: Results = "results",
) -> None:
    """What each new deal adds to a book, its RAROC and break-even margin, and whether it fits the limits."""
    from obligor.cli.answer import answer
    from obligor.lib.io.results import open_result
    from obligor.lib.portfolio.snapshot import snapshot_file

    if deals is None and limits is None:
        raise InputError("There is nothing to price or check. Give a file of deals, or --limits FILE.")
    inputs: dict[str, Any] = {"deals": deals, "limits": limits, "fx": book.fx}
    settings: dict[str, Any] = {"hurdle": hurdle, "costs": costs}
    is_id = not portfolio.exists() and set(str(portfolio)) <= set("0123456789abcdef")
    if not (portfolio.is_dir() and portfolio.suffix != ".parquet") and not is_id:
        inputs |= {"portfolio": reading.source(portfolio), **options.inputs()}
        capital = options.section() | {"contributions": options.contributions and bool(limits or output.out)}
        answer("price", output, inputs, {"book": book.section(), "capital": capital, "price": settings})
        return

    fixed = [
        name
        for given, usual in ((options, CapitalOptions()), (replace(book, fx=None), BookOptions()))
        for name, value in vars(given).items()
        if value != getattr(usual, name)
    ]
    if fixed:
        flag = "--" + fixed[0].replace("_", "-")
        raise InputError(
            f"A stored run keeps its own model and scenarios. Leave out {flag}, or give the book."
        )
    run = open_result(portfolio, results)
    if output.as_of is None and run.manifest.as_of:
        output = replace(output, as_of=datetime.combine(run.manifest.as_of, time()))
    inputs["deals" if deals else "limits"] = reading.source(deals or limits or portfolio)
    answer("price", output, inputs, {"price": settings | {"run": snapshot_file(run)}})
