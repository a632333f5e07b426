"""The Laplace likelihood (algorithm 3.2 of He, Khedher and Spreij) and its gradient.

    log L = f(mode) - log det(-f''(mode)) / 2 + constant,    f(x) = log p(counts | x) + log p(x).

With S the inverse of -f'', the derivative of log L by a parameter is the derivative g of f by it, taken as

    g(mode) + drift . g'(mode) + trace(S g''(mode)) / 2,    drift = S trace(S f''') / 2,

where mode + drift is the posterior mean to second order. Central differences along the drift and the
principal axes of each period's S give these terms. One gradient therefore costs a few passes over the
counts, however many parameters there are.
"""

from functools import partial

import numpy as np

from ..numerics.arrays import Floats
from ..numerics.statespace import Autoregression, Laplace, kalman_smoother, laplace_mode
from .kernels import Signals
from .parameters import Coefficients, Parameters
from .signals import expand

_STEP = 0.004  # in posterior standard deviations


class LaplaceLikelihood:
    """Each search for the mode starts from the last one found, so an instance serves one thread."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        self._mode = np.zeros((1, len(parameters.macro), parameters.factors))

    def at(self, vector: Floats) -> Laplace:
        signals = self.parameters.signals(self.parameters.coefficients(vector))
        return self.solve(signals, self.parameters.dynamics(vector))

    def solve(self, signals: Signals, dynamics: Autoregression) -> Laplace:
        with np.errstate(all="ignore"):
            found = laplace_mode(dynamics, partial(expand, signals), self._mode)
            if not found.converged[0]:
                found = laplace_mode(dynamics, partial(expand, signals), np.zeros_like(self._mode))
        if found.converged[0]:
            self._mode = found.mode
        return found._replace(loglik=found.loglik + self.parameters.constant)

    def posterior(self, vector: Floats) -> tuple[Floats, Floats]:
        """The factors' mean (periods, factors) and covariance given all the counts."""
        signals = self.parameters.signals(self.parameters.coefficients(vector))
        dynamics = self.parameters.dynamics(vector)
        found = self.solve(signals, dynamics)
        return found.mode[0] + _probe(signals, dynamics, found)[0], found.covariance[0]

    def __call__(self, vector: Floats) -> tuple[float, Floats]:
        """The log-likelihood and its gradient; -inf where the probabilities underflow."""
        try:
            with np.errstate(all="ignore"):
                value, gradient = self._evaluate(vector)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros_like(vector)
        return (value, gradient) if np.isfinite(gradient).all() else (-np.inf, np.zeros_like(vector))

    def _evaluate(self, vector: Floats) -> tuple[float, Floats]:
        parameters = self.parameters
        coefficients, dynamics = parameters.coefficients(vector), parameters.dynamics(vector)
        signals = parameters.signals(coefficients)
        found = self.solve(signals, dynamics)
        if not found.converged[0]:
            return -np.inf, np.zeros_like(vector)
        drift, paths, scores = _probe(signals, dynamics, found)
        grouped = scores @ parameters.members
        by_slopes = [np.tensordot(grouped, paths, ((0, 1), (0, 1))), grouped.sum(axis=0).T @ parameters.macro]
        by_signals = Coefficients(scores.sum(axis=0).sum(axis=0), np.hstack(by_slopes))
        gradient = parameters.chain(vector, coefficients, by_signals)
        if bounded := parameters.correlation.stop:
            nudges = 1e-5 * np.eye(bounded)
            laws = [parameters.dynamics(vector[:bounded] + nudge) for nudge in (*nudges, *-nudges)]
            up, down = _expected_log_prior(laws, found, drift).reshape(2, bounded)
            gradient[:bounded] = (up - down) / 2e-5
        return float(found.loglik[0]), gradient


def _probe(signals: Signals, dynamics: Autoregression, found: Laplace) -> tuple[Floats, Floats, Floats]:
    """The drift, and paths about the mode with the signals' scores there, weighted to be summed."""
    mode, factors = found.mode, dynamics.factors
    axes = _STEP * np.linalg.cholesky(found.covariance[0]).transpose(2, 0, 1)
    paths = mode + np.concatenate([axes, -axes, np.zeros((3, *mode.shape[1:]))])
    scores = np.zeros((len(paths), *signals.offsets.shape))
    gradients = expand(signals, paths[:-2], scores[:-2]).gradient
    skew = (gradients[:-1] - gradients[-1]).sum(axis=0, keepdims=True) / (2 * _STEP**2)
    drift = kalman_smoother(dynamics, skew, found.expansion.information).mean[0]
    paths[-2:] += [_STEP * drift, -_STEP * drift]
    expand(signals, paths[-2:], scores[-2:])
    weights = np.array([*[0.5 / _STEP**2] * (2 * factors), 1 - factors / _STEP**2, 0.5 / _STEP, -0.5 / _STEP])
    return drift, paths, scores * weights[:, None, None]


def _expected_log_prior(laws: list[Autoregression], found: Laplace, drift: Floats) -> Floats:
    """log p(x) under each law, with the posterior's second moments in place of the products of x."""
    mode, mean = found.mode[0], found.mode[0] + drift
    squares = found.covariance[0] + mode[:, :, None] * mean[:, None] + drift[:, :, None] * mode[:, None]
    lagged = found.lag_covariance[0].sum(axis=0) + mode[:-1].T @ mean[1:] + drift[:-1].T @ mode[1:]
    transition = np.array([law.transition for law in laws])
    covariances = np.array([[law.initial, law.innovation] for law in laws])
    crossed = transition @ lagged
    shocks = (
        squares[1:].sum(axis=0) - crossed - crossed.mT + transition @ squares[:-1].sum(axis=0) @ transition.mT
    )
    precisions = np.linalg.inv(covariances)
    spread = (precisions[:, 0] * squares[0] + precisions[:, 1] * shocks).sum(axis=(1, 2))
    values: Floats = -(spread + np.linalg.slogdet(covariances)[1] @ [1, len(mode) - 1]) / 2
    return values
