"""CreditRisk+ (Credit Suisse Financial Products, 1997).

An obligor defaults a Poisson number of times, with mean PD * (w_0 + sum_k w_k G_k). The sector factors G_k
are gamma with mean 1, and w_0 is what its sector weights leave of 1. A sector's variance is
(sum w * pd_sd / sum w * pd)^2 over the obligors.
"""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from ...credit.correlation import SectorCorrelation, require_correlation
from ...credit.obligors import Obligors
from ...errors import InputError, require
from ...numerics.arrays import Floats
from ...numerics.gamma import log_unit_gamma
from ..hazards import Hazards
from ..kernels import Drivers
from .sectors import ONE_FACTOR, unused_sectors, weight_columns, weighted_sectors

_USUAL_VARIANCE = 1.0
_WEIGHT_ROUNDING = 0.011  # thirds written to two decimals may sum to 1.01


@dataclass(frozen=True)
class GammaFactors:
    """The last driver is the specific share, which never varies. A negative draw is a downturn."""

    names: tuple[str, ...]
    axes: Floats
    variances: Floats

    def drivers(self, normals: Floats) -> Drivers:
        values = np.zeros((len(self.names) + 1, len(normals)))
        for sector in np.flatnonzero(self.variances > 1e-100):
            values[sector] = log_unit_gamma(1 / self.variances[sector], -normals @ self.axes[sector])
        return Drivers(values, np.ones(len(normals)))


@dataclass(frozen=True)
class CreditRiskPlus:
    """Sectors are independent, unless `correlation` joins their factors in a Gaussian copula.

    `factor_variance` holds for every sector. Without it, variances come from the book's `pd_sd`.
    """

    correlation: SectorCorrelation | None = None
    factor_variance: float | None = None

    def __post_init__(self) -> None:
        require_correlation(self.correlation)
        require(self.factor_variance, (Real, type(None)), "factor_variance", "a number")
        if self.factor_variance is not None and not 0 <= self.factor_variance <= 100:
            raise InputError(f"A factor's variance lies between 0 and 100, not at {self.factor_variance:g}.")

    @property
    def name(self) -> str:
        return "creditrisk-plus"

    @property
    def title(self) -> str:
        return "CreditRisk+"

    def hazards(self, obligors: Obligors, pd_scale: float = 1.0) -> Hazards:
        names, weights = self._weights(obligors)
        pd, weights = obligors.pd, weights * ~obligors.in_default[:, None]
        variances, origin = self._variances(obligors, pd, weights)
        axes = np.eye(len(names)) if self.correlation is None else self.correlation.root()
        weights = np.column_stack([weights, np.maximum(1 - weights.sum(axis=1), 0.0)])
        owner, driver = np.nonzero(weights > 1e-12)
        rate = obligors.scaled(pd, pd_scale)[owner] * weights[owner, driver]
        kind = "independent" if self.correlation is None else "correlated"
        sectors = "one gamma factor" if len(names) == 1 else f"{len(names)} {kind} gamma factors"
        assumption = (
            f"CreditRisk+ with {sectors}, variance {origin}. Defaults are Poisson, so an obligor can default "
            "more than once and the loss can exceed the exposure."
        )
        factors, threshold = GammaFactors(names, axes, variances), np.log(np.maximum(rate, 1e-300))
        is_joined = self.correlation is None and not weight_columns(obligors)
        notes = (assumption, *(unused_sectors(obligors) if is_joined else ()))
        return Hazards(factors, "poisson", owner, driver, threshold, np.ones(len(owner)), rate, notes)

    def _variances(self, obligors: Obligors, pd: Floats, weights: Floats) -> tuple[Floats, str]:
        """Each sector's, and where they come from."""
        if self.factor_variance is not None or not obligors.book.has("pd_sd"):
            variance = _USUAL_VARIANCE if self.factor_variance is None else self.factor_variance
            return np.full(weights.shape[1], variance), f"set to {variance:g}"
        weights = weights * obligors.accounts[:, None]
        means, spreads = pd @ weights, obligors.numbers("pd_sd") @ weights
        if (spreads > 10 * means)[means > 0].any():
            raise InputError(f"{obligors.book.path}: pd_sd is over ten times pd. Are both in the same unit?")
        return np.divide(
            spreads, means, out=np.zeros(len(means)), where=means > 0
        ) ** 2, "from the book's pd_sd"

    def _weights(self, obligors: Obligors) -> tuple[tuple[str, ...], Floats]:
        """The sectors, and (obligors, sectors) weights."""
        columns, correlation = weight_columns(obligors), self.correlation
        if not columns:
            omega = obligors.numbers("omega", 1.0) * (1 - obligors.numbers("w_specific", 0.0))
            if correlation is None:
                return (ONE_FACTOR,), omega[:, None]
            sector = obligors.codes("sector", correlation.sectors, correlation.name)
            return correlation.sectors, np.eye(len(correlation.sectors))[sector] * omega[:, None]
        weights = np.column_stack([obligors.numbers(column) for column in columns])
        total = weights.sum(axis=1) + obligors.numbers("w_specific", 0.0)
        problem = "this obligor's weights sum to more than 1. Correct them."
        obligors.book.refuse(columns[0], (total > 1 + _WEIGHT_ROUNDING)[obligors.owner], problem)
        weights /= np.maximum(total, 1.0)[:, None]
        if correlation is None:
            return tuple(column.removeprefix("w_") for column in columns), weights
        places = np.eye(len(correlation.sectors))[weighted_sectors(columns, correlation)]
        return correlation.sectors, weights @ places
