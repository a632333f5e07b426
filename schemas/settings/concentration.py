"""The `[concentration]` section."""

from .base import Settings


class ConcentrationSettings(Settings):
    pass
