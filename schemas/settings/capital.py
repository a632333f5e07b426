"""The `[capital]` section."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from .base import Fraction, Level, Levels, Settings, Source

MAX_SCENARIOS = 50_000_000

AssetClass = Literal[
    "corporate",
    "sme",
    "bank",
    "large-financial",
    "sovereign",
    "hvcre",
    "mortgage",
    "qrre",
    "qrre-transactor",
    "other-retail",
]
Deviations = Annotated[float, Field(ge=-10, le=10)]
Scenarios = Annotated[int, Field(ge=100, le=MAX_SCENARIOS)]


class Stress(Settings):
    """One `[[capital.stress]]` case, which is compared with the base case."""

    name: str = Field(default="stress", min_length=1, max_length=100)
    """How the report and the JSON call it."""
    fix: dict[str, Deviations] = Field(default_factory=dict)
    """Factors held at a value in standard deviations, such as `{energy = -3}`. Correlated ones follow."""
    shift: dict[str, Deviations] = Field(default_factory=dict)
    """Factors whose mean moves by so many standard deviations. They still vary."""
    scenario: Source | None = None
    """A file with a path of `[calibrate]`'s covariates, in their units. Of several, `name` picks one."""
    pd_scale: float = Field(default=1.0, ge=0, le=1000)
    """Multiplies every PD, up to 1."""
    lgd_scale: float = Field(default=1.0, ge=0, le=1000)
    """Multiplies every mean LGD, up to 1."""

    @model_validator(mode="after")
    def _each_factor_once(self) -> Self:
        if both := sorted(self.fix.keys() & self.shift.keys()):
            raise ValueError(f"the factor '{both[0]}' is both fixed and shifted: choose one")
        return self


class CapitalSettings(Settings):
    model: Literal["gaussian", "t", "creditrisk-plus", "calibrate", "defaults"] | None = None
    """By default the study's fitted model that fits the book, `calibrate` first; without one, `gaussian`."""
    scenarios: Scenarios | None = None
    """By default 200,000, a million for up to 300 obligors, or 32,768 for over 5,000 sets of weights."""
    levels: Levels = (0.99, 0.999)
    """The confidence levels of VaR and ES."""
    plain: bool = False
    """Switch importance sampling off, and `conditional` with it."""
    conditional: bool = True
    """Use Sobol factors and the law given the factors. Off, every default is simulated and counted."""
    relative_error: float | None = Field(default=None, gt=0, lt=1)
    """Add scenarios until every VaR and ES has a standard error below this share of it."""
    max_scenarios: Scenarios = 10_000_000
    """Where `relative_error` gives up, with a warning."""

    exact: bool = True
    """Compute CreditRisk+ on a lattice wherever that is possible, rather than simulate it."""
    degrees_of_freedom: float = Field(default=5.0, ge=2, le=1000)
    """Of the t copula."""
    factor_variance: float | None = Field(default=None, ge=0, le=100)
    """Of every CreditRisk+ sector. By default from the book's `pd_sd`, or else 1."""
    book_pds: bool = False
    """Keep the book's `pd` column, and take only the variation around it from the fitted model."""
    through_the_cycle: bool = False
    """Draw a fitted model's factors from their long-run law, so that its PDs do not follow today's cycle."""
    correlation_floor: Annotated[float, Field(ge=0, le=0.9)] | Literal["basel"] = 0.0
    """The least asset correlation of a fitted model's segments. "basel" is the corporate formula's."""
    sector_split: Literal["copies", "keep-variance"] = "copies"
    """With a correlation file, plain copies of a fitted cycle, or ones widened to keep its variance."""
    model_risk: bool = True
    """Beside a fitted model, show the capital of its rivals, at the cost of a short run each."""
    lgd: Fraction | None = None
    """The mean LGD of every loan. By default the book's `lgd` column."""
    lgd_dispersion: float | None = Field(default=None, ge=0, le=0.99)
    """Makes LGD beta, with this share of the greatest possible variance, lgd * (1 - lgd). 0 fixes the LGD."""
    lgd_law: Literal["recovery", "dependence"] | None = None
    """The section whose fitted law LGD follows. By default `dependence`, or else `recovery`, or else none."""
    migration: bool | None = None
    """Revalue loans in their new ratings. By default wherever `[inputs]` has `curves`."""
    irb: AssetClass | None = None
    """The class of loans with no `asset_class`. By default `corporate`; for `[loans]`, `mortgage`."""
    contributions: bool = True
    """Allocate VaR and ES to obligors."""
    contribution_level: Level | None = None
    """The level that is allocated. By default the highest."""
    by: tuple[str, ...] = Field(default=(), max_length=20)
    """Columns, or pairs such as `sector:rating`, by which to sum contributions. By default the usual ones."""
    stress: tuple[Stress, ...] = Field(default=(), max_length=50)
    """Cases to compare with the base case."""
    reverse: float | None = Field(default=None, gt=0)
    """Find the most plausible values of the factors under which this loss is expected."""

    @model_validator(mode="after")
    def _distinct_stresses(self) -> Self:
        if len({case.name for case in self.stress}) < len(self.stress):
            raise ValueError("two stresses have the same name: give each its own")
        return self

    @model_validator(mode="after")
    def _no_idle_settings(self) -> Self:
        for key, switch, needed in (
            ("degrees_of_freedom", "model", "t"),
            ("factor_variance", "model", "creditrisk-plus"),
        ):
            if getattr(self, key) != type(self).model_fields[key].default and getattr(self, switch) != needed:
                raise ValueError(
                    f'{key} has no effect without {switch} = "{needed}": add that, or leave it out'
                )
        if self.lgd_law is not None and self.lgd_dispersion is not None:
            raise ValueError("lgd_law and lgd_dispersion each give LGD a law: leave one of them out")
        return self
