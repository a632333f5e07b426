"""The posterior of one series' link to the economy.

    z_t = c + season_t + b' g_t + w_t
    g_t = a g_{t-1} + (1 - a) u_t,    w_t = r w_{t-1} + s sqrt(1 - r^2) e_t

z shifts the probit thresholds of the series, u are the standardised drivers, and w is the remaining factor.
So b is the lasting effect of one standard deviation, and a says how slowly it comes. The counts enter through
their score and information at the smoothed z, which needs no floor for a zero. Rates have a cohort of unknown
size.

Given a, r, s, that size and the prior's scale, all else is normal and a Kalman filter integrates it out.
Those five are drawn by adaptive importance sampling, and coefficients with a sign by the GHK method.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_ndtr, ndtr, ndtri_exp, softmax
from scipy.stats import multivariate_t

from ..errors import FitError
from ..numerics.arrays import Bools, Floats, Ints

_SLOWEST, _MOST_PERSISTENT = 0.9, 0.98  # a quarter
# The prior is normal in the logits of a and r, and in the logs of s, the noise and the scale of b.
_CENTRE = np.array([0.0, 1.0, np.log(0.12), np.log(0.04), 0.0])
_SPREAD = np.array([1.7, 1.7, 0.8, 1.2, 0.6])
_LEVEL_SD, _SEASON_SD = 1.0, 0.1
_TRIALS = 600


@dataclass(frozen=True)
class Series:
    """Counts over ordered outcomes, best first. Outcome k or worse has the chance Phi(cuts_k + z)."""

    counts: Floats  # (periods, rows, outcomes)
    cuts: Floats  # (rows, outcomes + 1), from +inf to -inf
    sized: bool = True  # if not, the counts are shares

    def linearised(self, z: Floats) -> tuple[Floats, Floats]:
        """The observations and precisions of a normal model with the same score and information at z."""
        edges = self.cuts + z[:, None, None]
        chance, slope = (
            np.maximum(-np.diff(ndtr(edges)), 1e-14),
            -np.diff(np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)),
        )
        score = (self.counts * slope / chance).sum(axis=(1, 2))
        information = (self.counts.sum(axis=2, keepdims=True) * slope**2 / chance).sum(axis=(1, 2))
        return z + score / np.maximum(information, 1e-300), information

    @property
    def unit_information(self) -> float:
        """Of one period at the average rate."""
        return float(self.linearised(np.zeros(len(self.counts)))[1].max())


class Prior(NamedTuple):
    """Of the drivers' coefficients, which are normal, and cut off at zero where `signed`."""

    mean: Floats
    sd: float
    signed: Bools


@dataclass(frozen=True)
class Draws:
    """Equally likely values of the parameters, along the first axis."""

    inertia: Floats  # a
    persistence: Floats  # r
    spread: Floats  # s
    dispersion: Floats  # one over the unknown size of the cohort
    fixed: Floats  # c, and the seasons' terms
    coefficients: Floats  # b
    last: Floats  # w in the last period

    def take(self, rows: Ints | slice) -> "Draws":
        return Draws(*(getattr(self, field.name)[rows] for field in fields(self)))


def smoothed_drivers(drivers: Floats, inertia: Floats) -> Floats:
    """u (periods, drivers) -> g (periods, draws, drivers)."""
    found, weight = np.empty((len(drivers), len(inertia), drivers.shape[1])), inertia[:, None]
    state = drivers[0]
    for period, values in enumerate(drivers):
        found[period] = state = weight * state + (1 - weight) * values
    return found


