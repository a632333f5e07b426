"""The `[valuation]` section."""

from .base import Settings


class ValuationSettings(Settings):
    pass
