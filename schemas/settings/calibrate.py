"""The `[calibrate]` section."""

from .base import Settings


class CalibrateSettings(Settings):
    pass
