"""How each file of a study is opened and read ahead of the analyses.

The readers are the analyses' own. Given a held source they run once, so the analyses find the work done.
They are named rather than imported, so that a run loads only those that it needs.
"""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from datetime import date
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from ...schemas.settings.base import Source
from ...schemas.settings.inputs import Inputs
from ...schemas.settings.study import Study
from ..analysis import Context
from ..errors import InputError
from ..io.digest import file_digest
from ..io.held import read_once
from ..io.workspace import WORKSPACE


def _named(name: str) -> Any:
    module, _, attribute = name.partition(":")
    package = "obligor" if module.startswith("schemas.") else "obligor.lib"
    return getattr(import_module(f"{package}.{module}"), attribute)


@dataclass(frozen=True)
class InputKind:
    read: Callable[[str, Any, Context], Any]  # (section, its settings, context) -> what the section sees
    open: Callable[[Source], Any] | None = None  # to `Cells`, where the input is a table
    sections: tuple[str, ...] = ()  # each reads it as its own settings say; the usual one is first
    cut_for: tuple[str, ...] = ()  # the sections that see no more than `read` gives as of a date


def _reader(name: str) -> Callable[[Source], Any]:
    return lambda source: _named(name)(source)


def _cells(expected: str | None = None) -> Callable[[Source], Any]:
    """`expected` names the schema or the headers by which the reader finds the header row."""

    def open_table(source: Source) -> Any:
        headers = _named(expected) if expected else ()
        return _named("io.table:open_cells" if isinstance(headers, type) else "io.cells:read_cells")(
            source, headers
        )

    return open_table


def _whole(name: str, reader: str, _section: str, _settings: Any, context: Context) -> Any:
    return _named(reader)(context.source(name))


def _until(name: str, reader: str, _section: str, _settings: Any, context: Context) -> Any:
    return _named(reader)(context.source(name)).until(context.as_of)


def _as_of(name: str, reader: str, _section: str, _settings: Any, context: Context) -> Any:
    return _named(reader)(context.source(name), context.as_of)


def _history(section: str, settings: Any, context: Context) -> Any:
    if section == "calibrate":
        return _named("migration.analysis:read_history")(settings, context)
    if section == "stress":
        source = context.inputs.history or context.source("ratings")
        return _named("stress.history:read_history")(source, settings, context.as_of)
    options = settings.every, settings.gaps
    history = _named("credit.default_counts:read_default_counts")(context.source("history"), *options)
    return history.until(context.as_of)


def _loans(_section: str, settings: Any, context: Context) -> Any:
    return _named("loans.analysis:read_tape")(settings, context)


def _grid(_section: str, settings: Any, context: Context) -> Any:
    paths = [source.path for source in context.inputs.grid]
    return _named("climate.cube:open_cube")(paths, settings, context.workspace, context.as_of)


