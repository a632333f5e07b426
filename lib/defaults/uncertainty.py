"""How well a history determines the parameters: standard errors, and the evidence for their posterior."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.linalg import null_space

from ..credit.posterior import FAINTEST_LOADING, Evidence
from ..numerics.arrays import Floats
from ..numerics.statespace import Autoregression
from .estimation import Objective, autocorrelation_at_bound, loadings_at_bound, stretch
from .likelihood import Panel, Parameters, Posterior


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


def evidence_of(
    panel: Panel,
    parameters: Parameters,
    posterior: Posterior,
    expected: Floats,
    persistent: bool,
    upcoming: Floats,
    unobserved: int,
) -> Evidence:
    """`expected` are the fitted defaults, and `upcoming` the covariates of the period to forecast."""
    loadings, totals = parameters.loadings.copy(), expected.sum(axis=0)
    loadings[:, 0] += FAINTEST_LOADING
    return Evidence(
        dynamics=Autoregression.stationary(parameters.autocorrelation),
        persistent=persistent,
        correlated=False,
        units=np.sqrt(totals @ loadings**2 / totals.sum()).clip(min=1e-9),
        path=posterior.mean,
        covariance=posterior.covariance,
        score=(panel.defaults - expected) @ loadings,
        information=(expected[:, None, :] * loadings.T) @ loadings,
        covariates=np.vstack([panel.covariates, upcoming]),
        unobserved=unobserved,
        loadings=loadings,
        own_loadings=True,
        weights=expected,
        steepness=np.ones(len(loadings)),
    )