class Sampler:
    """Each call of `refine` improves the linearisation and the proposal, and draws afresh."""

    def __init__(
        self, series: Series, fixed: Floats, drivers: Floats, per_year: int, rng: np.random.Generator
    ):
        self.series, self.fixed, self.drivers, self.rng = series, fixed, drivers, rng
        self.limits = np.array([_SLOWEST, _MOST_PERSISTENT]) ** (4 / per_year)
        self.unit_information = series.unit_information
        self.centre, self.shape = _CENTRE, np.diag(_SPREAD**2)
        self.z = self.factor = np.zeros(len(drivers))
        self.effective_draws = 0.0

    def refine(self, prior: Prior, count: int, trials: int = _TRIALS) -> Draws:
        self._smooth(prior)
        proposal = multivariate_t(self.centre, self.shape, df=6)
        points = proposal.rvs(trials, random_state=self.rng).clip(
            _CENTRE - 7 * _SPREAD, _CENTRE + 7 * _SPREAD
        )
        draws, evidence = self.conditional(points, prior)
        weights = softmax(
            evidence - (((points - _CENTRE) / _SPREAD) ** 2).sum(axis=1) / 2 - proposal.logpdf(points)
        )
        if not np.isfinite(weights).all():
            raise FitError("The link to the economy could not be fitted. Check the history for wild values.")
        self.effective_draws = 1 / float(weights @ weights)
        self.centre, kept = (
            weights @ points,
            6 / (6 + self.effective_draws),
        )  # a few draws say little of a shape
        gaps = points - self.centre
        self.shape = kept * self.shape / 2 + (1 - kept) * 1.2 * (weights * gaps.T) @ gaps
        picks = (np.arange(count) + self.rng.random()) / count
        return draws.take(np.searchsorted(weights.cumsum(), picks).clip(max=trials - 1))

    def parameters(self, points: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        (inertia, persistence), (spread, noise, scale) = (
            (self.limits * expit(points[:, :2])).T,
            np.exp(points[:, 2:]).T,
        )
        dispersion = np.ones(len(points)) if self.series.sized else noise**2 * self.unit_information
        return inertia, persistence, spread, dispersion, scale

    def _prior(self, prior: Prior, scale: Floats) -> tuple[Floats, Floats]:
        fixed = np.append(_LEVEL_SD, np.full(self.fixed.shape[1] - 1, _SEASON_SD))
        sds = np.hstack(
            [np.tile(fixed, (len(scale), 1)), np.outer(scale, np.full(len(prior.mean), prior.sd))]
        )
        return np.append(0 * fixed, prior.mean), sds

    def _smooth(self, prior: Prior) -> None:
        """Newton steps towards the mode of z, at the proposal's centre."""
        inertia, persistence, spread, dispersion, scale = self.parameters(self.centre[None])
        design = np.hstack([self.fixed, smoothed_drivers(self.drivers, inertia)[:, 0]])
        (mean, sds), lags = self._prior(prior, scale), np.arange(len(design))
        remaining = spread**2 * persistence ** np.abs(lags[:, None] - lags)
        covariance, start = remaining + (design * sds**2) @ design.T, design @ mean
        for _ in range(12):
            values, information = self.series.linearised(self.z)
            root = np.sqrt(information / dispersion)
            pull = root * np.linalg.solve(
                np.eye(len(root)) + root * covariance * root[:, None], root * (values - start)
            )
            step = (start + covariance @ pull - self.z).clip(-0.4, 0.4)
            self.z, self.factor = self.z + step, remaining @ pull
            if np.abs(step).max() < 1e-3:
                break

    def conditional(self, points: Floats, prior: Prior) -> tuple[Draws, Floats]:
        """For each point a draw of the other parameters, and the log of its weight."""
        inertia, persistence, spread, dispersion, scale = self.parameters(points)
        (values, information), count = self.series.linearised(self.z), len(points)
        known = np.broadcast_to(
            np.c_[values, self.fixed][:, None], (len(values), count, 1 + self.fixed.shape[1])
        )
        columns = np.concatenate([known, smoothed_drivers(self.drivers, inertia)], axis=2)
        # The filter of w runs on the observations and on every regressor, and leaves them whitened.
        state, variance, evidence = np.zeros(columns.shape[1:]), spread**2, np.zeros(count)
        for period, row in enumerate(columns):
            state *= persistence[:, None]
            variance = persistence**2 * variance + (1 - persistence**2) * spread**2
            precision = information[period] / (dispersion + information[period] * variance)
            row -= state
            state += (variance * precision)[:, None] * row
            row *= np.sqrt(precision)[:, None]
            variance = variance * (1 - variance * precision)
            evidence += np.log(precision) / 2 if information[period] > 0 else 0.0
        gram, (mean, sds) = columns.transpose(1, 2, 0) @ columns.transpose(1, 0, 2), self._prior(prior, scale)
        covariance = np.linalg.inv(gram[:, 1:, 1:] + np.eye(len(mean)) / sds[:, None] ** 2)
        pull = gram[:, 0, 1:] + mean / sds**2
        centre = np.einsum("nij,nj->ni", covariance, pull)
        evidence += ((centre * pull - (mean / sds) ** 2).sum(axis=1) - gram[:, 0, 0]) / 2 - np.log(sds).sum(
            axis=1
        )

        # Last to first, so that the coefficients with a sign are drawn before the free level and seasons.
        root = np.linalg.cholesky(covariance[:, ::-1, ::-1])[:, ::-1, ::-1]
        signed, normals = np.append(np.zeros(self.fixed.shape[1], bool), prior.signed), np.zeros_like(centre)
        for j in reversed(range(len(mean))):
            room = np.zeros(count)
            if signed[j]:
                room = log_ndtr((centre[:, j] + (root[:, j] * normals).sum(axis=1)) / root[:, j, j])
                evidence += room - log_ndtr(mean[j] / sds[:, j])
            normals[:, j] = -ndtri_exp(room + np.log(self.rng.uniform(1e-12, 1, count)))
            evidence += np.log(root[:, j, j])
        terms = centre + np.einsum("nij,nj->ni", root, normals)
        last = (
            state[:, 0]
            - (state[:, 1:] * terms).sum(axis=1)
            + np.sqrt(np.maximum(variance, 0)) * self.rng.standard_normal(count)
        )
        fixed, coefficients = np.split(terms, [self.fixed.shape[1]], axis=1)
        return Draws(inertia, persistence, spread, dispersion, fixed, coefficients, last), evidence
