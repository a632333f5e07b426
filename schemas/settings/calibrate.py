"""The `[calibrate]` section."""

from datetime import date
from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from .base import Frequency, Settings

MOST_GRADES = 40

ModelName = Literal["default-only", "two-factor", "logit"]
Method = Literal["auto", "laplace", "particle"]
Ratings = Annotated[tuple[str, ...], Field(max_length=200)]


class CalibrateSettings(Settings):
    model_config = ConfigDict(coerce_numbers_to_str=True)  # in-house grades are often numbers

    model: ModelName | None = None
    """By default `two-factor`, or `default-only` where the file has only default counts."""
    method: Method = "auto"
    """`auto` keeps the Laplace fit unless the particle filter differs from it by more than 0.1."""
    dynamics: Literal["iid", "ar1"] = "ar1"
    """Whether the factors are drawn afresh each period or persist."""
    factors: int = Field(default=1, ge=1, le=6)
    """The number of factors of the logit model."""
    thresholds: Literal["estimated", "matched"] = "estimated"
    """Estimate the thresholds with the other parameters, or match them to the average observed rates."""
    stepwise: bool = False
    """Fit the two-factor model's defaults and migrations apart, and then their correlation."""
    uncertainty: bool = False
    """Carry the uncertainty of the fitted parameters into capital and the backtest."""
    particles: int = Field(default=1000, ge=100, le=100_000)
    """Particles in each run of the filter."""
    grid_points: int = Field(default=400, ge=25, le=4000)
    """Parameter values at which the particle method runs the filter."""
    lag: int = Field(default=1, ge=0, le=120)
    """How many periods the series in `[inputs] covariates` lead the migrations by."""
    pd_floor: float = Field(default=0.0, ge=0, le=0.1)
    """After the fit, raise each grade's long-run PD per period to at least this."""
    horizon: int = Field(default=10, ge=1, le=50)
    """The length of the PD term structures, in years."""
    every: Frequency | None = None
    """The length of a cohort period for rating actions. By default a year."""
    start: date | None = None
    """Leave out the periods that begin before this day."""
    grades: Literal["letters", "notches"] | Ratings | dict[str, Ratings] | None = None
    """`letters` (the default for rating actions), `notches`, a list best first, or a table of groups."""
    default_ratings: Ratings = ()
    """Ratings that mean default, beside D, SD and RD. For Moody's rating actions, by default Ca and C."""
    withdrawn_ratings: Ratings = ()
    """Ratings that mean withdrawal, beside NR, WR and WD."""
    same_day: Literal["worst", "first", "last"] = "worst"
    """Which of an obligor's ratings on one day stands: the worst, or the first or last in the file."""
    bad_rows: Literal["refuse", "drop", "rescale"] = "refuse"
    """What to do with rows of a yearly matrix that do not sum to 1."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.factors > 1 and self.model != "logit":
            raise ValueError("factors applies to the logit model: choose that model, or leave factors out")
        if self.stepwise and self.model not in (None, "two-factor"):
            raise ValueError("stepwise applies to the two-factor model: choose that, or leave stepwise out")
        if isinstance(self.grades, tuple | dict):
            groups = self.grades.values() if isinstance(self.grades, dict) else [self.grades]
            names = [name.casefold() for group in groups for name in group]
            if not 1 <= len(self.grades) <= MOST_GRADES or len(set(names)) < len(names):
                raise ValueError(f"grades lists 1 to {MOST_GRADES} grades, and each rating only once")
        return self
