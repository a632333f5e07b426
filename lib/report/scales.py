"""One scale for all the amounts in a column of a table."""

import math
from collections.abc import Sequence

from ..formats import SCALES, Amount, number


def on_one_scale(rows: Sequence[Sequence[str]]) -> list[Sequence[str]]:
    return [*zip(*map(_column, zip(*rows, strict=True)), strict=True)]


def _column(cells: Sequence[str]) -> Sequence[str]:
    sizes = [abs(cell.value) for cell in cells if isinstance(cell, Amount) and cell.value]
    if not sizes or max(sizes) < SCALES["m"]:
        return cells
    # Billions only where millions would be long, and no row would be lost in them.
    unit = "bn" if min(sizes) >= SCALES["bn"] or max(sizes) >= 1000 * SCALES["bn"] else "m"
    scale = SCALES[unit]
    digits = [
        wanted - math.floor(math.log10(size / scale)) for wanted, size in ((3, max(sizes)), (1, min(sizes)))
    ]
    decimals = min(max(1, *digits), 3)

    def shown(cell: Amount) -> str:
        error = f" ± {number(float(f'{cell.error / scale:.2g}'), 2)}" if cell.error > 1e-9 * scale else ""
        return f"{'+' * cell.startswith('+')}{cell.value / scale:z,.{decimals}f}{error} {unit}"

    return [shown(cell) if isinstance(cell, Amount) else cell for cell in cells]
