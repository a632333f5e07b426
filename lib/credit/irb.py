"""The Basel IRB formulas (Basel Framework, CRE31).

    K = LGD * (Phi((Phi^-1(PD) + sqrt(R) Phi^-1(0.999)) / sqrt(1 - R)) - PD) * maturity adjustment

K is per unit of exposure. Retail has no maturity adjustment. `basel` applies the floors.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from ...schemas.settings.capital import AssetClass
from ..numerics.arrays import Floats, Ints
from .asset_classes import ASSET_CLASSES, RETAIL, is_one_of

IRB_LEVEL = 0.999
RWA_PER_CAPITAL = 12.5
USUAL_MATURITY = 2.5  # years: the foundation approach's, for a book that gives none
# The adjustment has a pole near a PD of 0.0003%, far below any regulatory floor.
_LEAST_ADJUSTED_PD = 1e-4
# R at a PD of 0, R at a PD of 1, and how fast it moves between them.
_CORPORATE = (0.24, 0.12, 50.0)
_OTHERS: dict[AssetClass, tuple[float, float, float]] = {
    "large-financial": (1.25 * 0.24, 1.25 * 0.12, 50.0),
    "hvcre": (0.30, 0.12, 50.0),
    "mortgage": (0.15, 0.15, 50.0),
    "qrre": (0.04, 0.04, 50.0),
    "qrre-transactor": (0.04, 0.04, 50.0),
    "other-retail": (0.16, 0.03, 35.0),
}
_CORRELATIONS = np.array([_OTHERS.get(name, _CORPORATE) for name in ASSET_CLASSES]).T

Classes = AssetClass | Ints  # one for all, or each loan's position in ASSET_CLASSES


def basel_correlation(
    pd: ArrayLike, asset_class: Classes = "corporate", turnover: ArrayLike = np.nan
) -> Floats:
    """The asset correlation R, whose root is a loading. `turnover`, in millions of euros, lowers an SME's."""
    classes = _positions(asset_class)
    best, worst, decay = _CORRELATIONS[:, classes]
    share = np.expm1(-decay * np.asarray(pd, dtype=np.float64)) / np.expm1(-decay)
    smallness = np.nan_to_num(1 - (np.clip(turnover, 5.0, 50.0) - 5) / 45) * is_one_of(classes, "sme")
    return np.asarray(np.where(best == worst, best, worst * share + best * (1 - share)) - 0.04 * smallness)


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
    asset_class: Classes = "corporate",
    turnover: ArrayLike = np.nan,
) -> Floats:
    """K, which covers unexpected loss only. The default maturity means no maturity adjustment."""
    unexpected = stressed_pd(pd, level, basel_correlation(pd, asset_class, turnover)) - np.asarray(pd)
    adjustment = np.where(is_one_of(_positions(asset_class), *RETAIL), 1.0, maturity_adjustment(pd, maturity))
    return np.asarray(np.asarray(lgd) * unexpected * adjustment)


def _positions(asset_class: Classes) -> Ints:
    return np.asarray(ASSET_CLASSES.index(asset_class) if isinstance(asset_class, str) else asset_class)
