"""How well a history determines the parameters: standard errors, and draws from their posterior."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.linalg import null_space

from ..errors import FitError
from ..numerics.arrays import Floats
from .estimation import Objective, autocorrelation_at_bound, loadings_at_bound, stretch
from .likelihood import Parameters

_PRIOR_LOADING = 1.0  # standard deviation, in the posterior only
_DRAWS, _THINNING, _WARM_UP = 200, 4, 100


def _curvature(objective: Objective, parameters: Parameters) -> tuple[Floats, Floats]:
    """A basis of the directions that the identification leaves free, and the observed information in it."""
    vector = objective.pack(parameters)
    basis = objective.whitener(vector)
    if not objective.dynamic and objective.factors > 1:
        constraints = []  # the gradient of each pair of factors' inner product of loadings, which stays 0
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
    """NaN for a parameter that moves along a direction in which the likelihood is flat, and for one that
    stopped at its bound, where the curvature is the bound's and not the data's."""
    basis, information = _curvature(objective, parameters)
    values, axes = np.linalg.eigh(information)
    ways, curved = basis @ axes, values > 1e-3
    errors = np.sqrt((ways[:, curved] ** 2 / values[curved]).sum(axis=1))
    errors[(ways[:, ~curved] ** 2).sum(axis=1) > 1e-3 * (ways**2).sum(axis=1)] = np.nan
    parts, wild = objective.split(errors), loadings_at_bound(parameters)
    parts.intercepts[wild] = parts.loadings[wild] = np.nan
    parts.autocorrelation[autocorrelation_at_bound(parameters)] = np.nan
    return replace(parts, autocorrelation=parts.autocorrelation * stretch(parameters))


def posterior_draws(
    objective: Objective, parameters: Parameters, rng: np.random.Generator
) -> list[Parameters]:
    """Metropolis-adjusted Langevin draws (Roberts and Tweedie, 1996), under a standard normal prior on each
    loading, a uniform one on each autocorrelation, and flat ones on the rest."""
    basis, information = _curvature(objective, parameters)
    # The prior's precision of each entry of the vector. That of the autocorrelations only shapes the steps.
    prior = objective.split(np.zeros(len(basis)))
    prior.loadings[:] = 1 / _PRIOR_LOADING**2
    precisions = objective.flat(prior, np.ones(objective.factors))
    values, axes = np.linalg.eigh(information + basis.T * precisions @ basis)
    root = basis @ axes / np.sqrt(np.maximum(values, 0.1))

    def target(vector: Floats) -> tuple[float, Floats]:
        height, slope = objective(vector)
        parts = objective.split(vector)
        tail = parts.autocorrelation  # a uniform autocorrelation gives it the density 1 / cosh^2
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
        if index < 0:  # tune the step towards an acceptance rate of 60%
            size *= np.exp(0.1 * (accepted - 0.6))
        elif index % _THINNING == 0:
            kept.append(objective.unpack(vector))
        moves += accepted and index >= 0
    if moves < _DRAWS / 4:
        raise FitError("The sampler of the parameters hardly moved. Leave the parameter uncertainty out.")
    return kept
