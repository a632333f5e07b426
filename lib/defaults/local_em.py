"""Saidane's local EM with Fisher scoring, for independent factors.

Each cycle linearises the Poisson model about the current factors, into working responses

    z = log rate + (defaults - mean) / mean    with variance 1 / mean,

finds the factors' law in that Gaussian factor model, and takes one scoring step for each segment's
intercept and loadings (Saidane, "A generalised latent Poisson factor modelling approach for default
correlations in credit portfolios", 2023).
"""

import numpy as np

from ..numerics.arrays import Floats
from .likelihood import Panel, Parameters

_OWN_SHARE = 0.5  # of a count in its first working response; the rest is its segment's mean
_TOLERANCE = 1e-5  # on the squared change of a factor's path, as in the paper


def local_em(panel: Panel, factors: int, cycles: int = 20_000) -> tuple[Parameters, bool]:
    """The estimates, and whether the factors settled within `cycles`."""
    parameters, responses, weights = _start(panel, factors)
    intercepts, loadings, coefficients = parameters.intercepts, parameters.loadings, parameters.coefficients
    path = np.full((len(responses), factors), np.inf)
    for _ in range(cycles):
        previous = path
        adjusted = responses - (panel.covariates @ coefficients)[:, None]
        covariance = np.linalg.inv(np.eye(factors) + loadings.T @ (weights[..., None] * loadings))
        path = (covariance @ ((weights * (adjusted - intercepts)) @ loadings)[..., None])[..., 0]

        regressors = np.column_stack([np.ones(len(path)), path])
        moments = regressors[:, :, None] * regressors[:, None, :]
        moments[:, 1:, 1:] += covariance
        information = np.tensordot(weights.T, moments, axes=1)
        rows = np.linalg.solve(information, ((weights * adjusted).T @ regressors)[..., None])[..., 0]
        intercepts, loadings = rows[:, 0], rows[:, 1:]
        if len(coefficients):
            left = (weights * (responses - regressors @ rows.T)).sum(axis=1) @ panel.covariates
            coefficients = np.linalg.solve(panel.covariates.T * weights.sum(axis=1) @ panel.covariates, left)

        parameters = Parameters(intercepts, loadings, coefficients, np.zeros(factors))
        if ((path - previous) ** 2).sum(axis=0).max() < _TOLERANCE:
            return parameters, True
        log_rates = parameters.log_rates(panel.covariates, path)
        weights = panel.means(log_rates)
        responses = log_rates + (panel.defaults - weights) / np.maximum(weights, 1e-300)
    return parameters, False


def _start(panel: Panel, factors: int) -> tuple[Parameters, Floats, Floats]:
    """Loadings from the principal components of the first working responses."""
    rates = panel.defaults.sum(axis=0) / panel.exposure.sum(axis=0)
    weights = _OWN_SHARE * panel.defaults + (1 - _OWN_SHARE) * rates * panel.exposure
    observed = panel.exposure > 0
    responses = np.log(np.divide(weights, panel.exposure, out=rates + 0 * weights, where=observed))
    centred = (responses - responses.mean(axis=0)) / _OWN_SHARE
    # Sparse segments are mostly noise, and must not set the directions.
    trust = np.sqrt(np.minimum(weights.mean(axis=0), 1.0))
    variances, axes = np.linalg.eigh((centred * trust).T @ (centred * trust) / len(centred))
    loadings = axes[:, ::-1][:, :factors] * np.sqrt(np.maximum(variances[::-1][:factors], 0.01))
    none = np.zeros(panel.covariates.shape[1])
    return Parameters(np.log(rates), loadings, none, np.zeros(factors)), responses, weights
