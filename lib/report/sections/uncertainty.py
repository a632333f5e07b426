"""The gap that parameter uncertainty makes, as both fits show it."""

from ...credit.uncertainty_gap import UncertaintyGap
from ...formats import level_label, number, percent
from ..blocks import Table


def gap_table(gap: UncertaintyGap | None) -> list[Table]:
    if gap is None:
        return []
    rows = [
        [level_label(level), number(plain), number(wide), percent(wide / plain - 1, 0) if plain else ""]
        for level, plain, wide in zip(gap.levels, gap.at_estimates, gap.with_uncertainty, strict=True)
    ]
    used = "with uncertainty" if gap.carried else "at the estimates"
    note = (
        f"VaR of next period's defaults in the latest cohorts. What rests on this fit takes the law {used}."
    )
    return [
        Table("Parameter uncertainty", ["Level", "At the estimates", "With uncertainty", "Gap"], rows, note)
    ]
