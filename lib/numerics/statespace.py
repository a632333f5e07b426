"""The Kalman smoother and the Laplace approximation for autoregressive latent factors.

    x_1 ~ N(m, P),    x_t = A x_{t-1} + e_t,    e_t ~ N(0, Q),    y_t ~ p(y_t | x_t), log-concave in x_t.

Observations enter through the gradient and the information (minus the Hessian) of log p(y_t | x_t) in
the factors' own dimension. The information is never inverted, so it may be singular or zero. The mode
is found by damped Newton steps, each one a pass of the smoother (Durbin and Koopman, "Time Series
Analysis by State Space Methods", as used by He, Khedher and Spreij, "Calibration of the rating
transition model for high and low default portfolios", section 3.1).

Every array has a leading axis of independent paths.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import ArrayLike

from .arrays import Bools, Floats

_NEWTON_STEPS = 200
_HALVINGS = 40


@dataclass(frozen=True)
class Autoregression:
    """The law of the factors. Both covariances must be positive definite."""

    transition: Floats  # A
    innovation: Floats  # Q
    initial: Floats  # P, the covariance in the first period

    @classmethod
    def stationary(cls, autocorrelation: ArrayLike, correlation: Floats | None = None) -> "Autoregression":
        """Factors of unit variance, started from their stationary law. `correlation` is the innovations'."""
        persistence = np.atleast_1d(np.asarray(autocorrelation, dtype=np.float64))
        spread = np.sqrt(1 - persistence**2)
        innovation = np.outer(spread, spread) * (np.eye(len(spread)) if correlation is None else correlation)
        return cls(np.diag(persistence), innovation, innovation / (1 - np.outer(persistence, persistence)))

    @property
    def factors(self) -> int:
        return len(self.transition)

    @cached_property
    def precisions(self) -> Floats:
        """The inverses of P and Q."""
        return np.linalg.inv(np.stack([self.initial, self.innovation])).astype(np.float64, copy=False)

    def log_determinant(self, periods: int) -> float:
        """Of the covariance of a whole path."""
        first, later = np.linalg.slogdet(np.stack([self.initial, self.innovation]))[1]
        return float(first + (periods - 1) * later)

    def precision_times(self, paths: Floats) -> Floats:
        """The inverse covariance of a whole path times each of `paths` (paths, periods, factors)."""
        product = np.empty_like(paths)
        product[:, 0] = paths[:, 0] @ self.precisions[0]
        product[:, 1:] = (paths[:, 1:] - paths[:, :-1] @ self.transition.T) @ self.precisions[1]
        product[:, :-1] -= product[:, 1:] @ self.transition
        return product

    def simulate(self, normals: Floats) -> Floats:
        """Standard normal draws (..., periods, factors) -> paths of the same shape, with m = 0."""
        paths = normals @ np.linalg.cholesky(self.innovation).T
        paths[..., 0, :] = normals[..., 0, :] @ np.linalg.cholesky(self.initial).T
        for period in range(1, paths.shape[-2]):
            paths[..., period, :] += paths[..., period - 1, :] @ self.transition.T
        return paths


class Smoothed(NamedTuple):
    """A Gaussian posterior. In the last period it is also the filtered law."""

    mean: Floats  # (paths, periods, factors)
    covariance: Floats  # (paths, periods, factors, factors)
    lag_covariance: Floats  # (paths, periods - 1, factors, factors): Cov(x_t, x_{t+1})
    log_determinant: Floats  # (paths,), of the precision of a whole path


class Expansion(NamedTuple):
    """log p(y | x) to second order about given paths."""

    value: Floats  # (paths,)
    gradient: Floats  # (paths, periods, factors)
    information: Floats  # (paths, periods, factors, factors)


class Laplace(NamedTuple):
    """The Gaussian approximation of the posterior at its mode, and the likelihood that goes with it."""

    mode: Floats  # (paths, periods, factors)
    covariance: Floats
    lag_covariance: Floats
    loglik: Floats  # (paths,)
    expansion: Expansion
    converged: Bools  # (paths,)


def kalman_smoother(dynamics: Autoregression, shift: Floats, information: Floats) -> Smoothed:
    """The posterior, with m = 0, when period t's likelihood is exp(shift_t' x - x' information_t x / 2).

    For y = K x + noise of covariance H, the shift is K' H^-1 y and the information K' H^-1 K.
    """
    first, later = dynamics.precisions
    link = later @ dynamics.transition
    prior = np.stack([first, later, link, dynamics.transition.T @ link])
    paths, periods, factors = shift.shape
    found = Smoothed(
        np.array(shift, dtype=np.float64, order="C"),
        np.array(information, dtype=np.float64, order="C"),
        np.zeros((paths, periods - 1, factors, factors)),
        np.zeros(paths),
    )
    # The number of factors travels as a tuple's length, which the compiler knows, so it unrolls the loops.
    _smooth(prior, *found, (0,) * factors)
    return found


