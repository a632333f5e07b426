"""The posterior of a factor model's parameters, by quadrature.

About the fitted path, each period's counts act as a noisy reading of

    y[t] + level + effects . covariates[t],    y[t, j] = autocorrelation[j] y[t - 1, j] + volatility[j] noise.

Given volatility and autocorrelation that is a linear Gaussian model, so a Kalman filter integrates out the
path, the level and the effects. The two are then summed over a grid, a factor at a time (as in Rue, Martino
and Chopin, "Approximate Bayesian inference for latent Gaussian models by using integrated nested Laplace
approximations", 2009).

Priors are flat in the level, the effects and the autocorrelation, and 1 / sqrt(volatility^2 + noise^2) in the
volatility. With large counts and independent factors the predictive law is therefore Student's t, whose
quantiles are exceeded exactly as often as they say. Everything is computed in units of log PD.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from ..numerics.arrays import Floats
from ..numerics.chunks import seeded_rng
from ..numerics.statespace import Autoregression
from .predictive import SCORES, FactorLaw, Predictive, SegmentErrors

FAINTEST_LOADING = 1e-3  # added to a fit's loadings, so that one which found no cycle still has a direction
_LEVEL_PRIOR, _CYCLE_PRIOR = 5.0, 2.5  # standard deviations so wide that they only keep the posterior proper
_LOADING_PRIOR = 0.4  # the standard deviation of a segment's own loading, as a share of the typical one
_VOLATILITIES, _STEEPEST = (0.002, 6.0), float(np.arcsin(0.995))
_NEGLIGIBLE = 15.0  # in log density below the peak
_MOST_ERROR_DRAWS = 12
_INTERVAL = np.array([0.025, 0.975])


@dataclass(frozen=True)
class Evidence:
    """What a fit's counts say. Derivatives are of the log-likelihood, averaged over the factors' law."""

    dynamics: Autoregression
    persistent: bool  # whether the autocorrelations were estimated
    correlated: bool  # and the correlation of two factors' innovations
    units: Floats  # (factors,): about how far each moves a log probability
    path: Floats  # (periods, factors), smoothed
    covariance: Floats  # (periods, factors, factors)
    score: Floats  # (periods, factors)
    information: Floats  # (periods, factors, factors)
    covariates: Floats  # (periods + 1, series), the last row for the period forecast
    unobserved: int  # periods between the history and that one
    loadings: Floats  # (segments, factors), of the default signals
    own_loadings: bool  # whether each segment's were estimated apart
    weights: Floats  # (periods, segments): the information on each default signal
    steepness: Floats  # (segments,): the derivative of log PD by it


class _Moments(NamedTuple):
    """The grid's nodes are the last axis."""

    mean: Floats  # (factors, nodes)
    covariance: Floats  # (factors, factors, nodes)


class _Filtered(NamedTuple):
    loglik: Floats
    next_period: _Moments
    level: _Moments
    stationary: Floats  # the covariance of y


def predictive_of(evidence: Evidence) -> Predictive:
    model = _LinearModel(evidence)
    if evidence.correlated:
        model.settle_correlation()
    grids = [model.grid(factor) for factor in range(len(evidence.units))]
    units = evidence.units[:, None]

    def law(moments: list[_Moments]) -> FactorLaw:
        tables = [
            _tabulated(weights, at.mean[j], at.covariance[j, j])
            for j, ((weights, _), at) in enumerate(zip(grids, moments, strict=True))
        ]
        covariance = moments[0].covariance
        spread = np.sqrt(np.einsum("jjn->jn", covariance))
        correlation = covariance / (spread[:, None] * spread) @ grids[0][0]
        means, sds = np.array(tables).transpose(1, 0, 2) / units
        return FactorLaw(means, sds, np.linalg.cholesky(correlation + 1e-10 * np.eye(len(units))))

    sds = [_quantiles(w, np.sqrt(at.stationary[j, j]), _INTERVAL) for j, (w, at) in enumerate(grids)]
    return Predictive(
        law([at.next_period for _, at in grids]),
        law([_Moments(at.level.mean, at.level.covariance + at.stationary) for _, at in grids]),
        _segment_errors(evidence),
        np.array(sds) / units,
    )


