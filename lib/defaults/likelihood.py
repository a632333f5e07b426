"""The marginal likelihood of the latent Poisson factor model, and its gradient.

    defaults[t, i] ~ Poisson(exposure[t, i] * exp(intercept[i] + loadings[i] . f[t] + coefficients . x[t]))
    f[t, j] = autocorrelation[j] * f[t - 1, j] + noise,    each f[t, j] standard normal

The factors are integrated out about their posterior mode: by adaptive Gauss-Hermite quadrature for one or
two independent factors, on a grid for one autoregressive factor, and by Laplace's method otherwise. The
first two take the gradient from Fisher's identity (the posterior mean of the complete-data gradient); the
third differentiates the approximation itself.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import gammaln, xlogy

from ..errors import FitError
from ..numerics.arrays import Floats
from ..numerics.statespace import Autoregression, Expansion, Laplace, kalman_smoother, laplace_mode
from .grid_filter import smooth_on_grid

_LARGEST_LOG = 100.0  # keeps a wild trial step of the optimiser finite
_GRID_REACH, _MOST_GRID_NODES = 8.0, 401


@dataclass(frozen=True)
class Panel:
    """A history as the likelihood sees it. A missing count has no exposure."""

    defaults: Floats  # (periods, segments)
    exposure: Floats  # (periods, segments)
    covariates: Floats  # (periods, series), standardised

    @cached_property
    def constant(self) -> float:
        """The terms of the log-likelihood that no parameter touches."""
        return float((xlogy(self.defaults, self.exposure) - gammaln(self.defaults + 1)).sum())

    def means(self, log_rates: Floats) -> Floats:
        expected: Floats = self.exposure * np.exp(np.minimum(log_rates, _LARGEST_LOG))
        return expected


@dataclass(frozen=True)
class Parameters:
    """Saidane's gamma and Lambda are `intercepts` and `loadings`."""

    intercepts: Floats  # (segments,)
    loadings: Floats  # (segments, factors)
    coefficients: Floats  # (series,)
    autocorrelation: Floats  # (factors,)

    def log_rates(self, covariates: Floats, factors: Floats) -> Floats:
        return self.intercepts + (covariates @ self.coefficients)[:, None] + factors @ self.loadings.T


@dataclass(frozen=True)
class Posterior:
    """The factors given the whole history. In the last period that is also their filtered law."""

    loglik: float
    gradient: Parameters
    mean: Floats  # (periods, factors)
    covariance: Floats  # (periods, factors, factors)
    last: tuple[Floats, Floats] | None = None  # nodes and weights of the last period, from the grid


def integration_method(factors: int, dynamic: bool) -> str:
    if dynamic:
        return "grid" if factors == 1 else "laplace"
    return "quadrature" if factors <= 2 else "laplace"


def integrate(panel: Panel, parameters: Parameters, dynamic: bool, start: Floats | None = None) -> Posterior:
    """`start` is a guess of the factors, such as the posterior mean under nearby parameters."""
    peak = _find_mode(panel, parameters, start)
    method = integration_method(parameters.loadings.shape[1], dynamic)
    rules = {"quadrature": _by_quadrature, "grid": _on_grid, "laplace": _by_laplace}
    return rules[method](panel, parameters, peak)


def _find_mode(panel: Panel, parameters: Parameters, start: Floats | None) -> Laplace:
    loadings = parameters.loadings
    zero = np.zeros((len(panel.defaults), loadings.shape[1]))
    base = parameters.log_rates(panel.covariates, zero)
    products = (loadings[:, :, None] * loadings[:, None, :]).reshape(len(loadings), -1)

    def expand(paths: Floats) -> Expansion:
        log_rates = base + paths @ loadings.T
        means = panel.means(log_rates)
        value = np.array([panel.constant + (panel.defaults * log_rates - means).sum()])
        information = (means @ products).reshape(*paths.shape, -1)
        return Expansion(value, (panel.defaults - means) @ loadings, information)

    dynamics = Autoregression.stationary(parameters.autocorrelation)
    for guess in (zero,) if start is None else (start, zero):
        with np.errstate(all="ignore"):
            peak = laplace_mode(dynamics, expand, guess[None], tolerance=1e-11)
        if peak.converged[0]:
            return peak
    raise FitError("The most likely path of the factors could not be found.")


@cache
def hermite_rule(factors: int) -> tuple[Floats, Floats]:
    """Nodes (nodes, factors) and weights for one or two independent standard normals."""
    axis, mass = hermegauss(40 if factors == 1 else 16)
    nodes = np.stack(np.meshgrid(*[axis] * factors), axis=-1).reshape(-1, factors)
    weights = np.stack(np.meshgrid(*[mass / mass.sum()] * factors), axis=-1).reshape(-1, factors).prod(axis=1)
    kept = weights > (1e-18 if factors == 1 else 1e-12)
    return nodes[kept], weights[kept]


def _about_mode(
    panel: Panel, parameters: Parameters, peak: Laplace, offsets: Floats
) -> tuple[Floats, Floats]:
    """At `offsets` (periods, nodes, factors) from the mode: the expected defaults, and how far the
    log-likelihood lies below its tangent. The tangent cancels against that of the factors' own density."""
    means = panel.means(parameters.log_rates(panel.covariates, peak.mode[0]))[:, None, :]
    change = offsets @ parameters.loadings.T
    growth = np.exp(np.minimum(change, _LARGEST_LOG))
    return means * growth, ((growth - 1 - change) @ means.transpose(0, 2, 1))[..., 0]


