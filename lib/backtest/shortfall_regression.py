"""The expected-shortfall regression tests of Bayer and Dimitriadis ("Regression-based expected shortfall
backtesting", 2022).

A quantile line q and a shortfall line e are fitted together by minimising the FZ0 loss,

    sum of (q + (y - q)+ / tail) / e + log e,    with y shifted so that its least value is 0,

and a Wald test asks whether e is the forecast. The strict test regresses the loss on ES in both lines, the
auxiliary test takes VaR for the quantile line, and the intercept test fits a constant e to loss - ES.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from ..numerics.arrays import Floats
from ..numerics.bandwidth import sheather_jones
from .lines import ON_LINE, quantile_lines, shortfall_lines
from .regression import (
    FEWEST_PERIODS,
    local_densities,
    standardised,
    varies,
    wald,
    weighted_gram,
    with_constant,
)
from .sample import Outcome, Sample


@dataclass(frozen=True)
class _JointFit:
    """Arrays have a row per loss history, in units of about one standard deviation."""

    level: float
    quantile_x: Floats  # standardised regressors
    shortfall_x: Floats
    response: Floats
    quantile: Floats
    shortfall: Floats
    gaps: Floats  # of the shortfall line's coefficients from those of a right forecast


def _fit(sample: Sample, losses: Floats, version: str) -> _JointFit:
    assert sample.es is not None
    quantile_x = standardised(sample.var if version == "auxiliary" else sample.es)
    shortfall_x = standardised(sample.es) * (version != "intercept")
    offset, scale = sample.es * (version == "intercept"), sample.loss.std() or 1.0
    floor = (losses - offset).min(axis=1, keepdims=True)
    response, design = (losses - offset - floor) / scale, with_constant(shortfall_x)
    # Given either line the other is easy to find, and the quantile line stops moving after a round or two.
    shortfall, quantile = np.ones_like(response), np.full_like(response, np.inf)
    lines, moving = np.zeros((len(losses), len(design))), np.arange(len(losses))
    for _ in range(20):
        found = quantile_lines(quantile_x, response[moving], 1 / shortfall[moving], sample.level)
        fitted = found @ with_constant(quantile_x)
        moved = np.abs(fitted - quantile[moving]).max(axis=1) > ON_LINE
        moving, fitted = moving[moved], fitted[moved]
        targets = fitted + np.maximum(response[moving] - fitted, 0) / sample.tail
        quantile[moving], lines[moving] = fitted, shortfall_lines(shortfall_x, targets)[:, : len(design)]
        shortfall[moving] = lines[moving] @ design
        moving = moving[np.isfinite(lines[moving, 0])]
        if not len(moving):
            break
    right = (sample.es - offset - floor) / scale @ design.T / len(sample)
    return _JointFit(sample.level, quantile_x, shortfall_x, response, quantile, shortfall, lines - right)


def _tail_variance(fit: _JointFit) -> Floats:
    """Of the residuals above the quantile line. The points on it count half, and one must be above."""
    residuals = fit.response - fit.quantile
    above, excess = residuals > ON_LINE, np.maximum(residuals, 0)
    count = (above + (np.abs(residuals) <= ON_LINE) / 2).sum(axis=1, keepdims=True)
    squares = (excess**2).sum(axis=1, keepdims=True) - excess.sum(axis=1, keepdims=True) ** 2 / count
    return np.where(above.any(axis=1, keepdims=True), squares / np.maximum(count - 1, 1), np.nan)


def _simple_wald(fit: _JointFit) -> Floats:
    """With one tail variance for all periods, and the quantile line taken as right."""
    design, tail, shortfall = with_constant(fit.shortfall_x), 1 - fit.level, fit.shortfall
    noise = (_tail_variance(fit) + fit.level * (shortfall - fit.quantile) ** 2) / tail
    bread, meat = (weighted_gram(design, w, design) for w in (shortfall**-2.0, noise / shortfall**4))
    return wald(fit.gaps, bread, meat)


def esr_statistics(sample: Sample, losses: Floats) -> Floats:
    """The strict test's statistic with the simple covariance, which is quick enough to simulate."""
    return _simple_wald(_fit(sample, losses, "strict"))