class _LinearModel:
    """The state is y, then the level, then each covariate's effect, with an entry per factor in each."""

    def __init__(self, evidence: Evidence) -> None:
        units, innovation = evidence.units, evidence.dynamics.innovation
        self.evidence, self.factors = evidence, len(units)
        information = evidence.information / np.outer(units, units)
        # Along the axes of its information, a period is so many readings with noise of variance 1.
        values, axes = np.linalg.eigh(information)
        self.informative = values > 1e-9
        roots = np.sqrt(np.where(self.informative, values, 1.0))
        self.directions = axes.mT * roots[..., None]
        self.readings = np.einsum("tjk,tk->tj", self.directions, evidence.path * units)
        self.readings += np.einsum("tkj,tk->tj", axes, evidence.score / units) / roots
        self.regressors = np.column_stack([np.ones((len(evidence.covariates), 2)), evidence.covariates])
        seen = information[self.informative.any(axis=1)]
        self.noise = 1 / np.maximum(np.einsum("tjj->j", seen) / max(len(seen), 1), 1e-6)
        spread = np.sqrt(np.diag(innovation))
        self.volatility = np.maximum(spread * units, np.minimum(np.sqrt(self.noise) / 2, 0.2))
        self.autocorrelation = np.diag(evidence.dynamics.transition)
        self.correlation = innovation / np.outer(spread, spread)

    def settle_correlation(self) -> None:
        """Its posterior mean. An estimate near 1 would pass one factor's precision off as the other's."""
        tried = np.linspace(-0.98, 0.98, 50)
        matrices = np.where(np.eye(2, dtype=bool)[..., None], 1.0, tried)
        same = (np.tile(values[:, None], len(tried)) for values in (self.volatility, self.autocorrelation))
        volatility, autocorrelation = same
        self.correlation = matrices @ softmax(self.filter(volatility, autocorrelation, matrices).loglik)

    def grid(self, factor: int) -> tuple[Floats, _Filtered]:
        """Posterior weights of one factor's volatility and autocorrelation, on a grid that closes in."""
        persistent = self.evidence.persistent
        bounds = np.array([np.log(_VOLATILITIES), [-_STEEPEST * persistent, _STEEPEST * persistent]])
        for zoom in range(6):
            shape = ((32, 16) if zoom else (20, 10)) if persistent else (96, 1)
            edges = [np.linspace(low, high, n + 1) for (low, high), n in zip(bounds, shape, strict=True)]
            logs, angles = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij")
            volatility = np.tile(self.volatility[:, None], logs.size)
            autocorrelation = np.tile(self.autocorrelation[:, None], logs.size)
            volatility[factor], autocorrelation[factor] = np.exp(logs.ravel()), np.sin(angles.ravel())
            found = self.filter(volatility, autocorrelation, self.correlation[..., None])
            density = found.loglik + np.log(np.cos(angles.ravel()))
            density -= np.log1p(self.noise[factor] / volatility[factor] ** 2) / 2
            density -= found.stationary[factor, factor] / (2 * _CYCLE_PRIOR**2)
            live = np.nonzero(density.reshape(shape) > density.max() - _NEGLIGIBLE)
            closer = np.array(
                [
                    e[[max(at.min() - 1, 0), min(at.max() + 2, len(e) - 1)]]
                    for e, at in zip(edges, live, strict=True)
                ]
            )
            if zoom and (np.ptp(closer, axis=1) >= 0.6 * np.ptp(bounds, axis=1)).all():
                break
            bounds = closer
        return softmax(density), found

    def filter(self, volatility: Floats, autocorrelation: Floats, correlation: Floats) -> _Filtered:
        k, nodes = volatility.shape
        size = k * self.regressors.shape[1]
        innovation = volatility[:, None] * volatility * correlation
        stationary = innovation / (1 - autocorrelation[:, None] * autocorrelation)
        mean, loglik = np.zeros((size, nodes)), np.zeros(nodes)
        covariance = np.tile(_LEVEL_PRIOR**2 * np.eye(size)[..., None], nodes)
        covariance[:k, :k] = stationary

        def advance(decay: Floats) -> None:
            mean[:k] *= decay
            covariance[:k] *= decay[:, None]
            covariance[:, :k] *= decay
            covariance[:k, :k] += stationary * (1 - decay[:, None] * decay)

        for period, informative in enumerate(self.informative):
            for axis in np.flatnonzero(informative):
                row = np.outer(self.regressors[period], self.directions[period, axis]).ravel()
                shared = (row @ covariance.reshape(size, -1)).reshape(size, nodes)
                variance, surprise = 1 + row @ shared, self.readings[period, axis] - row @ mean
                loglik -= (np.log(variance) + surprise**2 / variance) / 2
                mean += shared * (surprise / variance)
                covariance -= shared[:, None] * shared / variance
            advance(autocorrelation)
        advance(autocorrelation**self.evidence.unobserved)
        rows, level = np.kron(self.regressors[-1], np.eye(k)), slice(k, 2 * k)
        ahead = _Moments(rows @ mean, rows @ np.tensordot(rows, covariance, 1))
        return _Filtered(loglik, ahead, _Moments(mean[level], covariance[level, level]), stationary)


