"""Wrong-way risk: how realised LGD rises with the factor z of the period of default.

    P[LGD <= v_k | z] = Phi(c_k - loading * z)

The cut-offs c_k make the law, over the defaults seen, equal to that of their realised LGDs, so it has
their spread and their cures. The loading gives the line of mean LGD on z the slope that the data support.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, ndtr, ndtri, stdtr, stdtrit

from ...credit.lgd import LgdLaw
from ...notes import Note
from ...numerics.arrays import Floats, Ints
from .cycle_factor import CycleSample

FEWEST_PERIODS, FEWEST_LGDS = 5, 30
_LGD_BINS, _MOST_LOADING = 50, 8.0
_STATE_EDGES = np.concatenate([[-np.inf], np.arange(-2.5, 4.1, 0.25), [np.inf]])
_PLAUSIBLE_SLOPE = 0.1  # the prior standard deviation of a slope that is not 0


@dataclass(frozen=True)
class CycleLink:
    """Slopes are in LGD per standard deviation of the factor."""

    law: LgdLaw
    slope: float  # as measured
    slope_se: float
    slope_used: float
    mean_lgd: float  # of the realised LGDs, and of the law over their periods
    sd_lgd: float
    periods: Ints  # those with a realised LGD
    factor: Floats
    counts: Ints
    mean_lgds: Floats

    @property
    def slope_interval(self) -> tuple[float, float]:
        """95% confidence."""
        reach = float(stdtrit(len(self.periods) - 2, 0.975)) * self.slope_se
        return self.slope - reach, self.slope + reach

    @property
    def evidence(self) -> str:
        low, high = self.slope_interval
        return (
            f"Realised LGD moves by {100 * self.slope:+.1f} points ({100 * low:+.1f} to {100 * high:+.1f}) "
            "per standard deviation of the cycle"
        )

    def figures(self) -> dict[str, object]:
        named = {
            name: getattr(self, name) for name in ("slope", "slope_se", "slope_used", "mean_lgd", "sd_lgd")
        }
        counts = {"periods": len(self.periods), "defaults": int(self.counts.sum())}
        return named | {"slope_interval": list(self.slope_interval)} | counts


def fit_cycle_link(sample: CycleSample) -> CycleLink | None:
    """None with too few periods or realised LGDs, or a factor that stands still."""
    used, place, counts = np.unique(sample.place, return_inverse=True, return_counts=True)
    factor, lgd = sample.factor[used], sample.lgd
    if len(used) < FEWEST_PERIODS or len(lgd) < FEWEST_LGDS or np.ptp(factor) < 1e-6:
        return None
    means, shares = np.bincount(place, lgd) / counts, counts / counts.sum()
    centred = factor - shares @ factor
    contrast = shares * centred / (shares @ centred**2)  # takes period means to the slope
    slope = float(contrast @ means)
    # Defaults of one period share its shocks, so the error comes from leaving periods out (HC3).
    leverage = np.minimum(shares + contrast * centred, 0.99)
    residuals = (means - shares @ means - slope * centred) / (1 - leverage)
    within = np.square(lgd - means[place]).sum() / max(len(lgd) - len(used), 1)
    error = float(
        np.sqrt(max(np.square(contrast * residuals).sum(), within * contrast**2 @ (1 / counts), 1e-18))
    )
    supported = _supported(slope, error, len(used) - 2)

    _, level, sizes = np.unique(np.ceil(lgd * _LGD_BINS), return_inverse=True, return_counts=True)
    values, reached = np.bincount(level, lgd) / sizes, sizes.cumsum()[:-1] / len(lgd)

    def cut_offs(loading: float) -> tuple[Floats, float]:
        """And the slope that they imply."""
        scale = np.sqrt(1 + loading**2 * sample.factor_variance[used])
        trials = np.linspace(-1, 1, 2001) * (5 * scale.max() + loading * np.abs(factor).max())
        cuts = np.interp(reached, ndtr((trials[:, None] - loading * factor) / scale) @ shares, trials)
        return cuts, float(values @ _masses((cuts - loading * factor[:, None]) / scale[:, None]).T @ contrast)

    loading = _MOST_LOADING if supported else 0.0
    if supported and cut_offs(_MOST_LOADING)[1] > supported:
        loading = brentq(
            lambda trial: cut_offs(trial)[1] * (trial > 0) - supported, 0.0, _MOST_LOADING, xtol=1e-6
        )
    chances = np.diff(ndtr(_STATE_EDGES))
    states = -np.diff(np.exp(-(_STATE_EDGES**2) / 2)) / np.sqrt(2 * np.pi) / chances
    rows = _masses(cut_offs(loading)[0] - loading * states[:, None])
    law = LgdLaw(values, rows, chances, observed_mean=float(lgd.mean()))
    moments = float(lgd.mean()), float(lgd.std())
    return CycleLink(law, slope, error, supported, *moments, sample.periods[used], factor, counts, means)


def _masses(scores: Floats) -> Floats:
    return np.asarray(np.diff(ndtr(scores), prepend=0.0, append=1.0, axis=1))


def _supported(slope: float, error: float, degrees: int) -> float:
    """The posterior mean, from even odds of no link. Capital takes no relief from a negative slope.

    The tail lies three deviations out, where a slope that is mere noise would move VaR by several percent.
    """
    if slope <= 1e-9:
        return 0.0
    score = -ndtri(max(stdtr(degrees, -slope / error), 1e-300))
    learnt = _PLAUSIBLE_SLOPE**2 / (_PLAUSIBLE_SLOPE**2 + error**2)
    log_odds = learnt * score**2 / 2 + np.log(error / np.hypot(error, _PLAUSIBLE_SLOPE))
    return float(expit(log_odds) * learnt * slope)


def diagnostics(link: CycleLink) -> tuple[Note, ...]:
    """What goes with any figure that rests on the link."""
    if link.slope_interval[0] > 0 and link.slope_used > 0.8 * link.slope:
        return ()
    text = (
        f"{link.evidence}, which shows no clear rise in bad periods. Wrong-way risk takes "
        f"{100 * link.slope_used:+.1f}; a history without a downturn could not show more."
    )
    return (Note("weak-lgd-link", text),)


def across_loans(link: CycleLink | None, sd_lgd: float) -> Note:
    """What goes with any figure that takes the link between loans for one between periods."""
    parts = [
        "Wrong-way risk here assumes that the link of PD and LGD across loans also holds across bad and good "
        "periods. It can be large where LGD has no link to the cycle, and near 0 where it has."
    ]
    if link:
        parts.append(f"{link.evidence}.")
    if link and sd_lgd < 0.8 * link.sd_lgd:
        parts.append(f"The law has a standard deviation of {sd_lgd:.2f}, and realised LGD {link.sd_lgd:.2f}.")
    parts.append("To take the law from realised LGD by period, give --wrong-way cycle under [dependence].")
    return Note("wrong-way-across-loans", " ".join(parts))
