"""What each kind of result shows, in the terminal, the report and a notebook."""

from collections.abc import Mapping
from importlib import import_module
from typing import Protocol, runtime_checkable

from ...analysis import Result
from ..blocks import Section

# By the result's class, and named rather than imported, so that a command loads only its own analysis.
_MODULES = {
    "BacktestResult": "backtest",
    "BridgeResult": "bridge",
    "Calibration": "calibrate",
    "CapitalResult": "capital",
    "ComparisonResult": "rolling_backtest",
    "Concentration": "concentration",
    "DefaultsResult": "defaults",
    "DependenceResult": "dependence",
    "EclResult": "ecl",
    "Explanation": "explain",
    "LoansResult": "loans",
    "PdBacktestResult": "backtest_pd",
    "PriceResult": "price",
    "RecoveryResult": "recovery",
    "SstResult": "sst",
    "StressResult": "stress",
    "ValuationResult": "valuation",
}


@runtime_checkable
class _OfRuns(Protocol):
    """A result about whole runs stands above the report, and lays itself out."""

    def layout(self) -> Section: ...


def section_of(result: Result) -> Section:
    if isinstance(result, _OfRuns):
        return result.layout()
    section: Section = import_module(f".{_MODULES[type(result).__name__]}", __package__).section(result)
    return section


def sections_of(results: Mapping[str, Result]) -> dict[str, Section]:
    """Of one run: its backtest leads with capital's model, and its stress test is squared with the rest."""
    joined: dict[str, Section] = {}
    if "backtest" in results and "capital" in results:
        from .rolling_backtest import led_by_capital

        joined |= led_by_capital(results)
    if "stress" in results and len(results) > 1:
        from .stress_opening import reconciled_sections

        joined |= reconciled_sections(results)
    return {name: joined.get(name) or section_of(result) for name, result in results.items()}
