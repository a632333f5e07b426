"""The `[bridge]` section."""

from .base import Settings


class BridgeSettings(Settings):
    pass
