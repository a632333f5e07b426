"""The `[price]` section."""

from pydantic import Field

from .base import Fraction, Settings, Source


class PriceSettings(Settings):
    """The model and the level are those of `[capital]`, or of the stored run."""

    hurdle: Fraction = 0.1
    """The yearly return that capital must earn."""
    costs: float = Field(default=0.0, ge=0, le=1)
    """Yearly, as a share of the exposure, where a deal's `margin` does not net them already."""
    run: Source | None = None
    """The `capital_model.zip` of a stored run, to price against in place of the study's own book."""
