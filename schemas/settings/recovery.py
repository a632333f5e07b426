"""The `[recovery]` section."""

from datetime import date
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from .base import Settings, Source


def _check_rising(edges: tuple[float, ...]) -> tuple[float, ...]:
    if any(low >= high for low, high in pairwise(edges)):
        raise ValueError("list the values in rising order, each once")
    return edges


Edges = Annotated[
    tuple[Annotated[float, Field(gt=0)], ...], Field(max_length=50), AfterValidator(_check_rising)
]
RateEdges = Annotated[
    tuple[Annotated[float, Field(gt=0, lt=1)], ...], Field(max_length=49), AfterValidator(_check_rising)
]


class RecoverySettings(Settings):
    scale: Literal["equal", "quantile"] = "equal"
    """Levels of equal width, or with equal numbers of final recoveries."""
    steps: int = Field(default=10, ge=1, le=50)
    """The number of levels between no recovery and full recovery."""
    rate_edges: RateEdges = ()
    """Your own borders between those levels, as fractions, in place of `scale` and `steps`."""
    prior: Literal["empirical", "uniform", "flat", "neutral"] = "empirical"
    """One of the thesis's three, which are optimistic for few workouts, or `neutral`, which we recommend."""
    expert: Source | None = None
    """A table of an expert's own prior, in place of `prior`."""
    strength: float = Field(default=1.0, ge=1e-12, le=1e12)
    """The strength of belief: the number of workouts that the prior is worth at each level."""
    reinforcement: float = Field(default=1.0, ge=0, le=1e6)
    """The weight of each observed workout. At 0 nothing is learnt."""
    censor_after: int | None = Field(default=None, ge=1, le=600)
    """Censor every workout at this many months, as a legal limit would."""
    by: Literal["none", "fico", "size", "segment"] = "none"
    """Fit one urn per class."""
    class_edges: Edges = ()
    """The upper ends of the FICO or size classes, in place of the thesis's."""
    cures: bool = False
    """Loan files: count cures as full recoveries. Leaving them out, as the thesis does, overstates LGD."""
    early_sales: bool = False
    """Loan files: count loans that were sold with no workout."""
    interest: bool = False
    """Loan files: deduct unpaid interest, as the files' loss does. Then set `discount_rate` to 0."""
    discount_rate: float = Field(default=0.05, ge=0, lt=1)
    """The yearly rate at which recoveries are discounted to the default, for the LGD."""
    holdout: float = Field(default=0.25, ge=0, le=0.9)
    """The share of workouts, the newest, on which an urn fitted to the rest is checked. 0 for no check."""
    validate_from: date | None = None
    """In place of `holdout`: check on the loans originated, or in a table defaulted, from this month."""
    update: Source | None = None
    """The folder of an earlier result, to which the workouts are added. Its settings are kept."""
    elapsed: int | None = Field(default=None, ge=0, le=600)
    """Also predict a workout that is still open this many months after default."""
    recovered: float = Field(default=0.0, ge=0, le=1)
    """The fraction which that workout has recovered so far."""
    at_level: int | None = Field(default=None, ge=0, le=600)
    """The months for which it has been at that level. By default all of them if it is 0, and else none."""

    @model_validator(mode="after")
    def _check_under_way(self) -> Self:
        if self.elapsed is None and (self.recovered or self.at_level is not None):
            raise ValueError("a workout under way needs `elapsed`, its months since default")
        if (self.at_level or 0) > (self.elapsed or 0):
            raise ValueError("`at_level` cannot exceed `elapsed`")
        return self
