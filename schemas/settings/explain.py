"""The `[explain]` section."""

from pydantic import Field

from .base import Settings


class ExplainSettings(Settings):
    """How a run with an as-of date explains its change from the study's previous date."""

    previous: bool = True
    """Off, the report has no such section, which saves up to a capital run for each step."""
    by: tuple[str, ...] = Field(default=(), max_length=20)
    """Columns, or pairs such as `sector:rating`, by which to sum the steps. By default the usual ones."""
