"""The `[defaults]` section."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from .base import Frequency, Levels, Settings

MOST_FACTORS = 6


def _check_factors(given: Any) -> Any:
    if str(given) not in ("auto", *map(str, range(1, MOST_FACTORS + 1))):
        raise ValueError(f'the number of factors is 1 to {MOST_FACTORS}, or "auto", not {given!r}')
    return given


class PoissonSettings(Settings):
    """The choices that define a latent Poisson factor model."""

    factors: Annotated[int | Literal["auto"], BeforeValidator(_check_factors)] = 1
    """The number of latent factors, or "auto" to choose it by BIC."""
    max_factors: int = Field(default=3, ge=1, le=MOST_FACTORS)
    """The most factors that "auto" tries."""
    dynamics: Literal["iid", "ar1"] = "iid"
    """Factors drawn afresh each period, or autoregressive ones that follow the credit cycle."""
    method: Literal["ml", "em"] = "ml"
    """Marginal maximum likelihood, or Saidane's local EM, which needs independent factors."""
    uncertainty: bool = False
    """Carry the uncertainty of the fitted parameters into the forecast."""
    covariate_lag: int = Field(default=1, ge=1, le=120)
    """How many periods earlier than the defaults the covariates are read."""
    exposure: Literal["opening", "time-at-risk"] = "opening"
    """Whether obligors that default count for the whole period, which understates high PDs, or until then."""

    @model_validator(mode="after")
    def _check_method(self) -> Self:
        if self.method == "em" and self.dynamics == "ar1":
            raise ValueError('the local EM has independent factors only: for "ar1" use the method "ml"')
        return self


class DefaultsSettings(PoissonSettings):
    every: Frequency | None = None
    """The period in which to count dated defaults, or to which counts are added up."""
    gaps: Literal["missing", "zero"] = "missing"
    """What a period and segment without a count stand for."""
    levels: Levels = (0.9, 0.99, 0.999)
    """Confidence levels of the forecast of next period's defaults."""
