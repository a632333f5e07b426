"""The `[recovery]` section."""

from .base import Settings


class RecoverySettings(Settings):
    pass