def _quantiles(weights: Floats, values: Floats, levels: Floats) -> Floats:
    order = np.argsort(values)
    return np.asarray(np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, values[order]))


def _tabulated(weights: Floats, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """A mixture of normal laws as one mean and standard deviation per score of its variance's rank."""
    order = np.argsort(variances)
    order = order[weights[order] > 1e-13]
    weights, means, variances = weights[order] / weights[order].sum(), means[order], variances[order]
    ranks = ndtri((np.cumsum(weights) - weights / 2).clip(1e-14, 1 - 1e-14))
    near = softmax(np.log(weights) - ((SCORES[:, None] - ranks) / 0.25) ** 2 / 2, axis=1)
    mean = near @ means
    scatter = (near * (means - mean[:, None]) ** 2).sum(axis=1)
    return mean, np.sqrt(np.interp(SCORES, ranks, variances) + scatter)


def _segment_errors(evidence: Evidence) -> SegmentErrors:
    """Given the path, each segment is a regression of its own."""
    loadings, weights, units = evidence.loadings, evidence.weights, evidence.units
    terms = np.column_stack([np.ones(len(weights)), evidence.path])
    squares = terms[:, :, None] * terms[:, None, :]
    squares[:, 1:, 1:] += evidence.covariance
    size = terms.shape[1] if evidence.own_loadings else 1
    information = np.tensordot(weights.T, squares[:, :size, :size], 1)
    # Half a default more gives a lognormal rate the variance of the gamma law that it stands for.
    prior = np.diag(np.append(0.5, 1 / (_LOADING_PRIOR * units) ** 2)[:size])
    precisions = evidence.steepness[:, None, None] ** 2 * prior
    covariances = np.linalg.inv(information + precisions)
    totals, segments = weights.sum(axis=0), len(loadings)
    # The prior pulls a loading towards the typical one, and the level's posterior is skewed to the left.
    pull = np.column_stack([np.zeros(segments), totals @ loadings / totals.sum() - loadings])[:, :size, None]
    bias = (covariances @ precisions @ pull)[..., 0]
    bias[:, 0] -= evidence.steepness * (covariances * information).sum(axis=(1, 2)) / (2 * totals + 1e-300)
    shares = totals[:, None] * loadings / units
    shares = shares @ np.linalg.pinv(evidence.information.sum(axis=0) / np.outer(units, units)) / units
    frame = np.eye(segments)
    if np.allclose(shares @ loadings.T, frame, atol=0.02):  # the factors' own law has it all
        frame = frame[:0]
    elif segments > _MOST_ERROR_DRAWS:  # each keeps its variance, and they are nearly independent
        frame = seeded_rng(0, "frame").choice([-1.0, 1.0], (_MOST_ERROR_DRAWS, segments))
        frame /= np.sqrt(_MOST_ERROR_DRAWS)
    return SegmentErrors(covariances, bias, frame, shares, loadings)
