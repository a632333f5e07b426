"""The `[backtest]` section."""

from .base import Settings


class BacktestSettings(Settings):
    pass
