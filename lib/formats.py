"""Figures as text."""

import math
from typing import Self

SCALES = {"bn": 1e9, "m": 1e6}


class Amount(str):
    """Text that keeps its value, so that a table can put a whole column on one scale."""

    value: float
    error: float

    @classmethod
    def of(cls, text: str, value: float, error: float = 0.0) -> Self:
        made = cls(text)
        made.value, made.error = value, error
        return made


def number(value: float | None, digits: int = 4) -> str:
    """About `digits` significant digits with thousands separators; a dash for no value."""
    if value is None or math.isnan(value):
        return "-"
    if math.isinf(value) or 0 < abs(value) < 1e-5:
        return f"{value:.{max(digits - 2, 1)}g}"
    if value == round(value):
        return f"{round(value):,}"
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def amount(value: float | None) -> str:
    """A sum of money or a count, in millions or billions where that is easier to read."""
    if value is None or not math.isfinite(value):
        return number(value)
    for suffix, size in SCALES.items():
        if abs(value) >= size:
            return Amount.of(f"{number(value / size)} {suffix}", value)
    return Amount.of(number(value), value)


def percent(fraction: float | None, decimals: int = 2) -> str:
    return "-" if fraction is None or math.isnan(fraction) else f"{100 * fraction:.{decimals}f}%"


def level_label(level: float) -> str:
    """0.999 as "99.9%"."""
    return f"{100 * level:.10g}%"


def level_key(level: float) -> str:
    """A confidence level as a JSON key, such as "0.999"."""
    return f"{level:.10g}"