def _from_nodes(panel: Panel, nodes: Floats, weights: Floats, means: Floats) -> tuple[Floats, ...]:
    """The factors' mean and covariance, then the gradient for the log rates and for the loadings."""
    weighted = weights[..., None] * nodes
    mean = weighted.sum(axis=1)
    covariance = weighted.transpose(0, 2, 1) @ (nodes - mean[:, None])
    residuals = panel.defaults - (weights[:, None, :] @ means)[:, 0]
    slopes = panel.defaults.T @ mean - np.tensordot(means, weighted, axes=([0, 1], [0, 1]))
    return mean, covariance, residuals, slopes


def _gradient(panel: Panel, residuals: Floats, loadings: Floats, autocorrelation: Floats) -> Parameters:
    return Parameters(
        residuals.sum(axis=0), loadings, residuals.sum(axis=1) @ panel.covariates, autocorrelation
    )


def _by_quadrature(panel: Panel, parameters: Parameters, peak: Laplace) -> Posterior:
    factors = parameters.loadings.shape[1]
    standard, mass = hermite_rule(factors)
    offsets = standard @ np.linalg.cholesky(peak.covariance[0]).transpose(0, 2, 1)
    means, drop = _about_mode(panel, parameters, peak, offsets)
    weights = mass * np.exp(((standard**2).sum(axis=1) - (offsets**2).sum(axis=2)) / 2 - drop)
    ratios = weights.sum(axis=1, keepdims=True)  # of each period's likelihood to its Laplace approximation
    nodes = peak.mode[0][:, None] + offsets
    mean, covariance, residuals, slopes = _from_nodes(panel, nodes, weights / ratios, means)
    gradient = _gradient(panel, residuals, slopes, np.zeros(factors))
    return Posterior(float(peak.loglik[0] + np.log(ratios).sum()), gradient, mean, covariance)


def _on_grid(panel: Panel, parameters: Parameters, peak: Laplace) -> Posterior:
    """Each period has its own grid: as wide as its posterior, and as fine as its law given its neighbours."""
    mode, persistence = peak.mode[0], float(parameters.autocorrelation[0])
    innovation = 1 - persistence**2
    reach = _GRID_REACH * np.sqrt(peak.covariance[0, :, 0, 0])
    precision = peak.expansion.information[0, :, 0, 0] + (1 + persistence**2) / innovation
    sharpest = np.sqrt(precision + 2 * np.abs(parameters.loadings).max() ** 2)
    count = min(2 * int(np.ceil((reach * sharpest).max())) + 1, _MOST_GRID_NODES)
    offsets = reach[:, None] * np.linspace(-1, 1, count)
    means, drop = _about_mode(panel, parameters, peak, offsets[..., None])
    log_sum, weights, crossed = smooth_on_grid(offsets, np.exp(-drop), persistence)

    dynamics = Autoregression.stationary(persistence)
    height = peak.expansion.value[0] - (peak.mode * dynamics.precision_times(peak.mode)).sum() / 2
    cells = np.log(2 * reach / (count - 1) / np.sqrt(2 * np.pi)).sum()
    loglik = height + log_sum + cells - (len(mode) - 1) * np.log(innovation) / 2
    nodes = (mode + offsets)[..., None]
    mean, covariance, residuals, slopes = _from_nodes(panel, nodes, weights, means)
    shift = mean - mode
    products = crossed[:, None] - shift[1:] * shift[:-1] + mean[1:] * mean[:-1]
    slope = _autocorrelation_gradient(parameters.autocorrelation, mean**2 + covariance[:, 0], products)
    last = nodes[-1, :, 0], weights[-1]
    return Posterior(float(loglik), _gradient(panel, residuals, slopes, slope), mean, covariance, last)


def _by_laplace(panel: Panel, parameters: Parameters, peak: Laplace) -> Posterior:
    mode, covariance, loadings = peak.mode[0], peak.covariance[0], parameters.loadings
    means = panel.means(parameters.log_rates(panel.covariates, mode))
    spread = loadings @ covariance  # (periods, segments, factors)
    curvature = means * (spread * loadings).sum(axis=2) / 2
    # The determinant moves with the mode. The same solve gives the posterior mean to second order.
    dynamics = Autoregression.stationary(parameters.autocorrelation)
    shift = kalman_smoother(dynamics, (-curvature @ loadings)[None], peak.expansion.information).mean[0]
    residuals = panel.defaults - means - curvature - means * (shift @ loadings.T)
    slopes = residuals.T @ mode + (panel.defaults - means).T @ shift - (means[..., None] * spread).sum(axis=0)
    squares = mode**2 + 2 * mode * shift + np.diagonal(covariance, axis1=1, axis2=2)
    products = mode[1:] * (mode + shift)[:-1] + shift[1:] * mode[:-1]
    products += np.diagonal(peak.lag_covariance[0], axis1=1, axis2=2)
    slope = _autocorrelation_gradient(parameters.autocorrelation, squares, products)
    return Posterior(
        float(peak.loglik[0]), _gradient(panel, residuals, slopes, slope), mode + shift, covariance
    )


def _autocorrelation_gradient(persistence: Floats, squares: Floats, products: Floats) -> Floats:
    """From the posterior means of f[t]^2 and of f[t] f[t - 1]."""
    later, earlier, crossed = squares[1:].sum(axis=0), squares[:-1].sum(axis=0), products.sum(axis=0)
    innovation = 1 - persistence**2
    noise = later - 2 * persistence * crossed + persistence**2 * earlier
    slope: Floats = persistence * (len(products) - earlier - noise / innovation) + crossed
    return slope / innovation
