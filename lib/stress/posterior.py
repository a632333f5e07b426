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

import numpy as np
from scipy.special import expit, log_ndtr, ndtr, ndtri_exp, softmax
from scipy.stats import multivariate_t

from ..errors import FitError
from ..numerics.arrays import Bools, Floats, Ints

_SLOWEST, _MOST_PERSISTENT = 0.9, 0.98  # a quarter
USUAL_SCALE, SCALE_SPREAD = 0.08, 0.6  # of b's prior, which is normal, and cut off at zero if b has a sign
# The prior is normal in the logits of a and r, and in the logs of s, the noise and the scale of b.
_CENTRE = np.array([0.0, 1.0, np.log(0.12), np.log(0.04), np.log(USUAL_SCALE)])
_SPREAD = np.array([1.7, 1.7, 0.8, 1.2, SCALE_SPREAD])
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


@dataclass(frozen=True)
class Trials:
    """Values of a, r, s and the dispersion along the first axis, and what the filter makes of each.

    The filter's columns are the observations, the drivers, and last the level and the seasons.
    """

    parameters: Floats  # (trials, 4)
    gram: Floats  # of the whitened columns, with the prior of the level and the seasons
    state: Floats  # (trials, columns): the filtered w of each column
    variance: Floats  # of that w
    # With all but b integrated out, the log likelihood is `constant` - (1, -b)' `form` (1, -b) / 2.
    form: Floats
    constant: Floats

    def take(self, rows: Ints) -> "Trials":
        return Trials(*(getattr(self, field.name)[rows] for field in fields(self)))

    def coefficients(self, scale: Floats, signed: Bools, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """For each trial a draw of b under a prior around zero, and the log of its weight."""
        covariance = np.linalg.inv(self.form[:, 1:, 1:] + np.eye(len(signed)) / scale[:, None, None] ** 2)
        pull, root = self.form[:, 0, 1:], np.linalg.cholesky(covariance)
        centre = np.einsum("nij,nj->ni", covariance, pull)
        evidence = self.constant + ((centre * pull).sum(axis=1) - self.form[:, 0, 0]) / 2
        normals = np.zeros_like(centre)
        for j, has_sign in enumerate(signed):
            known = centre[:, j] + (root[:, j] * normals).sum(axis=1)
            normals[:, j], room = cut_normals(known / root[:, j, j], has_sign, rng)
            evidence += room + np.log(root[:, j, j] / scale)
        return centre + np.einsum("nij,nj->ni", root, normals), evidence

    def completed(self, coefficients: Floats, rng: np.random.Generator) -> Draws:
        """With the level, the seasons and the last w drawn, given each trial's b."""
        count, known = len(coefficients), self.form.shape[1]
        weights = np.column_stack([np.ones(count), -coefficients])
        covariance = np.linalg.inv(self.gram[:, known:, known:])
        fixed = covariance @ self.gram[:, known:, :known] @ weights[..., None]
        fixed = (fixed + np.linalg.cholesky(covariance) @ rng.standard_normal(fixed.shape))[..., 0]
        last = (self.state * np.hstack([weights, -fixed])).sum(axis=1)
        last += np.sqrt(np.maximum(self.variance, 0)) * rng.standard_normal(count)
        inertia, persistence, spread, dispersion = self.parameters.T
        return Draws(inertia, persistence, spread, dispersion, fixed, coefficients, last)


@dataclass(frozen=True)
class Sample:
    """Equally likely draws from the posterior of a series on its own."""

    trials: Trials
    coefficients: Floats
    scale: Floats  # of their prior
    evidence: Floats  # the log of the likelihood by which each was picked


def cut_normals(margin: Floats, is_cut: bool, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Standard normals, above `-margin` if they are cut off, and the log of the chance of that."""
    if not is_cut:
        return rng.standard_normal(margin.shape), np.zeros(margin.shape)
    room = log_ndtr(margin)
    return -ndtri_exp(room + np.log(rng.uniform(1e-12, 1, margin.shape))), room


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
        self,
        series: Series,
        fixed: Floats,
        drivers: Floats,
        signed: Bools,
        per_year: int,
        rng: np.random.Generator,
    ):
        self.series, self.fixed, self.drivers, self.signed, self.rng = series, fixed, drivers, signed, rng
        self.fixed_sds = np.append(_LEVEL_SD, np.full(fixed.shape[1] - 1, _SEASON_SD))
        self.limits = np.array([_SLOWEST, _MOST_PERSISTENT]) ** (4 / per_year)
        self.unit_information = series.unit_information
        self.centre, self.shape = _CENTRE, np.diag(_SPREAD**2)
        self.z = self.factor = np.zeros(len(drivers))
        self.effective_draws = 0.0

    def refine(self, count: int, trials: int = _TRIALS) -> Sample:
        self._smooth()
        proposal = multivariate_t(self.centre, self.shape, df=6)
        points = proposal.rvs(trials, random_state=self.rng).clip(
            _CENTRE - 7 * _SPREAD, _CENTRE + 7 * _SPREAD
        )
        tried, scale = self.filtered(points), np.exp(points[:, -1])
        coefficients, evidence = tried.coefficients(scale, self.signed, self.rng)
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
        rows = self.rng.permutation(np.searchsorted(weights.cumsum(), picks).clip(max=trials - 1))
        return Sample(tried.take(rows), coefficients[rows], scale[rows], evidence[rows])

    def parameters(self, points: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        (inertia, persistence), (spread, noise, scale) = (
            (self.limits * expit(points[:, :2])).T,
            np.exp(points[:, 2:]).T,
        )
        dispersion = np.ones(len(points)) if self.series.sized else noise**2 * self.unit_information
        return inertia, persistence, spread, dispersion, scale

    def _smooth(self) -> None:
        """Newton steps towards the mode of z, at the proposal's centre."""
        inertia, persistence, spread, dispersion, scale = self.parameters(self.centre[None])
        design = np.hstack([self.fixed, smoothed_drivers(self.drivers, inertia)[:, 0]])
        sds, lags = np.append(self.fixed_sds, scale.repeat(len(self.signed))), np.arange(len(design))
        remaining = spread**2 * persistence ** np.abs(lags[:, None] - lags)
        covariance = remaining + (design * sds**2) @ design.T
        for _ in range(12):
            values, information = self.series.linearised(self.z)
            root = np.sqrt(information / dispersion)
            pull = root * np.linalg.solve(
                np.eye(len(root)) + root * covariance * root[:, None], root * values
            )
            step = (covariance @ pull - self.z).clip(-0.4, 0.4)
            self.z, self.factor = self.z + step, remaining @ pull
            if np.abs(step).max() < 1e-3:
                break

    def filtered(self, points: Floats) -> Trials:
        inertia, persistence, spread, dispersion, _ = self.parameters(points)
        (values, information), count = self.series.linearised(self.z), len(points)
        known = 1 + len(self.signed)
        columns = np.empty((len(values), count, known + self.fixed.shape[1]))
        columns[..., 0], columns[..., known:] = values[:, None], self.fixed[:, None]
        columns[..., 1:known] = smoothed_drivers(self.drivers, inertia)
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
        gram = columns.transpose(1, 2, 0) @ columns.transpose(1, 0, 2)
        gram[:, known:, known:] += np.diag(self.fixed_sds**-2)
        own, cross = gram[:, known:, known:], gram[:, known:, :known]
        form = gram[:, :known, :known] - cross.transpose(0, 2, 1) @ np.linalg.solve(own, cross)
        parameters = np.column_stack([inertia, persistence, spread, dispersion])
        return Trials(parameters, gram, state, variance, form, evidence - np.linalg.slogdet(own)[1] / 2)
