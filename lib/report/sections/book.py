"""Tables about a bank's book: from the file's totals to the exposure, and Basel capital by asset class."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from ...formats import amount, percent
from ...numerics.sums import deterministic_total
from ...portfolio.result import CapitalResult
from ..blocks import Table

_PARTS = {
    "ead": "Given as EAD",
    "drawn": "Drawn",
    "undrawn": "Undrawn",
    "converted_undrawn": "Undrawn times CCF",
}


def reconciliation(facts: Mapping[str, Any]) -> list[Table]:
    """Nothing for a book whose `ead` column simply sums to its exposure."""
    lines = facts["reconciliation"]
    parts = [name for name in _PARTS if any(line[name] for line in lines)]
    if len(lines) == 1 and lines[0]["rate"] == 1 and set(parts) <= {"ead"}:
        return []
    rows = [
        [
            line["currency"] or "All" if len(lines) == 1 else line["currency"] or "(blank)",
            f"{line['facilities']:,}",
            *(f"{line[name]:,.0f}" for name in parts),
            f"{line['rate']:.6g}",
            f"{line['exposure']:,.0f}",
        ]
        for line in lines
    ]
    if len(lines) > 1:
        count = sum(line["facilities"] for line in lines)
        rows.append(["Total", f"{count:,}", *[""] * (len(parts) + 1), f"{facts['exposure']:,.0f}"])
    exposure = f"Exposure in {facts['currency']}" if facts["currency"] else "Exposure"
    header = ["Currency", "Rows", *(_PARTS[name] for name in parts), "Rate", exposure]
    return [
        Table(
            "From the file to the exposure",
            header,
            rows,
            "Amounts before the rate are in the line's currency.",
        )
    ]


def basel_tables(result: CapitalResult) -> list[Table]:
    book, facilities = result.book, result.facilities
    if book is None or facilities is None or not (book.floors or len(book.rwa_by_class) > 1):
        return []

    def row(label: str, part: pl.DataFrame) -> list[str]:
        ead, rwa, capital, el = (
            deterministic_total(part[name]) for name in ("irb_ead", "rwa", "irb", "irb_el")
        )
        return [
            label,
            amount(ead),
            amount(rwa),
            percent(rwa / ead if ead else 0.0, 1),
            amount(capital),
            amount(el),
        ]

    rows = [row(name, facilities.filter(pl.col("irb_class") == name)) for name in book.rwa_by_class]
    floors = ", ".join(f"{name.upper()} on {count:,}" for name, count in book.floors.items())
    header = ["Asset class", "EAD", "RWA", "Risk weight", "IRB capital", "Basel's EL"]
    note = "Basel's EL is the formula's PD times LGD times EAD, and has no migration."
    note += floors and f" Rows on which a floor binds: {floors}."
    return [Table("Basel IRB by asset class", header, [*rows, row("Total", facilities)], note)]
