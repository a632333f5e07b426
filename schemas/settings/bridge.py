"""The `[bridge]` section."""

from .base import Level, Settings
from .capital import Scenarios


class BridgeSettings(Settings):
    """The model, LGD law and migration mode are those of `[capital]`, at whose figures the bridge ends."""

    level: Level = 0.999
    """The confidence level of VaR and ES. Basel's is 0.999."""
    scenarios: Scenarios | None = None
    """For each step. By default as many as `[capital]` ran."""
