"""The `[loans]` section."""

from .base import Settings


class LoansSettings(Settings):
    pass
