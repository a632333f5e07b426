"""The `[loans]` section."""

from typing import Literal

from pydantic import Field

from .base import Frequency, Settings


class LoansSettings(Settings):
    default_days: int = Field(default=180, ge=30, le=720, multiple_of=30)
    """A loan defaults when it is this many days late, or if it is foreclosed or sold at a loss sooner."""
    by: Literal["fico", "size", "none"] = "fico"
    """The segments of the default counts and of the live book."""
    every: Frequency = "quarter"
    """The period over which defaults are counted."""
