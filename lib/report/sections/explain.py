"""What the terminal and the report show of a change between two runs."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import TYPE_CHECKING

from ...formats import amount, level_label
from ...portfolio.changes.result import Explanation
from ...portfolio.walk import Figure
from ..blocks import Chart, Headline, Section, Table, Verdict
from .capital import with_error
from .waterfall import draw_waterfall

if TYPE_CHECKING:
    from matplotlib import figure as mpl

_STEPS = {
    "repaid": "Repayments",
    "exposure": "Exposure",
    "fx": "Exchange rates",
    "pd": "PD or rating",
    "defaults": "New defaults and cures",
    "lgd": "LGD and security",
    "stage": "Stage",
    "terms": "Maturity and other terms",
    "new": "New business",
    "cycle": "Credit cycle",
    "model": "Model or settings",
}
_MEASURES = {"capital": "Economic capital", "rwa": "RWA", "ecl": "ECL"}
_SHOWN = 10
_CUT = "An axis need not start at zero, so compare the steps and not the lengths of the totals."
_ORDER = "Each step is measured with those above it already taken. Another order gives another split."


def section(result: Explanation) -> Section:
    (first, second), measures, label = result.runs, result.measures, level_label(result.level)
    title, names = f"Change from {first} to {second}", [_MEASURES[name] for name in measures]
    steps = {key: step for key, step in result.steps.items() if any(step[name] for name in measures)}
    headlines = [
        Headline(
            f"Change in {name}".replace("Economic capital", f"economic capital {label}"),
            _signed(result.end[key] - result.start[key]),
            f"from {amount(result.start[key])} to {amount(result.end[key])}",
        )
        for key, name in zip(measures, names, strict=True)
    ]
    if not steps:
        return Section(title, headlines, [Verdict("Nothing moved.", "good")], result.warnings)
    rows = [
        [
            _STEPS[key],
            f"{step['facilities']:,}" if step.get("facilities") else "",
            with_error(step["capital"], step["capital_se"], signed=True),
            *(_signed(step[name]) for name in measures[1:]),
        ]
        for key, step in steps.items()
    ]
    ends = [
        [run, "", *map(amount, end.values())] for run, end in ((first, result.start), (second, result.end))
    ]
    note = f"Capital is {label} VaR less EL, and ± is one standard error. {_ORDER}"
    blocks: list[Table | Chart] = [
        Chart("Waterfalls", partial(_draw, result, [*steps]), _CUT, height=1.6 + 0.34 * len(steps)),
        Table(
            "Steps", ["Step", "Facilities", *names], [ends[0], *rows, ends[1]], note
        ).without_blank_columns(),
    ]
    for column in result.by:
        totals = result.totals(column)
        largest = result.by[column].sort(abs(result.by[column]["capital"]), maintain_order=True)
        main = dict(largest.select(column, "step").rows())
        rows = [[name, *map(_signed, sums), _STEPS[main[name]]] for name, *sums in totals.head(_SHOWN).rows()]
        more = f"The {_SHOWN} that moved most, of {totals.height:,}." if totals.height > _SHOWN else ""
        blocks.append(Table(f"By {column}", [column, *names, "Largest step"], rows, more))
    ids = [name for name in ("facility", "obligor") if name in result.facilities.columns]
    rows = [
        [
            *(row[name] or "" for name in ids),
            ", ".join(_STEPS[key] for key in row["changed"].split(", ") if key),
            *(_signed(row[name]) for name in measures),
        ]
        for row in result.facilities.head(_SHOWN).to_dicts()
    ]
    note = "A facility's capital also moves with the rest of the book, even if nothing changed in it."
    header = [*map(str.capitalize, ids), "What changed", *names]
    blocks.append(Table("Facilities that matter most", header, rows, note).without_blank_columns())
    return Section(title, headlines, blocks, result.warnings)


def _signed(value: float) -> str:
    return with_error(value, 0.0, signed=True)


def _draw(result: Explanation, keys: Sequence[str], figure: mpl.Figure) -> None:
    panels = figure.subplots(1, len(result.measures), sharey=True)
    for axes, name in zip(panels, result.measures, strict=True):
        changes = [result.steps[key][name] for key in keys]
        values = list(accumulate(changes, initial=result.start[name]))
        steps = [Figure(value, change=change) for value, change in zip(values[1:], changes, strict=True)]
        draw_waterfall(axes, [Figure(values[0]), *steps, Figure(result.end[name])])
        # The axis starts near the lowest figure, or the steps would be slivers.
        span = max(values) - min(values) or max(values) or 1.0
        axes.set(
            title=_MEASURES[name], xlim=(max(min(values) - span / 2, min(*values, 0)), max(values) + span)
        )
        axes.locator_params(axis="x", nbins=3)
    panels[0].set_yticks(
        range(len(keys) + 2), [result.runs[0], *map(_STEPS.__getitem__, keys), result.runs[1]]
    )
    panels[0].invert_yaxis()
