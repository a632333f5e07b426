"""Pricing new deals, and explaining why capital moved."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path

from obligor.api.conventions import Day, Table, announced, public, read_if_given, running, settings_from
from obligor.lib.credit.book import Book
from obligor.lib.credit.book_file import read_portfolio
from obligor.lib.errors import InputError, require
from obligor.lib.io.results import StoredResult, open_result
from obligor.lib.io.settings import source_of
from obligor.lib.portfolio.changes import analysis as changes
from obligor.lib.portfolio.changes.result import Explanation
from obligor.lib.portfolio.deals import analysis as pricing
from obligor.lib.portfolio.deals.limits import read_limits
from obligor.lib.portfolio.deals.result import PriceResult
from obligor.lib.portfolio.result import CapitalResult
from obligor.lib.portfolio.snapshot import read_snapshot, snapshot_file
from obligor.lib.runs.explain import explain_runs
from obligor.lib.runs.outcome import Run
from obligor.schemas.settings.price import PriceSettings

AnyRun = CapitalResult | StoredResult | Run | str | Path
_RUN = "The result of `capital`, or a stored run, or its folder or id."


@public(
    PriceSettings,
    run=_RUN,
    deals="New loans, with the book's columns and `margin`: a frame or a file.",
    limits="A frame or a file with the columns by, name, measure and limit.",
    fx="Exchange rates for the deals. By default the book's.",
    as_of="The day from which maturity dates count. By default that of a stored run.",
)
def price(
    run: AnyRun,
    deals: Book | Table | None = None,
    *,
    limits: Table | None = None,
    hurdle: float | None = None,
    costs: float | None = None,
    fx: Table | None = None,
    as_of: Day = None,
    executor: Executor | None = None,
) -> PriceResult:
    """What each deal alone adds to a book's EL, capital, ES and RWA, its price, and the use of limits."""
    settings = settings_from(PriceSettings, {"hurdle": hurdle, "costs": costs})
    if deals is None and limits is None:
        raise InputError("There is nothing to price or check. Give deals, or limits.")
    new = read_if_given("deals", deals, Book, read_portfolio)
    table = None if limits is None else read_limits(source_of(limits, "limits"))
    with running({"seed": 1, "fx": fx, "as_of": as_of, "executor": executor}) as context:
        if isinstance(run, CapitalResult):
            return announced(pricing.price(run.snapshot(), new, table, settings, context))
        stored = _stored(run)
        dated = replace(context, as_of=context.as_of or stored.manifest.as_of)
        return announced(pricing.price(read_snapshot(snapshot_file(stored)), new, table, settings, dated))


@public(
    first=_RUN,
    second="The later one, of the same kind.",
    by="Columns, or pairs such as `sector:rating`, by which to sum the steps. By default the usual ones.",
)
def explain(
    first: AnyRun, second: AnyRun, *, by: str | Sequence[str] = (), executor: Executor | None = None
) -> Explanation:
    """Why economic capital, RWA and, between stored runs with a valuation, ECL moved."""
    columns = [by] if isinstance(by, str) else by
    with running({"seed": 1, "executor": executor}) as context:
        if isinstance(first, CapitalResult) and isinstance(second, CapitalResult):
            sides = changes.Side("the first", first.snapshot()), changes.Side("the second", second.snapshot())
            return announced(changes.explain(*sides, columns, context))
        if isinstance(first, CapitalResult) or isinstance(second, CapitalResult):
            raise InputError("Give two results of capital, or two stored runs, and not one of each.")
        return announced(explain_runs(_stored(first), _stored(second), columns, context.executor))


def _stored(run: StoredResult | Run | str | Path) -> StoredResult:
    require(run, (StoredResult, Run, str, Path), "run", "the result of capital(book), or a stored run")
    if isinstance(run, StoredResult):
        return run
    if isinstance(run, Run):
        return open_result(run.output)
    if Path(run).suffix in (".csv", ".xlsx", ".parquet", ".tsv"):
        raise InputError(f"{run} is a table and not a run. Give the result of capital(book) in its place.")
    return open_result(run)
