"""Reverse stress in words, over a capital model's factors or over the economy."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ...formats import amount, percent
from ..blocks import Table, Verdict

if TYPE_CHECKING:
    from ...portfolio.reverse import ReverseStress

_FACTORS = 12  # rows shown


def odds(chance: float) -> str:
    if chance >= 0.1:
        return percent(chance, 0)
    return f"about 1 in {float(f'{1 / chance:.2g}'):,.0f}" if chance >= 1e-6 else "under 1 in a million"


def reverse_factors(reverse: ReverseStress, period: str) -> list[Table | Verdict]:
    side = "" if reverse.distance >= 0 else ", on the good side"
    text = (
        f"The most plausible factors with an expected loss of {amount(reverse.target)} lie "
        f"{abs(reverse.distance):.2f} standard deviations from their centre{side}. "
    )
    if reverse.loss > 1.001 * reverse.target:
        text += f"LGD steps up there, which makes it {amount(reverse.loss)}. "
    if reverse.exceedance is None:
        text += "A larger loss is too rare for this run to measure its chance."
    else:
        text += f"The chance of a larger loss in one {period}, from any cause, is {odds(reverse.exceedance)}."
    ranked = sorted(reverse.factors.items(), key=lambda item: -abs(item[1]))
    rows = [[name, f"{value:+z.2f}"] for name, value in ranked[:_FACTORS]]
    note = f"The largest of {len(ranked):,}. The summary has them all." * (len(ranked) > _FACTORS)
    return [Verdict(text), Table("Reverse stress", ["Factor", "Standard deviations"], rows, note)]