# An input that is not listed is read and checked by the analysis that uses it.
KINDS: Mapping[str, InputKind] = {
    "history": InputKind(
        _history,
        _reader("credit.default_counts:open_history"),
        ("defaults", "calibrate", "stress"),
        ("defaults", "calibrate", "stress"),
    ),
    "ratings": InputKind(
        _history,
        _reader("migration.reading:open_ratings"),
        ("calibrate", "stress"),
        ("calibrate", "stress"),
    ),
    "covariates": InputKind(
        partial(_until, "covariates", "credit.covariates:read_covariates"),
        _cells("schemas.tables.defaults:PeriodSeriesSchema"),
        cut_for=("defaults", "calibrate", "stress"),
    ),
    "portfolio": InputKind(
        partial(_whole, "portfolio", "credit.book_file:read_portfolio"),
        _cells("schemas.tables.portfolio:PortfolioSchema"),
    ),
    "deals": InputKind(
        partial(_whole, "deals", "credit.book_file:read_portfolio"),
        _cells("schemas.tables.portfolio:PortfolioSchema"),
    ),
    "limits": InputKind(
        partial(_whole, "limits", "portfolio.deals.limits:read_limits"),
        _cells("schemas.tables.limits:LimitsSchema"),
    ),
    "fx": InputKind(partial(_whole, "fx", "credit.fx:read_fx"), _cells("credit.fx:FxSchema")),
    "correlation": InputKind(partial(_whole, "correlation", "credit.correlation:read_correlation"), _cells()),
    "matrix": InputKind(
        partial(_whole, "matrix", "credit.matrices:read_transition_matrix"),
        _cells("credit.matrices:HEADER_HINTS"),
    ),
    "curves": InputKind(
        partial(_whole, "curves", "credit.curves:read_curves"), _cells("credit.curves:HEADER_HINTS")
    ),
    "forecasts": InputKind(
        partial(_until, "forecasts", "backtest.forecasts:read_forecasts"),
        _cells("schemas.tables.forecasts:ForecastsSchema"),
        cut_for=("backtest",),
    ),
    "outcomes": InputKind(
        partial(_until, "outcomes", "backtest.ratings.outcomes:read_outcomes"),
        _cells("schemas.tables.outcomes:OutcomesSchema"),
        cut_for=("backtest_pd",),
    ),
    "recoveries": InputKind(
        partial(_as_of, "recoveries", "recovery.workouts.table:read_recoveries"),
        _cells("schemas.tables.recoveries:RecoveriesSchema"),
        cut_for=("recovery",),
    ),
    "pairs": InputKind(
        partial(_as_of, "pairs", "recovery.dependence.pairs:read_pairs"),
        _cells("schemas.tables.pairs:PairsSchema"),
        cut_for=("dependence",),
    ),
    "points": InputKind(
        partial(_whole, "points", "climate.points_file:points_from"),
        _cells("schemas.tables.points:PointsSchema"),
    ),
    "loans": InputKind(_loans, sections=("loans",), cut_for=("loans",)),
    "grid": InputKind(_grid, sections=("sst",), cut_for=("sst",)),
}


@dataclass(frozen=True)
class NamedKind:
    """A file that a section's own key names. Without `read`, only the analysis can check its content."""

    open: Callable[[Source], Any] | None = None
    read: Callable[[Source], Any] | None = None  # to something with `warnings`


def _scenario(source: Source) -> Any:
    return _named("credit.scenarios:read_scenarios")([source])[0].path


NAMED: Mapping[str, NamedKind] = {
    "scenario": NamedKind(_cells("schemas.tables.scenarios:ScenarioSchema"), _scenario),
    "pd_curves": NamedKind(_cells("valuation.given:HEADER_HINTS"), _reader("valuation.given:read_pd_curves")),
    "new_loans": NamedKind(KINDS["portfolio"].open, _reader("credit.book_file:read_portfolio")),
    "expert": NamedKind(
        _cells("schemas.tables.recoveries:ExpertPriorSchema"),
        lambda source: _named("io.table:read_table")(
            source, _named("schemas.tables.recoveries:ExpertPriorSchema")
        ),
    ),
    **dict.fromkeys(("network", "update", "run"), NamedKind()),
}


def takes_several(name: str) -> bool:
    return isinstance(getattr(Inputs(), name, None), tuple)


def inputs_of(name: str, sources: tuple[Source, ...]) -> Inputs:
    entry: dict[str, Any] = {name: sources if takes_several(name) else sources[0]}
    return Inputs(**entry)


def context_of(
    name: str, sources: tuple[Source, ...], as_of: date | None, executor: Executor | None
) -> Context:
    """For reading one input, in the same way as its analysis will."""
    return Context.of(
        Study(name=name, inputs=inputs_of(name, sources)), as_of, executor, WORKSPACE.absolute()
    )


def sources_of(inputs: Inputs, name: str) -> tuple[Source, ...]:
    given = getattr(inputs, name)
    return (given,) if isinstance(given, Source) else tuple(given or ())


@read_once
def source_digest(source: Source) -> str:
    """A held source keeps the hash that it had before anything was read from it."""
    return file_digest(source.path)


def require_unchanged(digests: Mapping[Path, str]) -> None:
    """A result must not be filed under the hash of a file other than the one it was made from."""
    for path, digest in digests.items():
        if file_digest(path) != digest:
            raise InputError(f"{path} changed while the run was reading it. Run again.")
