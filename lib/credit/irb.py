"""The Basel IRB formulas for corporate loans and residential mortgages (Basel Framework, CRE31).

    K = LGD * (Phi((Phi^-1(PD) + sqrt(R) Phi^-1(0.999)) / sqrt(1 - R)) - PD) * maturity adjustment

K is per unit of exposure. A mortgage has no maturity adjustment.
Regulatory floors on PD and LGD, and the adjustments for small firms and for banks, are left to the caller.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from ...schemas.settings.capital import AssetClass
from ..numerics.arrays import Floats

IRB_LEVEL = 0.999
USUAL_MATURITY = 2.5  # years: the foundation approach's, for a book that gives none
_MORTGAGE_CORRELATION = 0.15
# The adjustment has a pole near a PD of 0.0003%, far below any regulatory floor.
_LEAST_ADJUSTED_PD = 1e-4


def basel_correlation(pd: ArrayLike, asset_class: AssetClass = "corporate") -> Floats:
    """The asset correlation R: 0.24 for the best firms, falling to 0.12. A loading is its root."""
    if asset_class == "mortgage":
        return np.full(np.shape(pd), _MORTGAGE_CORRELATION)
    share = np.expm1(-50 * np.asarray(pd, dtype=np.float64)) / np.expm1(-50.0)
    return np.asarray(0.12 * share + 0.24 * (1 - share))


def stressed_pd(pd: ArrayLike, level: float = IRB_LEVEL, correlation: ArrayLike | None = None) -> Floats:
    """The PD when the one factor is at its `level` quantile, by default with the corporate correlation."""
    asset = basel_correlation(pd) if correlation is None else np.asarray(correlation)
    return np.asarray(ndtr((ndtri(pd) + np.sqrt(asset) * ndtri(level)) / np.sqrt(1 - asset)))


def maturity_adjustment(pd: ArrayLike, maturity: ArrayLike) -> Floats:
    """1 at one year. Maturity counts as at least one year and at most five."""
    slope = (0.11852 - 0.05478 * np.log(np.maximum(pd, _LEAST_ADJUSTED_PD))) ** 2
    return np.asarray((1 + (np.clip(maturity, 1.0, 5.0) - 2.5) * slope) / (1 - 1.5 * slope))


def irb_capital(
    pd: ArrayLike,
    lgd: ArrayLike,
    maturity: ArrayLike = 1.0,
    level: float = IRB_LEVEL,
    asset_class: AssetClass = "corporate",
) -> Floats:
    """K, which covers unexpected loss only. The default maturity means no maturity adjustment."""
    unexpected = stressed_pd(pd, level, basel_correlation(pd, asset_class)) - np.asarray(pd)
    adjustment = maturity_adjustment(pd, maturity) if asset_class == "corporate" else 1.0
    return np.asarray(np.asarray(lgd) * unexpected * adjustment)
