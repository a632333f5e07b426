"""The `[valuation]` section."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from .base import Fraction, Levels, Settings, Source
from .book import PAST_DUE_LIMIT

Method = Literal["polynomial", "bayes1", "bayes2", "pca1", "pca2"]
Rate = Annotated[float, Field(gt=-0.5, le=1)]


class CollateralSettings(Settings):
    """The price of collateral, whose log-return per period of the migration model is AR(1)."""

    drift: float = Field(default=0.0, ge=-0.5, le=0.5)
    """The constant of the autoregression."""
    autocorrelation: float = Field(default=0.73, gt=-1, lt=1)
    """Of one period's log-return with the next."""
    volatility: Fraction = 0.04
    """The standard deviation of the return's innovation."""
    last_return: float = Field(default=0.0, ge=-1, le=1)
    """The log-return of the period that has just ended."""
    correlation: float = Field(default=0.0, ge=-1, le=1)
    """With the credit cycle. If positive, collateral loses value when defaults rise."""
    haircut: float = Field(default=0.0, ge=0, lt=1)
    """The share of the collateral's value that a forced sale loses."""


class StagingSettings(Settings):
    """The IFRS 9 staging rule, for loans with no `stage` of their own. Any one trigger is enough."""

    downgrades: int = Field(default=2, ge=1, le=100)
    """Stage 2 at this many of the model's grades below `origination_rating`."""
    pd_ratio: float = Field(default=3.0, gt=1)
    """Stage 2 when the lifetime PD under the weighted outlook is this many times that at origination."""
    pd_rise: float = Field(default=0.2, gt=0, le=1)
    """Stage 2 when it is this much above that at origination, so that a high PD need not treble."""
    low_risk_pd: Fraction = 0.003
    """The three triggers above spare loans whose 12-month PD is below this."""
    watch_rating: str | None = None
    """Stage 2 at this rating or worse."""
    watch_pd: float | None = Field(default=None, gt=0, le=1)
    """Stage 2 at this 12-month PD or more."""
    past_due: int = Field(default=30, ge=0)
    """Stage 2 when `days_past_due` is above this."""
    impaired_past_due: int = Field(default=PAST_DUE_LIMIT, ge=0)
    """Another name for `past_due_limit` under `[book]`, above which a loan is in stage 3."""


class MacroScenario(Settings):
    """One weighted outlook for expected credit loss."""

    name: str = Field(min_length=1, max_length=60)
    """Names the scenario's column in the export."""
    weight: Fraction
    """Its probability. The weights sum to 1."""
    stress: tuple[Annotated[float, Field(ge=-8, le=8)], ...] = Field(default=(), max_length=100)
    """Each coming year's shock to the credit cycle, in standard deviations. Positive raises defaults."""
    collateral: tuple[Annotated[float, Field(gt=-1, le=1)], ...] = Field(default=(), max_length=100)
    """Each coming year's further change in collateral prices, such as -0.1."""
    scenario: Source | None = None
    """A file with a path of `[calibrate]`'s covariates, in their units. Of several, `name` picks one."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.stress and self.scenario is not None:
            raise ValueError("stress and scenario each say how the cycle goes: leave one of them out")
        return self


class GridSettings(Settings):
    """The valuation grid, and its check against nested simulation."""

    method: Literal["best"] | Method = "best"
    """What values the book: by default the method with the least error on held-out points."""
    compare: tuple[Method, ...] = ("polynomial", "bayes1", "bayes2", "pca1", "pca2")
    """The methods to fit and check."""
    nodes: int | None = Field(default=None, ge=2, le=1001)
    """Lattice nodes per factor. By default the most, up to 15, that give at most 2,500 points."""
    random_points: int = Field(default=1000, ge=500, le=1_000_000)
    """Further points, drawn from the factors' law at the horizon."""
    paths: int = Field(default=1000, ge=16, le=1_000_000)
    """Paths to maturity from each grid point."""
    check_scenarios: int | None = Field(default=None, ge=200, le=10_000_000)
    """Held-out scenarios for nested simulation. By default 1,000 to 20,000, fewer for a larger model."""
    check_paths: int = Field(default=2000, ge=16, le=1_000_000)
    """Paths to maturity from each held-out scenario."""


class EclSettings(Settings):
    """What provisions need beside PDs, in valuation and in a stress test alike."""

    discount_rate: Rate | Annotated[tuple[Rate, ...], Field(min_length=1, max_length=100)] = 0.03
    """The risk-free rate, or a list of zero rates for 1, 2, ... years."""
    schedule: Literal["bullet", "linear", "annuity"] = "bullet"
    """How loans with no `schedule` of their own repay."""
    lgd: Literal["auto", "collateral", "column", "recovery"] = "auto"
    """`auto` takes collateral where a loan has an `ltv`, else the `lgd` column, else `[recovery]`."""
    collateral: CollateralSettings = Field(default_factory=CollateralSettings)
    """The price of collateral."""
    staging: StagingSettings = Field(default_factory=StagingSettings)
    """The IFRS 9 staging rule."""
    shortfall: Literal["principal", "full"] = "principal"
    """What a default loses: LGD times the balance, or in `full` that period's coupon as well."""
    workout: float = Field(default=1.0, ge=0, le=10)
    """Years until the collateral of a loan now in stage 3 is sold, at the scenario's prices."""


class ValuationSettings(EclSettings):
    scenarios: int = Field(default=50_000, ge=1000, le=20_000_000)
    """Scenarios to the horizon, for economic capital."""
    levels: Levels = (0.95, 0.99, 0.999)
    """Confidence levels."""
    horizon: int = Field(default=1, ge=1, le=10)
    """The capital horizon in years."""
    start: Literal["point-in-time", "through-the-cycle"] = "point-in-time"
    """Start capital scenarios from today's state of the cycle, or from its long-run law."""
    sectors: bool = True
    """Give each sector its own copy of the cycle where `[inputs]` has a `correlation`, as capital does."""
    pd_curves: Source | None = None
    """Cumulative PDs by rating and year. They give ECL alone, as does a `matrix` without `[calibrate]`."""
    macro: tuple[MacroScenario, ...] = Field(default=(), max_length=50)
    """Weighted outlooks for expected credit loss. By default it averages over all the model's paths."""
    grid: GridSettings = Field(default_factory=GridSettings)
    """The valuation grid."""

    @model_validator(mode="after")
    def _check_macro(self) -> Self:
        total = sum(scenario.weight for scenario in self.macro)
        if self.macro and abs(total - 1) > 1e-6:
            raise ValueError(f"the weights of the macro scenarios sum to {total:g}: make them sum to 1")
        if len({scenario.name.casefold() for scenario in self.macro}) < len(self.macro):
            raise ValueError("two macro scenarios have the same name: rename one")
        return self
