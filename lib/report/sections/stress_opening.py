"""The stress test's opening balances beside the RWA and the ECL that the same run reports elsewhere."""

from collections.abc import Iterable, Iterator, Mapping

from ...analysis import Result
from ...formats import amount
from ...portfolio.result import CapitalResult
from ...stress.opening import ecl_steps, rwa_steps
from ...stress.result import StressResult
from ...valuation.result import EclResult, ValuationResult
from ..blocks import Section, Table
from .stress import section

_RWA = {
    "start": "Capital's RWA",
    "pd": "PDs",
    "lgd": "LGDs",
    "terms": "Maturities and asset classes",
    "end": "Opening RWA",
}
_ECL = {
    "start": "Valuation's ECL",
    "pd": "PDs",
    "lgd": "Loss per default",
    "staging": "Stages",
    "end": "Opening provisions",
}
_ENDS = {"start": "As that section reports it.", "end": "As in the book's tables by year."}
_UNCOVERED = "a loan's lgd or, if it is more, the share that its collateral leaves uncovered"
_LGDS = {
    "auto": _UNCOVERED,
    "collateral": _UNCOVERED,
    "column": "the lgd column",
    "recovery": "the fitted recoveries",
}


def reconciled_sections(results: Mapping[str, Result]) -> dict[str, Section]:
    return {
        name: section(result, [*_reconciliations(result, results.values())])
        for name, result in results.items()
        if isinstance(result, StressResult)
    }


def _reconciliations(result: StressResult, others: Iterable[Result]) -> Iterator[Table]:
    if (opening := result.opening) is None or result.facts is None:
        return
    pds = f"The stress test takes {result.facts['pds']}, as linked to today's economy."
    lgds = _LGDS[result.settings.lgd]
    for other in others:
        if isinstance(other, CapitalResult) and (book := other.specification.book) is not None:
            assert other.facilities is not None
            reasons = {
                "pd": f"Capital takes {other.specification.irb_pds}. {pds}",
                "lgd": f"The stress test takes {lgds}.",
                "terms": "The foundation approach's maturity and the irb setting are capital's alone.",
            }
            yield _table("RWA", _RWA, rwa_steps(opening, other.facilities, book), reasons)
        if isinstance(other, ValuationResult | EclResult) and (
            valued := other.book if isinstance(other, ValuationResult) else other
        ):
            weighted = ", weighted over its scenarios" * bool(other.settings.macro)
            keys = ("lgd", "collateral", "shortfall", "schedule", "discount_rate", "workout")
            ours, theirs = result.settings.model_dump(), other.settings.model_dump()
            differing = ", ".join(key for key in keys if ours[key] != theirs[key])
            causes = [f"other settings ({differing})"] * bool(differing)
            if any(case.collateral for case in other.settings.macro):
                causes.append("collateral prices in valuation's scenarios")
            reasons = {
                "pd": f"Valuation takes {valued.facts['pds']}{weighted}. {pds}",
                "lgd": f"From {', '.join([*causes, 'and ' * bool(causes) + 'the timing of defaults'])}.",
                "staging": "Other PDs put some loans in another stage"
                + ", and so do other staging settings" * (ours["staging"] != theirs["staging"])
                + ".",
            }
            yield _table("provisions", _ECL, ecl_steps(opening, valued.provisions.loans), reasons)


def _table(what: str, labels: Mapping[str, str], steps: Mapping[str, float], why: Mapping[str, str]) -> Table:
    least = 1e-9 * max(steps["start"], steps["end"])
    rows = [
        [labels[key], amount(value), {**_ENDS, **why}[key]]
        for key, value in steps.items()
        if key not in why or abs(value) > least
    ]
    note = "Each step is taken loan by loan, on top of those above it."
    return Table(f"Opening {what}, reconciled", ["Step", "Amount", "Why"], rows, note)