def laplace_mode(
    dynamics: Autoregression,
    expand: Callable[[Floats], Expansion],
    start: Floats,
    initial_mean: Floats | None = None,
    tolerance: float = 1e-13,
) -> Laplace:
    """Climb from `start` (paths, periods, factors) until the squared Newton step, measured in posterior
    standard deviations, is below `tolerance`. `initial_mean` is m, for all paths or for each."""
    centre = np.zeros_like(start)
    if initial_mean is not None:
        centre[:, 0] = initial_mean
        for period in range(1, start.shape[1]):
            centre[:, period] = centre[:, period - 1] @ dynamics.transition.T

    def evaluate(paths: Floats) -> tuple[Expansion, Floats, Floats]:
        expansion, pull = expand(paths), dynamics.precision_times(paths - centre)
        return expansion, expansion.value - _inner(paths - centre, pull) / 2, expansion.gradient - pull

    mode = start
    expansion, height, slope = evaluate(mode)
    for remaining in range(_NEWTON_STEPS, -1, -1):
        step = kalman_smoother(dynamics, slope, expansion.information)
        decrement = _inner(step.mean, slope)
        if not remaining or not (decrement > tolerance).any():
            break
        length, floor = np.ones((len(mode), 1, 1)), height - 1e-11 * (1 + np.abs(height))
        for _ in range(_HALVINGS):
            trial = mode + length * step.mean
            expansion, height, slope = evaluate(trial)
            worse = ~(height >= floor) & np.isfinite(decrement)
            if not worse.any():
                break
            length[worse] /= 2
        mode = trial
    loglik = height - (step.log_determinant + dynamics.log_determinant(start.shape[1])) / 2
    converged = (decrement <= tolerance) & np.isfinite(loglik)
    return Laplace(mode, step.covariance, step.lag_covariance, loglik, expansion, converged)


def _inner(left: Floats, right: Floats) -> Floats:
    products: Floats = np.einsum("ptf,ptf->p", left, right)
    return products


@njit(nogil=True, cache=True, error_model="numpy")
def _smooth(
    prior: Floats,
    means: Floats,
    covariances: Floats,
    lags: Floats,
    log_determinants: Floats,
    size: tuple[int, ...],
) -> None:
    """An information filter forwards, then the smoother backwards, overwriting shift and information."""
    n, periods = len(size), means.shape[1]
    first, later, link, carried = prior[0], prior[1], prior[2], prior[3]
    gain, solved = np.zeros((periods, n, n)), np.zeros(n)
    for path in range(len(means)):
        mean, cov, lag = means[path], covariances[path], lags[path]
        for t in range(periods):
            # The precision and shift of x_t given y_1..y_t and, before the last period, x_{t+1} = 0.
            for i in range(n):
                for j in range(n):
                    cov[t, i, j] += (later[i, j] if t else first[i, j]) + (t < periods - 1) * carried[i, j]
                    if t:
                        mean[t, i] += link[i, j] * mean[t - 1, j]
                        for k in range(n):
                            cov[t, i, j] -= link[i, k] * gain[t - 1, k, j]
            determinant = 1.0
            for k in range(n):  # Gauss-Jordan inversion in place, which needs no pivoting here
                determinant *= cov[t, k, k]
                scale, cov[t, k, k] = 1 / cov[t, k, k], 1.0
                for j in range(n):
                    cov[t, k, j] *= scale
                for i in range(n):
                    if i != k:
                        share, cov[t, i, k] = cov[t, i, k], 0.0
                        for j in range(n):
                            cov[t, i, j] -= share * cov[t, k, j]
            log_determinants[path] += np.log(determinant)
            for i in range(n):
                solved[i] = 0.0
                for j in range(n):
                    solved[i] += cov[t, i, j] * mean[t, j]
                    gain[t, i, j] = 0.0
                    for k in range(n):
                        gain[t, i, j] += cov[t, i, k] * link[j, k]
            for i in range(n):
                mean[t, i] = solved[i]
        for t in range(periods - 2, -1, -1):
            for i in range(n):
                for j in range(n):
                    mean[t, i] += gain[t, i, j] * mean[t + 1, j]
                    for k in range(n):
                        lag[t, i, j] += gain[t, i, k] * cov[t + 1, k, j]
                for j in range(n):
                    for k in range(n):
                        cov[t, i, j] += lag[t, i, k] * gain[t, j, k]
