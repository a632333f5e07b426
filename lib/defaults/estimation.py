"""Marginal maximum likelihood, its standard errors, and draws from the parameters' posterior."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import minimize

from ..errors import FitError
from ..numerics.arrays import Floats
from .likelihood import Panel, Parameters, Posterior, integrate
from .local_em import local_em

LARGEST_AUTOCORRELATION = 0.995
LARGEST_LOADING = 3.0  # a rate that moves twenty-fold per standard deviation; a penalty starts here
_PENALTY = 50.0
_STARTS = (0.8, -0.2)  # autocorrelations: a short history can have a peak near each
_PRIOR_LOADING = 1.0  # standard deviation, in the posterior only
_DRAWS, _THINNING, _WARM_UP = 200, 4, 100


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
        slope = self.flat(gradient, gradient.autocorrelation * _stretch(parameters))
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
            information[tail, tail] += len(path) * _stretch(parameters) / 4
        values, axes = np.linalg.eigh(information)
        root: Floats = axes / np.sqrt(np.maximum(values, 1.0))
        return root


def _stretch(parameters: Parameters) -> Floats:
    """The derivative of the autocorrelation by its unbounded form."""
    return LARGEST_AUTOCORRELATION - parameters.autocorrelation**2 / LARGEST_AUTOCORRELATION


def maximise(objective: Objective) -> Parameters:
    start, _ = local_em(objective.panel, objective.factors, cycles=5)
    peaks, failure = [], None
    for persistence in _STARTS if objective.dynamic else (0.0,):
        # Equal autocorrelations would leave the rotation undecided.
        spread = persistence - 0.2 * np.arange(objective.factors) / objective.factors * objective.dynamic
        try:
            peaks.append(_climb(objective, objective.pack(replace(start, autocorrelation=spread))))
        except FitError as error:
            failure = error
    if not peaks:
        raise FitError(f"{failure} Try fewer factors, fewer segments or a longer history.")
    return objective.unpack(max(peaks, key=lambda peak: peak[0])[1])


def _climb(objective: Objective, vector: Floats) -> tuple[float, Floats]:
    def descent(step: Floats, origin: Floats, root: Floats) -> tuple[float, Floats]:
        try:
            height, slope = objective(origin + root @ step)
        except (FitError, np.linalg.LinAlgError):
            return 1e15, step  # a trial step too wild to evaluate: the line search backs off
        return -height, -slope @ root

    options = {"maxiter": 60, "maxcor": 25, "gtol": 2e-4, "ftol": 1e-13, "maxls": 10}
    for _ in range(12):
        root = objective.whitener(vector)
        found = minimize(descent, 0 * vector, (vector, root), "L-BFGS-B", jac=True, options=options)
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


def curvature(objective: Objective, parameters: Parameters) -> tuple[Floats, Floats]:
    """A basis of the directions that the identification leaves free, and the observed information in it."""
    vector = objective.pack(parameters)
    basis = objective.whitener(vector)
    if not objective.dynamic and objective.factors > 1:
        constraints = []
        for pair in combinations(range(objective.factors), 2):
            change = objective.split(np.zeros(len(vector)))
            change.loadings[:, pair] = parameters.loadings[:, pair[::-1]]
            constraints.append(objective.pack(change))
        basis = basis @ null_space(np.array(constraints) @ basis)
    step = 0.01
    slopes = [objective(vector - step * way)[1] - objective(vector + step * way)[1] for way in basis.T]
    information = np.array(slopes) @ basis / (2 * step)
    return basis, (information + information.T) / 2


def standard_errors(objective: Objective, parameters: Parameters) -> Parameters:
    """NaN for a parameter that moves along a direction in which the likelihood is flat."""
    basis, information = curvature(objective, parameters)
    values, axes = np.linalg.eigh(information)
    ways, curved = basis @ axes, values > 1e-3
    errors = np.sqrt((ways[:, curved] ** 2 / values[curved]).sum(axis=1))
    errors[(ways[:, ~curved] ** 2).sum(axis=1) > 1e-3 * (ways**2).sum(axis=1)] = np.nan
    parts = objective.split(errors)
    return replace(parts, autocorrelation=parts.autocorrelation * _stretch(parameters))


def posterior_draws(
    objective: Objective, parameters: Parameters, rng: np.random.Generator
) -> list[Parameters]:
    """Metropolis-adjusted Langevin draws (Roberts and Tweedie, 1996), under a standard normal prior on each
    loading, a uniform one on each autocorrelation, and flat ones on the rest."""
    basis, information = curvature(objective, parameters)
    ones = np.ones_like(parameters.loadings) / _PRIOR_LOADING**2
    prior = Parameters(
        0 * parameters.intercepts, ones, 0 * parameters.coefficients, np.ones(objective.factors)
    )
    values, axes = np.linalg.eigh(
        information + basis.T * objective.flat(prior, prior.autocorrelation) @ basis
    )
    root = basis @ axes / np.sqrt(np.maximum(values, 0.1))

    def target(vector: Floats) -> tuple[float, Floats]:
        height, slope = objective(vector)
        parts = objective.split(vector)
        tail = parts.autocorrelation
        height -= float((prior.loadings * parts.loadings**2).sum() / 2 + 2 * np.logaddexp(tail, -tail).sum())
        pull = objective.flat(replace(prior, loadings=prior.loadings * parts.loadings), 2 * np.tanh(tail))
        return height, (slope - pull) @ root

    vector = objective.pack(replace(parameters, autocorrelation=parameters.autocorrelation.clip(-0.97, 0.97)))
    height, slope = target(vector)
    size, moves, kept = len(values) ** (-1 / 6), 0, []
    for index in range(-_WARM_UP, _DRAWS * _THINNING):
        noise, threshold = rng.standard_normal(len(values)), np.log(rng.random())
        trial = vector + root @ (size * noise + size**2 / 2 * slope)
        try:
            new_height, new_slope = target(trial)
            back = noise + size / 2 * (slope + new_slope)
            accepted = bool(new_height - height + (noise @ noise - back @ back) / 2 > threshold)
        except (FitError, np.linalg.LinAlgError):
            accepted = False
        if accepted:
            vector, height, slope = trial, new_height, new_slope
        if index < 0:
            size *= np.exp(0.1 * (accepted - 0.6))
        elif index % _THINNING == 0:
            kept.append(objective.unpack(vector))
        moves += accepted and index >= 0
    if moves < _DRAWS / 4:
        raise FitError("The sampler of the parameters hardly moved. Leave the parameter uncertainty out.")
    return kept
