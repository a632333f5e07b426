"""What the terminal and the report show of expected credit loss."""

from functools import partial

import numpy as np

from ....schemas.settings.valuation import EclSettings
from ...formats import amount, percent
from ...valuation.provisions import IN_DEFAULT, Provisions
from ...valuation.result import EclResult
from ..blocks import Chart, Headline, Section, Table
from . import valuation_charts as charts


def section(result: EclResult) -> Section:
    provisions = result.provisions
    curves = partial(charts.draw_cumulative_pd, provisions.cumulative_pd, result.grades, 1)
    blocks: list[Table | Chart] = [
        *provision_tables(provisions, result.grades),
        Chart("Cumulative PD from today", curves),
    ]
    assumptions = [f"PDs come from the given {result.model}, which also stands for the risk at origination."]
    if any(scenario.stress for scenario in result.settings.macro):
        assumptions.append("A stress is the one factor of the Basel formula, at its corporate correlation.")
    assumptions += [*about_ecl(result.settings), *result.facts["policies"].values()]
    return Section("Expected credit loss", ecl_headlines(provisions), blocks, result.warnings, assumptions)


def ecl_headlines(provisions: Provisions) -> list[Headline]:
    ead, ecl, value = map(provisions.total, ("ead", "ecl", "value"))
    return [
        Headline("IFRS 9 expected credit loss", amount(ecl), f"{_share(ecl, ead)} of exposure", "ecl.total"),
        Headline("Value of the book", amount(value), f"exposure {amount(ead)}", "value"),
    ]


def about_ecl(settings: EclSettings) -> list[str]:
    return [
        f"Cash flows are discounted at {', '.join(map(percent, np.atleast_1d(settings.discount_rate)))}, and "
        "expected credit loss at each loan's coupon.",
        about_shortfall(settings),
    ]


def about_shortfall(settings: EclSettings) -> str:
    if settings.shortfall == "full":
        return (
            "ECL is the full cash shortfall: LGD times the balance, and the coupon of the period of default."
        )
    return 'ECL counts LGD times the balance. shortfall = "full" adds the coupon of the period of default.'


def _share(part: float, whole: float) -> str:
    return percent(part / whole if whole else None)


def provision_tables(provisions: Provisions, grades: tuple[str, ...]) -> list[Table]:
    orders = {"stage": ["1", "2", "3"], "grade": [*grades, IN_DEFAULT]}
    tables = []
    for by, order in orders.items():
        sums = {str(key): figures for key, *figures in provisions.totals(by).iter_rows()}
        sums["All"] = [provisions.loans.height, *map(provisions.total, ("ead", "ecl", "value"))]
        rows = [_provision_row(key, *sums[key]) for key in [*order, "All"] if key in sums]
        header = [by.capitalize(), "Loans", "Exposure", "ECL", "Coverage", "Value"]
        tables.append(Table(f"Expected credit loss by {by}", header, rows, detail=by == "grade"))
    if len(provisions.weights) > 1:
        rows = [
            [name, percent(w, 1), amount(provisions.ecl_by_scenario[name])]
            for name, w in provisions.weights.items()
        ]
        tables.append(Table("Expected credit loss by macro scenario", ["Scenario", "Weight", "ECL"], rows))
    return tables


def _provision_row(name: str, loans: int, ead: float, ecl: float, value: float) -> list[str]:
    return [name, f"{loans:,}", amount(ead), amount(ecl), _share(ecl, ead), amount(value)]
