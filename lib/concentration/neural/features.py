"""What a network sees of a book."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ....schemas.settings.concentration import LossModel
from ...errors import InputError
from ...numerics.arrays import Floats
from ..first_order import first_order
from ..loans import Loans
from ..names import Names
from .sampler import PAPER_MOST_NAMES

_OFFSETS = np.array([0.0, -3.0, -1.6, -0.7, 0.7])  # of the factor's score from its quantile
_LEADERS = 5  # names that are described one by one
_TILTS = np.array([0.5, 1.0, 2.0])  # per standard deviation of the loss
_TINY = 1e-12


@dataclass(frozen=True)
class Features:
    """The adjustment is the network's output on `values`, times `unit`."""

    values: Floats
    unit: float


def order_free(names: Names, level: float) -> Features:
    """Sums over the names, and the few names that weigh most, so that their order cannot matter.

    Losses are measured in their standard deviation at the factor's quantile. The adjustment is of that
    order in a small book, and of the variance over the slope of the mean in a large one. Its unit blends
    the two, which lets one network serve books whose adjustments differ a thousandfold.
    """
    chances = names.probabilities(names.factor(ndtri(level) + _OFFSETS))
    means = np.einsum("ns,nsk->nk", names.losses, chances)
    gaps = names.losses[:, :, None] - means[:, None, :]
    default, gap = chances[:, -1], gaps[:, -1]
    spread = (names.claims**2 * names.lgd_variance)[:, None]
    # A beta law's third central moment over its variance.
    skew = 2 * (1 - 2 * names.lgd) * names.dispersion / (1 + names.dispersion)
    lean = spread * (names.claims * skew)[:, None]
    squares = chances * gaps**2
    variances = squares.sum(1) + default * spread
    thirds = (squares * gaps).sum(1) + default * (3 * gap * spread + lean)
    deviation = np.sqrt(variances.sum(0)) + _TINY
    scale, mean = float(deviation[0]), means.sum(0)
    slope = max(float(mean[-1] - mean[-2]) / (_OFFSETS[-1] - _OFFSETS[-2]), 0.0)
    unit = float(scale**2 / (scale + slope))

    # The loss if a name defaults with an LGD two standard deviations up, and how much that matters.
    severe = (gap[:, 0] + 2 * np.sqrt(spread[:, 0])) / scale
    columns = [
        np.arcsinh(severe),
        np.arcsinh(gap[:, 0] / scale),
        np.sqrt(variances[:, 0]) / scale,
        np.log(default[:, 0] + 1e-4),
        np.log(default[:, 1] + 1e-4),
    ]
    weight = severe * (default[:, 0] + default[:, 1]) ** 0.15
    ranked = np.column_stack(columns)[np.lexsort((*columns, weight))[::-1][:_LEADERS]]
    leaders = np.zeros((_LEADERS, len(columns)))
    leaders[: len(ranked)] = ranked

    _, most = names.bounds()
    parts = [
        np.arcsinh((mean[1:] - mean[0]) / scale),
        np.log(deviation[1:] / scale),
        np.arcsinh(thirds.sum(0) / deviation**3),
        np.log((variances**2).sum(0) / deviation**4 + _TINY),
        np.log(default.sum(0) + 1e-4),
        _log_growth(chances, gaps / scale, np.sqrt(spread) / scale).ravel(),
        np.arcsinh([(first_order(names, level) or 0.0) / unit, (most.sum() - mean[0]) / scale]),
        [np.average(names.lgd, weights=variances[:, 0] + _TINY)],
        leaders.ravel(),
    ]
    return Features(np.concatenate(parts), unit)


def _log_growth(chances: Floats, gaps: Floats, spread: Floats) -> Floats:
    """(tilts, scores): roughly log E[exp(tilt * centred loss)], which sees rare large losses."""
    rows = []
    for tilt in _TILTS:
        growth = np.exp(np.minimum(tilt * gaps, 50.0))
        growth[:, -1] *= np.cosh(np.minimum(tilt * spread, 50.0))
        rows.append(np.log((chances * growth).sum(1)).sum(0) / tilt**2)
    return np.log(np.maximum(rows, 0.0) + 0.01)


def padded(borrowers: Loans, names: Names, model: LossModel) -> Features:
    """The paper's input: each column of the book padded with zeros, and the first-order adjustment."""
    if len(names) > PAPER_MOST_NAMES:
        raise InputError(
            f"A padded network takes at most {PAPER_MOST_NAMES} borrowers, and the book has {len(names):,}. "
            "Use the exact method or an order-free network."
        )
    columns = [borrowers.exposure / borrowers.exposure.sum(), borrowers.lgd]
    if model.model == "mtm":
        states_above_default = names.losses.shape[1] - 1.0 - borrowers.grade
        columns += [borrowers.correlation, borrowers.coupon, states_above_default, borrowers.maturity]
    else:
        columns += [borrowers.pd, borrowers.omega]
    block = np.pad(np.array(columns), ((0, 0), (0, PAPER_MOST_NAMES - len(names))))
    return Features(np.append(block, first_order(names, model.level) or 0.0), 1.0)


def features_of(architecture: str, borrowers: Loans, names: Names, model: LossModel) -> Features:
    return padded(borrowers, names, model) if architecture == "padded" else order_free(names, model.level)


def traits(borrowers: Loans, model: LossModel) -> dict[str, Floats]:
    """What is compared with the training books, by the name that a warning gives it."""
    shares = borrowers.exposure / borrowers.exposure.sum()
    common = {
        "number of borrowers": np.array([float(len(shares))]),
        "largest exposure share": shares.max(keepdims=True),
        "LGD": borrowers.lgd,
    }
    if model.model == "mtm":
        return common | {
            "asset correlation": borrowers.correlation,
            "coupon": borrowers.coupon,
            "maturity": borrowers.maturity,
        }
    return common | {
        "PD": borrowers.pd,
        "mean PD": np.array([shares @ borrowers.pd]),
        "omega": borrowers.omega,
    }
