"""The `[book]` section."""

from typing import Annotated, Literal

from pydantic import ConfigDict, Field, StringConstraints

from .base import Fraction, Settings
from .calibrate import Ratings

PAST_DUE_LIMIT = 90  # days, as in the Basel definition of default


class BookSettings(Settings):
    """What the book means, to every analysis alike."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    past_due_limit: int = Field(default=PAST_DUE_LIMIT, ge=0)
    """A loan is in default when its `days_past_due` is above this."""
    performing_ratings: Ratings = ()
    """Ratings that look like default, such as D, but are performing grades of the book's own scale."""
    currency: Annotated[str, StringConstraints(strip_whitespace=True, to_upper=True, min_length=1)] | None = (
        None
    )
    """The reporting currency. By default the one whose rate in the `fx` table is 1."""
    rules: Literal["none", "basel3"] = "none"
    """`basel3` adds the floors on PD, LGD and EAD to IRB capital, and fills in foundation LGDs."""
    group_correlation: Fraction | None = None
    """Of the idiosyncratic risks of obligors in one `group`. Without it, that column is only a label."""
    ccf: Fraction | None = None
    """The conversion factor of `undrawn` amounts that have no `ccf` or `commitment_type`. By default 0.4."""
    pd: Annotated[float, Field(ge=0, lt=1)] | None = None
    """The one-year PD of every performing loan, in place of the book's `pd` column."""
