"""The `[capital]` section."""

from .base import Settings


class CapitalSettings(Settings):
    pass
