"""The `[backtest]` section."""

from pydantic import Field

from .base import Level, Levels, Settings


class BacktestSettings(Settings):
    window: int | None = Field(default=None, ge=3, le=5_000)
    """The periods to which each model is refitted before it forecasts. By default, half the history."""
    levels: Levels = (0.9, 0.92, 0.94, 0.96, 0.98)
    """Confidence levels of the rolling forecasts."""
    level: Level | None = None
    """The confidence level of the VaR and ES in `[inputs] forecasts`."""
    simulations: int = Field(default=1_999, ge=99, le=100_000)
    """Histories simulated from the forecasts for each finite-sample p-value."""
    lags: int = Field(default=4, ge=0, le=20)
    """Lagged breaches in the dynamic quantile test."""