def _robust_wald(fit: _JointFit) -> float:
    """The authors' default for one history: the tail variance follows a location-scale model, and the
    quantile line may be misspecified. NaN where that estimate is no covariance."""
    level, tail = fit.level, 1 - fit.level
    response, quantile, shortfall = fit.response[0], fit.quantile[0], fit.shortfall[0]
    mean, spread = _location_scale(fit.quantile_x, response)
    shocks, thresholds = np.sort((response - mean) / spread), (quantile - mean) / spread
    below = sum(np.searchsorted(shocks, thresholds + side * ON_LINE) for side in (-1, 1)) / 2
    surplus = (1 - below / len(shocks)) / tail - 1  # of the chance of exceeding the line, over the tail
    variance, gap = spread**2 * _kernel_tail_variance(shocks, thresholds), shortfall - quantile
    first, second = with_constant(fit.quantile_x), with_constant(fit.shortfall_x)

    def blocks(upper: Floats, cross: Floats, lower: Floats) -> Floats:
        corner = weighted_gram(first, cross, second)
        return np.block(
            [[weighted_gram(first, upper, first), corner], [corner.T, weighted_gram(second, lower, second)]]
        )

    bread = blocks(
        local_densities(fit.quantile_x, fit.response, level)[0] / (tail * shortfall),
        surplus / shortfall**2,
        # The derivative has 2 * surplus here. This form reproduces the results of the esback package.
        (1 - surplus * quantile / shortfall) / shortfall**2,
    )
    meat = blocks(
        (level + (1 - 2 * tail) * surplus) / tail / shortfall**2,
        (level / tail * (gap - quantile * surplus) - surplus * gap) / shortfall**3,
        ((variance + level * gap**2) / tail + 2 * gap * quantile * surplus) / shortfall**4,
    )
    if not np.isfinite(meat).all() or np.linalg.cond(bread) > 1e12:
        return np.nan
    inverse = np.linalg.inv(bread)[2:]
    return float(wald(fit.gaps, np.eye(len(second))[None], inverse @ meat @ inverse.T)[0])


def _location_scale(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """A mean and a standard deviation that are both linear in x, by Gaussian quasi-likelihood."""
    share = (x - x.min()) / np.ptp(x)
    ends = np.stack([1 - share, share])  # lines are given by their ends, which keeps the second positive

    def loss(values: Floats) -> tuple[float, Floats]:
        spread = np.exp(values[2:]) @ ends
        shocks = (y - values[:2] @ ends) / spread
        slopes = -ends @ (shocks / spread), np.exp(values[2:]) * (ends @ ((1 - shocks**2) / spread))
        return float((np.log(spread) + shocks**2 / 2).sum()), np.concatenate(slopes)

    start = np.concatenate([np.linalg.lstsq(ends.T, y)[0], np.zeros(2)])
    found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=[(None, None)] * 2 + [(-7, 7)] * 2).x
    return found[:2] @ ends, np.exp(found[2:]) @ ends


def _kernel_tail_variance(shocks: Floats, thresholds: Floats) -> Floats:
    """The variance above each threshold under a Gaussian kernel density of the shocks."""
    width = sheather_jones(shocks)
    cuts = np.unique(np.quantile(thresholds, np.linspace(0, 1, 101)))[:, None]
    centres = shocks - cuts
    mass, height = ndtr(centres / width), width * np.exp(-((centres / width) ** 2) / 2) / np.sqrt(2 * np.pi)
    with np.errstate(all="ignore"):
        first = (centres * mass + height).sum(axis=1) / mass.sum(axis=1)
        second = ((centres**2 + width**2) * mass + centres * height).sum(axis=1) / mass.sum(axis=1)
    return np.asarray(np.interp(thresholds, cuts[:, 0], second - first**2))


def _version(sample: Sample, version: str) -> Outcome:
    if not varies(sample.var if version == "auxiliary" else np.asarray(sample.es)):
        return Outcome(reason="the forecast never changes, so there is nothing to regress on")
    fit = _fit(sample, sample.loss[None], version)
    simple = float(_simple_wald(fit)[0])
    if np.isnan(simple):
        return Outcome(reason="too few distinct losses in the tail to fit the regression")
    robust, df = _robust_wald(fit), fit.gaps.shape[1]
    return Outcome.chi_square(
        simple if np.isnan(robust) else robust,
        df,
        covariance="simple" if np.isnan(robust) else "robust",
        p_value_simple=Outcome.chi_square(simple, df).p_value,
    )


def bayer_dimitriadis_test(sample: Sample) -> Outcome:
    if len(sample) < FEWEST_PERIODS:
        return Outcome(reason=f"needs at least {FEWEST_PERIODS} periods")
    strict = _version(sample, "strict")
    if strict.reason:
        return strict
    others = {version: _version(sample, version).summary() for version in ("auxiliary", "intercept")}
    for summary in others.values():
        del summary["p_value_exact"]
    return replace(strict, details={**strict.details, **others})
