"""The `[book]` section."""

from pydantic import ConfigDict, Field

from .base import Settings
from .calibrate import Ratings

PAST_DUE_LIMIT = 90  # days, as in the Basel definition of default


class BookSettings(Settings):
    """What the book means, to every analysis alike."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    past_due_limit: int = Field(default=PAST_DUE_LIMIT, ge=0)
    """A loan is in default when its `days_past_due` is above this."""
    performing_ratings: Ratings = ()
    """Ratings that look like default, such as D, but are performing grades of the book's own scale."""
