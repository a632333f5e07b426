"""The `[sst]` section."""

from .base import Settings


class SstSettings(Settings):
    pass
