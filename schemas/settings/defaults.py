"""The `[defaults]` section."""

from .base import Settings


class DefaultsSettings(Settings):
    pass
