"""The `[sst]` section."""

from datetime import date
from itertools import pairwise
from typing import Literal, Self

from pydantic import Field, model_validator

from .base import Frequency, Settings

Method = Literal["laplace", "poisson", "least_squares", "screened", "ensemble", "kriging", "blend"]


class SstSettings(Settings):
    anomalies: bool = False
    """The grid already holds anomalies, so no seasonal climatology is subtracted."""
    variable: str | None = None
    """The grid's temperature variable, where its name and attributes leave that open."""
    region: tuple[float, ...] | None = Field(default=None, min_length=4, max_length=4)
    """Read only this box: south, north, west and east, in degrees."""
    method: Method = "ensemble"
    """How gaps are filled. `blend` mixes `kriging` and `ensemble` in the shares that cross-validate best."""
    tail: Literal["empirical", "gev"] = "empirical"
    """`gev` fits an extreme-value law to each forecast, to give probabilities below 1 / samples."""
    samples: int = Field(default=1000, ge=10, le=100_000)
    """Reference weeks, each of which gives one sample of every forecast."""
    radius: float = Field(default=50.0, ge=0, le=2000)
    """The minimum is taken over the cells within this many kilometres."""
    window: int = Field(default=3, ge=0, le=10)
    """The minimum is taken over this many days on either side."""
    thresholds: tuple[float, ...] | None = Field(default=None, min_length=1, max_length=10_000)
    """Anomalies in °C at which the CDF is given. By default -0.99, -0.98, ..., 3."""
    extreme: float = Field(default=1.0, ge=-10, le=10)
    """A minimum anomaly above this many °C is a lasting warm extreme."""
    every: Frequency = "quarter"
    """The period of the regional index."""
    fill: bool = False
    """Also store the filled field and its spread for every day."""
    fill_from: date | None = None
    """Store them from this day on only."""
    validation_months: int = Field(default=12_000, ge=0, le=12_000)
    """At most this many months, spread over the years, are cross-validated. 0 switches it off."""
    validation_samples: int = Field(default=128, ge=10, le=100_000)
    """Cross-validation takes at most this many of the reference weeks."""
    validation_gaps: float = Field(default=0.6, ge=0.05, le=0.95)
    """Cross-validation hides patches until this share of the sea is missing."""
    validation_scale: float = Field(default=150.0, gt=0, le=10_000)
    """The correlation length of those patches, in kilometres."""
    validation_shift: float = Field(default=0.0, ge=-10, le=10)
    """Added to the anomalies in cross-validation, to score as in a period warmer by this many °C."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.thresholds and any(low >= high for low, high in pairwise(self.thresholds)):
            raise ValueError("list the thresholds in rising order, each once")
        if self.region:
            south, north, west, east = self.region
            if not (-90 <= south < north <= 90 and -180 <= min(west, east) < max(west, east) <= 360):
                raise ValueError("a region is south, north, west, east in degrees, such as 12, 30, 32, 44")
        if self.fill_from and not self.fill:
            raise ValueError("fill_from needs fill = true (on the command line, --filled FILE)")
        return self
