"""The forecast of total defaults that the manual recommends.

    defaults[t, i] ~ negative binomial with mean expected[t, i] * exp(level + x[t]), and noise of its own
    x[t] = autocorrelation * x[t - 1] + volatility * shock,    the shock normal or Student's t

`expected` is a segment's average rate times its cohort. The forecast averages over the posterior of level,
autocorrelation, volatility, tail and noise. Each combination is filtered on a grid of x, so nothing is
maximised or drawn. A shock to one segment counts as that segment's noise, and leaves the cycle alone.

The priors are reference ones: flat in the level, the arcsine law for an autocorrelation from 0 to 1,
1 / volatility above the counts' own noise, and even odds among the tails and among the sizes of noise. The
grids of level and volatility are scaled to the window's own spread.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import gammaln, softmax

from ..credit.counts import cohort_total, poisson_total
from ..credit.distribution import LossDistribution
from ..credit.history import DefaultHistory
from ..numerics.arrays import Floats, Singles

# In standard deviations of the window's log rates:
_STATES = np.linspace(-6.0, 6.0, 61)
_LEVELS = np.linspace(-1.8, 1.8, 7)
_VOLATILITIES = np.geomspace(0.15, 1.6, 8)
_ANGLES = (np.arange(7) + 0.5) * np.pi / 14  # whose sines are the autocorrelations
_DEGREES = (4.0, np.inf)
_NOISES = np.array([0.0, 0.15, 0.3, 0.6])  # a segment's own coefficient of variation
_STEP = _STATES[1] - _STATES[0]
_LEAST = 1e-11  # of a probability, so that no product of three underflows in single precision


@dataclass(frozen=True)
class BestForecast:
    law: LossDistribution
    parameters: dict[str, float]  # posterior means


@cache
def _dynamics() -> tuple[Floats, Floats, Floats]:
    """Each combination's (angle, volatility, degrees of freedom), transition matrix and stationary law."""
    table = np.stack(np.meshgrid(_ANGLES, _VOLATILITIES, _DEGREES, indexing="ij"), axis=-1).reshape(-1, 3)
    angle, volatility, degrees = table.T[..., None, None]
    shocks = ((_STATES - np.sin(angle) * _STATES[:, None]) / volatility) ** 2
    finite = np.minimum(degrees, 1e6)
    kernels = softmax(-(finite + 1) / 2 * np.log1p(shocks / finite), axis=2)
    stationary = np.linalg.matrix_power(kernels, 1024)[:, len(_STATES) // 2]
    return table, kernels.clip(min=_LEAST).astype(np.float32), stationary.clip(min=_LEAST).astype(np.float32)


def best_forecast(history: DefaultHistory, exposure: Floats, unobserved: int = 0) -> BestForecast:
    """Of the defaults among `exposure`, in the period after `unobserved` more than the history has."""
    defaults, seen = np.nan_to_num(history.defaults), history.observed.any(axis=1)
    totals = defaults.sum(axis=0)
    rates = np.where(totals > 0, totals, 0.5) / history.exposure.sum(axis=0).clip(min=1e-9)
    expected = history.exposure * rates
    logs = np.log((defaults.sum(axis=1) + 0.5) / (expected.sum(axis=1) + 0.5))[seen]
    blur = float(np.mean(1 / (expected.sum(axis=1)[seen] + 1)))  # the variance of a log rate's reading
    centre, spread = logs.mean(), max(logs.std(), np.sqrt(blur))

    # A level moves the states by whole steps, so one longer grid of log rates serves them all.
    moves = np.round(_LEVELS / _STEP).astype(np.int64)
    at = np.arange(len(_STATES)) + (moves - moves[0])[:, None]
    grid = centre + spread * (_STATES[0] + _STEP * (np.arange(at.max() + 1) + moves[0]))
    heights = _heights(defaults, expected, grid, spread * _STEP)

    table, kernels, stationary = _dynamics()
    law = np.tile(stationary[:, None], (len(_NOISES) * len(_LEVELS), 1))
    loglik, ones = np.zeros(law.shape[:2]), np.ones(len(_STATES), dtype=np.float32)
    for height in heights[:, :, at].reshape(len(heights), -1, len(_STATES))[seen.argmax() :]:
        law *= height
        chances = law @ ones
        loglik += np.log(chances)
        law = (law / chances[..., None]) @ kernels
    law = law @ np.linalg.matrix_power(kernels, unobserved) if unobserved else law
    prior = 1 / np.sqrt(1 + blur / (spread * table[:, 1]) ** 2)
    weights = softmax(loglik + np.log(prior)[:, None])
    law = (law * weights[..., None]).reshape(len(table), len(_NOISES), *at.shape)

    by_noise = [np.bincount(at.ravel(), part.ravel()) for part in law.sum(axis=0)]
    by_dynamics = law.sum(axis=(1, 2, 3))
    parameters = {
        "autocorrelation": by_dynamics @ np.sin(table[:, 0]),
        "volatility": by_dynamics @ table[:, 1] * spread,
        "chance of heavy tails": by_dynamics @ np.isfinite(table[:, 2]),
        "segment noise": law.sum(axis=(0, 2, 3)) @ _NOISES,
    }
    total = _total(np.array(by_noise), grid, rates * exposure, None if history.obligors is None else exposure)
    return BestForecast(total, {name: float(value) for name, value in parameters.items()})


def _heights(defaults: Floats, expected: Floats, grid: Floats, step: float) -> Singles:
    """(periods, noises, grid): the likelihood, relative to each period's highest."""
    heights = np.empty((len(defaults), len(_NOISES), len(grid)), dtype=np.float32)
    for period, (counts, means) in enumerate(zip(defaults, expected, strict=True)):
        counts, means = counts[means > 0, None], means[means > 0, None]
        # No reading may be sharper than the grid, however many defaults it rests on.
        least = (step / 2) ** 2 * max(len(counts), 1) - 1 / max(counts.mean() if len(counts) else 0, 1e-9)
        shape = 1 / np.maximum(_NOISES**2, max(least, 1e-8))[:, None, None]
        means = means * np.exp(grid)
        logs = gammaln(counts + shape) - gammaln(shape) + counts * np.log(means / (means + shape))
        logs = (logs - shape * np.log1p(means / shape)).sum(axis=1)
        heights[period] = np.exp(logs - logs.max()).clip(min=_LEAST)
    return heights


def _total(masses: Floats, grid: Floats, means: Floats, obligors: Floats | None) -> LossDistribution:
    """`masses` is (noises, grid). The segments' own noises add up to one that is taken as lognormal."""
    step, mean = grid[1] - grid[0], max(float(means.sum()), 1e-12)
    variances = np.log1p(_NOISES**2 * (means**2).sum() / mean**2)[:, None, None]
    widths = variances + step**2 / 4  # which also smooths the grid's steps away
    reach = 4 * np.sqrt(widths.max())
    fine = np.linspace(grid[0] - reach, grid[-1] + reach, 8 * len(grid) if mean > 100 else 3 * len(grid))
    kernels = softmax(-((fine - grid[:, None] + variances / 2) ** 2) / (2 * widths), axis=2)
    weights, totals = np.einsum("ng,ngf->f", masses, kernels), mean * np.exp(fine)
    if obligors is None:
        return poisson_total(np.minimum(totals, 1000 * (mean + 1)), weights)
    size = max(float(np.round(obligors).sum()), 1.0)
    return cohort_total(np.minimum(totals / size, 1.0)[:, None], np.array([size]), weights)
