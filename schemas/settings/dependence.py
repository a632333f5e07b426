"""The `[dependence]` section."""

from typing import Literal

from pydantic import Field

from .base import Settings


class DependenceSettings(Settings):
    scale: Literal["auto", "percent", "quantile", "normal"] = "auto"
    """Levels of equal width, of equal numbers, or of bell-shaped numbers; `auto` takes one that fits."""
    steps: int | None = Field(default=None, ge=2, le=200)
    """The number of levels above 0. By default 100 for `percent`, 10 for `quantile` and 20 for `normal`."""
    prior: Literal["uniform", "poisson"] = "uniform"
    """The laws on which the three urn processes are centred."""
    strength: float = Field(default=1.0, ge=1e-3, le=1e9)
    """The strength of belief: the number of pairs that the prior is worth."""
    chains: int = Field(default=4, ge=2, le=64)
    """The number of Gibbs chains."""
    max_sweeps: int = Field(default=64_000, ge=1_000, le=10_000_000)
    """Each chain doubles its sweeps, from 1,000, until the chains agree or the next would pass this."""
    holdout: float = Field(default=0.2, ge=0, le=0.9)
    """The share of pairs kept for the out-of-sample check: the last periods, or a random set. 0 for none."""
