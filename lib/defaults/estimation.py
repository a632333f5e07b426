"""Marginal maximum likelihood, and the convention that makes its estimate unique."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from ..errors import FitError
from ..numerics.arrays import Bools, Floats
from .likelihood import Panel, Parameters, Posterior, integrate
from .local_em import local_em

LARGEST_AUTOCORRELATION = 0.995
LARGEST_LOADING = 3.0  # a rate that moves twenty-fold per standard deviation; a penalty starts here
_PENALTY = 50.0
_STARTS = (0.8, -0.2)  # autocorrelations: a short history can have a peak near each


class Objective:
    """The log-likelihood as a function of one unbounded vector: intercepts, loadings, coefficients and,
    for autoregressive factors, the inverse tanh of the autocorrelations."""

    def __init__(self, panel: Panel, factors: int, dynamic: bool) -> None:
        self.panel, self.factors, self.dynamic = panel, factors, dynamic
        segments, series = panel.defaults.shape[1], panel.covariates.shape[1]
        self._cuts = np.cumsum([segments, segments * factors, series])
        self._path: Floats | None = None  # where the search for the factors' mode starts

    def flat(self, parameters: Parameters, tail: Floats) -> Floats:
        head = [parameters.intercepts, parameters.loadings.ravel(), parameters.coefficients]
        return np.concatenate([*head, tail] if self.dynamic else head)

    def pack(self, parameters: Parameters) -> Floats:
        bounded = (parameters.autocorrelation / LARGEST_AUTOCORRELATION).clip(-1 + 1e-15, 1 - 1e-15)
        return self.flat(parameters, np.arctanh(bounded))

    def split(self, vector: Floats) -> Parameters:
        intercepts, loadings, coefficients, tail = np.split(vector, self._cuts)
        tail = tail if self.dynamic else np.zeros(self.factors)
        return Parameters(intercepts, loadings.reshape(-1, self.factors), coefficients, tail)

    def unpack(self, vector: Floats) -> Parameters:
        parts = self.split(vector)
        return replace(parts, autocorrelation=LARGEST_AUTOCORRELATION * np.tanh(parts.autocorrelation))

    def posterior(self, parameters: Parameters) -> Posterior:
        found = integrate(self.panel, parameters, self.dynamic, self._path)
        self._path = found.mean
        return found

    def __call__(self, vector: Floats) -> tuple[float, Floats]:
        parameters = self.unpack(vector)
        found = self.posterior(parameters)
        sizes = np.linalg.norm(parameters.loadings, axis=1, keepdims=True)
        excess = np.maximum(sizes - LARGEST_LOADING, 0.0)
        pull = _PENALTY * excess * parameters.loadings / np.maximum(sizes, LARGEST_LOADING)
        gradient = replace(found.gradient, loadings=found.gradient.loadings - pull)
        slope = self.flat(gradient, gradient.autocorrelation * stretch(parameters))
        return found.loglik - _PENALTY * float((excess**2).sum()) / 2, slope

    def whitener(self, vector: Floats) -> Floats:
        """Directions of about one standard error each, from the information of the linearised model.

        With large counts the raw parameters are so ill-conditioned that a quasi-Newton search stalls.
        """
        parameters, panel = self.unpack(vector), self.panel
        path, loadings = self.posterior(parameters).mean, parameters.loadings
        means = panel.means(parameters.log_rates(panel.covariates, path))
        weighted = means[..., None] * loadings
        absorbed = weighted @ np.linalg.solve(np.eye(self.factors) + loadings.T @ weighted, weighted.mT)
        precision = means[..., None] * np.eye(len(loadings)) - absorbed
        regressors = np.column_stack([np.ones(len(path)), path, panel.covariates])
        blocks = np.tensordot(precision, regressors[:, :, None] * regressors[:, None, :], axes=(0, 0))
        # Each segment's intercept, loadings and (shared) coefficients, as positions in the vector.
        places = self.split(np.arange(len(vector), dtype=float))
        shared = np.tile(places.coefficients, (len(loadings), 1))
        at = np.column_stack([places.intercepts, places.loadings, shared]).astype(int)
        information = np.eye(len(vector))
        np.add.at(information, (at[:, None, :, None], at[None, :, None, :]), blocks)
        if self.dynamic:
            tail = places.autocorrelation.astype(int)
            information[tail, tail] += len(path) * stretch(parameters) / 4
        values, axes = np.linalg.eigh(information)
        root: Floats = axes / np.sqrt(np.maximum(values, 1.0))
        return root


def stretch(parameters: Parameters) -> Floats:
    """The derivative of the autocorrelation by its unbounded form."""
    return LARGEST_AUTOCORRELATION - parameters.autocorrelation**2 / LARGEST_AUTOCORRELATION


def loadings_at_bound(parameters: Parameters) -> Bools:
    """By segment."""
    return np.asarray(np.linalg.norm(parameters.loadings, axis=1) > LARGEST_LOADING - 0.01)


def autocorrelation_at_bound(parameters: Parameters) -> Bools:
    """By factor."""
    return np.abs(parameters.autocorrelation) > LARGEST_AUTOCORRELATION - 0.003


def maximum_likelihood(objective: Objective) -> Parameters:
    """The highest peak that is found from a few cycles of the local EM."""
    start, _ = local_em(objective.panel, objective.factors, cycles=5)
    peaks, failure = [], None
    for persistence in _STARTS if objective.dynamic else (0.0,):
        # Equal autocorrelations would leave the rotation undecided.
        spread = persistence - np.linspace(
            0, 0.2 if objective.dynamic else 0, objective.factors, endpoint=False
        )
        try:
            peaks.append(_climb(objective, objective.pack(replace(start, autocorrelation=spread))))
        except FitError as error:
            failure = error
    if not peaks:
        raise FitError(f"{failure} Try fewer factors, fewer segments or a longer history.")
    return objective.unpack(max(peaks, key=lambda peak: peak[0])[1])


def _climb(objective: Objective, vector: Floats) -> tuple[float, Floats]:
    """Rounds of L-BFGS in whitened coordinates; the height and place of the peak.

    `numerics.maximise` does the same for any model, but pays a gradient per parameter for each Hessian.
    Here the whitener has a formula. That finds the same peaks two to three times as fast in a rolling
    window, and twenty times as fast with a hundred segments.
    """

    def descent(step: Floats, origin: Floats, root: Floats) -> tuple[float, Floats]:
        try:
            height, slope = objective(origin + root @ step)
        except (FitError, np.linalg.LinAlgError):
            return 1e15, step  # a trial step too wild to evaluate: the line search backs off
        return -height, -slope @ root

    options = {"maxiter": 60, "maxcor": 25, "gtol": 2e-4, "ftol": 1e-13, "maxls": 10}
    for _ in range(12):
        root = objective.whitener(vector)
        found = minimize(
            descent, np.zeros_like(vector), (vector, root), "L-BFGS-B", jac=True, options=options
        )
        vector = vector + root @ found.x
        # Quadrature error can stop the line search a little short, which a slope this small makes harmless.
        if np.abs(found.jac).max() < (2e-3 if found.status == 1 else 2e-2) and found.fun < 1e15:
            return -float(found.fun), vector
    raise FitError("The search for the maximum of the likelihood did not converge.")


def identified(objective: Objective, parameters: Parameters) -> Parameters:
    """Factors in order of size, each signed so that it raises the total of defaults. Independent factors,
    which any rotation leaves alike, are also turned so that their loadings are orthogonal."""
    loadings, totals = parameters.loadings, objective.panel.defaults.sum(axis=0)
    if not objective.dynamic:
        loadings = loadings @ np.linalg.eigh(loadings.T @ loadings)[1]
    order = np.argsort(-(loadings**2).sum(axis=0), kind="stable")
    loadings = (loadings * np.where(totals @ loadings < 0, -1, 1))[:, order]
    return replace(parameters, loadings=loadings, autocorrelation=parameters.autocorrelation[order])
