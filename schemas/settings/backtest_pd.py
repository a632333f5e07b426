"""The `[backtest_pd]` section."""

from pydantic import ConfigDict, Field

from .base import Level, Settings


class BacktestPdSettings(Settings):
    model_config = ConfigDict(coerce_numbers_to_str=True)  # for numbered grades

    asset_correlation: float = Field(default=0.12, ge=0, le=0.9)
    """The asset correlation in the tests and bounds that allow for correlated defaults."""
    confidence: Level = 0.9
    """The confidence level of the Pluto-Tasche upper bounds."""
    order: tuple[str, ...] = Field(default=(), max_length=200)
    """The grades, best first. By default they are ordered by PD, or else by their names."""
    higher_is_better: bool = False
    """Where numbered grades have no PD: a higher number is a safer grade, as with a score."""
