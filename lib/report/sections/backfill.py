"""What the terminal and the report show of a backfill: capital by date, and then how its VaR fared."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import TYPE_CHECKING, Any

from ...formats import amount, level_label
from ...io.periods import day_time
from ..blocks import ACCENT, GOOD, MUTED, PRIMARY, Chart, Headline, Table, Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TICKS = 6


@dataclass(frozen=True)
class Series:
    """One figure by as-of date."""

    key: str  # dotted, in a run's summary
    label: str
    points: Mapping[date, float]


def capital_series(series: Sequence[Series]) -> list[Series]:
    """Economic capital, then VaR and ES by level, then expected loss: the exact one, if there is one."""

    def named(start: str) -> list[Series]:
        return [each for each in series if each.key.startswith(f"capital.{start}")]

    return [*named("economic_capital."), *named("var."), *named("es."), *(named("el_exact") or named("el"))]


def headlines(series: Sequence[Series]) -> Iterator[Headline]:
    for capital in capital_series(series)[:1]:
        last, values = max(capital.points), capital.points.values()
        span = f"as of {last}; {amount(min(values))} to {amount(max(values))} over all dates"
        yield Headline(capital.label, amount(capital.points[last]), span)


def by_date(series: Sequence[Series], runs: Sequence[tuple[date, str, str]]) -> Iterator[Chart | Table]:
    """`runs` has each date with its status and its run's id."""
    if capital := capital_series(series):
        yield Chart("Capital over time", partial(_draw_capital, capital))
    shown = capital or series[:5]
    rows = [
        (str(day), *(amount(s.points.get(day)) for s in shown), status, run[:8]) for day, status, run in runs
    ]
    yield Table("Runs", ("As of", *(each.label for each in shown), "Status", "Run"), rows)


def backtest_blocks(level: float, blocks: Sequence[object]) -> Iterator[Chart | Table | Verdict]:
    """Of one level's backtest, with titles that name the level."""
    for block in blocks:
        if isinstance(block, Table | Chart):
            title = f"{level_label(level)} VaR: {block.title[0].lower()}{block.title[1:]}"
            yield replace(block, title=title)
        elif isinstance(block, Verdict):
            yield block


def other_figures(series: Sequence[Series]) -> Iterator[Chart]:
    if others := [each for each in series if not each.key.startswith("capital.")]:
        yield Chart(
            "Other figures over time", partial(_draw_others, others), height=1.7 * -(-len(others) // 3)
        )


def _draw_capital(series: Sequence[Series], figure: Figure) -> None:
    axes: Any = figure.subplots()
    for measure, colour in (("economic_capital", GOOD), ("es", ACCENT), ("var", PRIMARY), ("el", MUTED)):
        lines = [each for each in series if each.key.startswith(f"capital.{measure}")]
        for line, style in zip(reversed(lines), ("-", "--", ":"), strict=False):
            points, width = line.points, 3 if measure == "economic_capital" else 1.2
            axes.plot(
                [*points], [*points.values()], style, color=colour, lw=width, marker=".", label=line.label
            )
    # Ticks at the dates themselves, since a year's end lies beside the next year's tick.
    days = [*series[0].points]
    days = days[:: -(-len(days) // _MOST_TICKS)]
    axes.set_xticks(days, map(str, days))
    axes.yaxis.set_major_formatter(lambda value, _: amount(value))
    axes.set(xlabel="As-of date", ylim=(0, None))
    figure.legend(loc="outside upper left", ncols=3)


def _draw_others(series: Sequence[Series], figure: Figure) -> None:
    for position, line in enumerate(series, start=1):
        axes: Any = figure.add_subplot(-(-len(series) // 3), 3, position)
        axes.plot([*map(day_time, line.points)], [*line.points.values()], marker=".")
        axes.set_title(f"{line.key.partition('.')[0]}: {line.label}", fontsize=8)
        ends = min(line.points), max(line.points)
        axes.set_xticks([*map(day_time, ends)], map(str, ends), fontsize=8)
