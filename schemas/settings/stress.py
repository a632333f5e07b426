"""The `[stress]` section."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from .base import Fraction, Frequency, Levels, Settings, Source, Sources
from .valuation import EclSettings

Transform = Literal["level", "change", "growth", "average"]
Sign = Literal["positive", "negative", "free"]
_WORDS = {
    **{word: ("transform", word) for word in ("level", "change", "growth", "average")},
    **{word: ("sign", word) for word in ("positive", "negative", "free")},
    "+": ("sign", "positive"),
    "-": ("sign", "negative"),
}


def _as_list(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def _as_texts(given: Any) -> list[str]:
    return [str(item) for item in _as_list(given)]


class Driver(Settings):
    """One term of the link to the economy. The text `"unemployment:change:1:+"` stands for such a table."""

    variable: str = Field(min_length=1)
    """A column of the covariates."""
    transform: Transform = "level"
    """The value itself, or over the past year its `change`, its `growth` in log percent, or its `average`."""
    lag: int = Field(default=0, ge=0, le=120)
    """In periods of the history."""
    sign: Sign = "free"
    """`positive` if a higher value can only raise losses, `negative` if it can only lower them."""
    segments: Annotated[tuple[str, ...], BeforeValidator(_as_texts)] = ()
    """The segments that it acts on. By default all."""

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: Any) -> Any:
        if not isinstance(given, str):
            return given
        parts, found = [part.strip() for part in given.split(":")], {}
        while len(parts) > 1 and (parts[-1] in _WORDS or parts[-1].isdigit()):
            word = parts.pop()
            key, value = _WORDS.get(word, ("lag", word))
            found[key] = value
        return {"variable": ":".join(parts), **found}


class StressSettings(EclSettings):
    scenario: Sources = ()
    """Files of scenarios. By default the rows of the covariates that come after the history."""
    covariates: Source | None = None
    """The history of the economy, where the fits of other sections should not take it from `[inputs]`."""
    periods: int | None = Field(default=None, ge=1, le=360)
    """How many of the history's periods to project. By default the whole scenario, or else three years."""
    link: Literal["history", "ratings"] | None = None
    """The input that is linked to the economy. By default `history`, if the study has it."""
    annualised: bool = False
    """The history's rates are for a year, although its periods are shorter."""
    rates: Literal["default", "loss"] | None = None
    """What the history's rates are. A book with no `pd` column needs to know."""
    every: Frequency | None = None
    """The period in which to count dated defaults or rating actions."""
    drivers: Annotated[tuple[Driver, ...], BeforeValidator(_as_list)] = Field(default=(), max_length=12)
    """The terms of the link. By default unemployment, GDP and property prices, as far as they are given."""
    pooling: bool = True
    """Draw each segment's coefficients towards those of the others."""
    seasonal: bool = True
    """Fit a seasonal pattern to quarters or months."""
    paths: int = Field(default=4000, ge=200, le=200_000)
    """Draws of the parameters and the remaining factors."""
    levels: Levels = (0.9, 0.99)
    """Confidence levels of the book's loss under each scenario."""
    balance_sheet: Literal["static", "run-off"] = "static"
    """Loans that repay are replaced by their like, or are not. Those that default never are."""
    book_pds: bool = False
    """Start each loan from its own `pd`, as is always done with a history of rates that are not named."""
    write_off: Fraction = 0.0
    """The share of stage 3 that is written off in a year."""
    collateral_index: str | None = None
    """The covariate, a price index, that the collateral of loans with an `ltv` follows."""
    reverse: float | None = Field(default=None, gt=0)
    """Find the most plausible economy with this expected loss: an amount, or without a book a rate."""
    backtest: Annotated[tuple[str, ...], BeforeValidator(_as_texts)] = Field(default=(), max_length=40)
    """Periods such as 2007Q4. The link is fitted up to each, and given the economy that followed."""
