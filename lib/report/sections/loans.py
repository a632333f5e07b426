"""The report section of `[loans]`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from ...credit.history import DefaultHistory
from ...formats import amount, number, percent
from ...io.periods import period_label
from ...loans.losses import OUTCOMES
from ...loans.tape import LoanTape
from ...numerics.sums import deterministic_sum
from ..blocks import PRIMARY, Chart, Headline, Section, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...loans.analysis import LoansResult

_SMALLEST_COHORT = 100  # below it a default rate is too noisy to draw


def section(result: LoansResult) -> Section:
    tape, figures, days = result.tape, result.summary(), result.settings.default_days
    losses = tape.defaults.filter(pl.col("loss").is_not_null())
    reconciled = f"{losses['reconciled'].sum():,} of {losses.height:,} reconciled with the loss column"
    headlines = [
        Headline("Loans", number(figures["loans"]), f"{figures['rows']:,} monthly rows", "loans"),
        Headline("Defaults", number(figures["defaults"]), f"{days} days late, or sold sooner", "defaults"),
        Headline("Realised loss", amount(figures["total_loss"]), reconciled, "total_loss"),
        Headline(
            "Live book",
            amount(figures["live_balance"]),
            f"{figures['live_loans']:,} loans in {figures['last_month']}",
            "live_balance",
        ),
    ]
    tables = _segments(result.segments), _outcomes(tape), _vintages(tape)
    blocks: list[Table | Chart] = [table for table in tables if table.rows]
    if result.history is not None and losses.height:
        draw = partial(_draw, result.history, losses)
        blocks.insert(
            0, Chart("Defaults and losses", draw, "Severity is the loss over the balance at default.")
        )
    assumptions = [
        "A loan counts once, at its first default. Cured loans are in the live book at their segment's PD.",
        "A loss includes accrued interest and expenses. It is dated at the sale, even if revised later.",
    ]
    return Section("Loan files", headlines, blocks, result.warnings, assumptions)


def _segments(segments: pl.DataFrame) -> Table:
    columns: dict[str, tuple[str, Callable[..., str]]] = {
        "segment": ("Segment", str),
        "loans": ("Loans", number),
        "defaults": ("Defaults", number),
        "pd": ("PD a year", percent),
        "lgd": ("LGD", partial(percent, decimals=1)),
        "loss": ("Loss", amount),
        "live_balance": ("Live balance", amount),
    }
    rows = [[show(row[name]) for name, (_, show) in columns.items()] for row in segments.rows(named=True)]
    note = "LGD is the mean over workouts that have ended, with cures at zero."
    return Table("By segment", [title for title, _ in columns.values()], rows, note)


def _outcomes(tape: LoanTape) -> Table:
    months = (pl.col("end_month") - pl.col("default_month")).median()
    exposure, lost = (deterministic_sum(pl.col(name)) for name in ("ead", "loss"))
    groups = tape.defaults.group_by("outcome").agg(pl.len(), exposure, months, lost)
    rows = [
        [OUTCOMES[outcome], number(count), amount(ead), number(round(median)), amount(loss or None)]
        for outcome, count, ead, median, loss in groups.sort("outcome").rows()
    ]
    return Table(
        "What became of the defaults", ["Outcome", "Loans", "Exposure", "Median months", "Loss"], rows
    )


def _vintages(tape: LoanTape) -> Table:
    rows = [
        [
            v.label,
            v.releases,
            *map(number, (v.loans, v.rows, v.defaults)),
            period_label(v.last_month, "month"),
        ]
        for v in tape.vintages
        if v.rows
    ]
    header = ["First vintage", "Layout of release", "Loans", "Monthly rows", "Defaults", "Last month"]
    return Table("Files", header, rows, detail=len(rows) > 12)


def _draw(history: DefaultHistory, losses: pl.DataFrame, figure: Figure) -> None:
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    cohorts = history.exposure
    enough = cohorts >= min(_SMALLEST_COHORT, cohorts.max() / 2)
    left.plot(history.times, 100 * history.defaults / np.where(enough, cohorts, np.nan), linewidth=1.2)
    left.legend(history.segments, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    left.locator_params(axis="x", integer=True)
    left.set(ylabel=f"Default rate per {history.unit}, %", ylim=(0, None))
    severity = (100 * losses["loss"] / losses["ead"]).clip(-25, 150).to_numpy()
    right.hist(severity, bins=np.arange(-25, 151, 5).tolist(), color=PRIMARY)
    right.set(xlabel="Severity, %", ylabel="Sales")
