"""The `[dependence]` section."""

from typing import Literal

from pydantic import Field

from .base import Settings


class DependenceSettings(Settings):
    wrong_way: Literal["pairs", "cycle"] = "pairs"
    """Capital's LGD law: from the link across loans, or from realised LGD by period, which we recommend."""
    scale: Literal["auto", "percent", "quantile", "normal"] = "auto"
    """Levels of equal width, of equal numbers, or of bell-shaped numbers; `auto` takes one that fits."""
    steps: int | None = Field(default=None, ge=2, le=200)
    """Levels above 0. By default 100 for `percent`, 10 for `quantile` and 8 to 20 for `normal`."""
    prior: Literal["uniform", "poisson", "normal"] | None = None
    """The laws on which the urns are centred. Unless given, `normal` on that scale and else `uniform`."""
    strength: float | None = Field(default=None, ge=1e-3, le=1e9)
    """The number of pairs that the prior is worth. Unless given, 1, or up to 50 for the `normal` prior."""
    chains: int = Field(default=4, ge=2, le=64)
    """The number of Gibbs chains."""
    max_sweeps: int = Field(default=16_000, ge=500, le=10_000_000)
    """Each chain doubles its sweeps, from 500, until the chains agree or the next would pass this."""
    holdout: float = Field(default=0.2, ge=0, le=0.9)
    """The share of pairs kept for the out-of-sample check: the last periods, or a random set. 0 for none."""
