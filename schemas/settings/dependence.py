"""The `[dependence]` section."""

from .base import Settings


class DependenceSettings(Settings):
    pass
