import numpy as np
import pytest
from scipy.special import logsumexp, xlogy
from scipy.stats import multivariate_normal

from obligor.lib.migration.models import ProbitModel, log_coefficients
from obligor.lib.numerics.statespace import Autoregression


@pytest.fixture(scope="session")
def grid_filter():
    """The exact log-likelihood and last filtered mean, by brute force on a grid of factor values."""

    def run(model, counts, points=301, macro=None):
        dynamics, axis = model.dynamics, np.linspace(-6, 6, points)
        nodes = np.stack(np.meshgrid(*[axis] * dynamics.factors), -1).reshape(-1, dynamics.factors)
        volume = (axis[1] - axis[0]) ** dynamics.factors
        shocks = nodes[None] - (nodes @ dynamics.transition.T)[:, None]
        moves = multivariate_normal(cov=dynamics.innovation).pdf(shocks) * volume
        prior, loglik = (
            multivariate_normal(cov=dynamics.initial).pdf(nodes) * volume,
            log_coefficients(counts),
        )
        for t, period in enumerate(counts):
            logs = xlogy(period, model.matrices(nodes, None if macro is None else macro[t])).sum(axis=(1, 2))
            step = logsumexp(logs, b=prior)
            posterior = prior * np.exp(logs - step)
            prior, loglik = posterior @ moves, loglik + step
        return loglik, posterior @ nodes

    return run


@pytest.fixture(scope="session")
def two_factor():
    """The paper's model of section 4.3."""
    dynamics = Autoregression.stationary([0.7, 0.8], np.array([[1, 0.4], [0.4, 1]]))
    moves = [[0.85, 0.1, 0.05], [0.2, 0.6, 0.2], [0.1, 0.2, 0.7]]
    return ProbitModel.from_averages(("A", "B", "C"), [0.01, 0.04, 0.1], [0.3, 0.2], dynamics, moves)


@pytest.fixture(scope="session")
def low_default():
    """The paper's low-default model, and 150 periods drawn from it."""
    model = ProbitModel.from_averages(
        ("A", "B", "C"), [0.001, 0.004, 0.01], 0.6, Autoregression.stationary(0.7)
    )
    return model, model.simulate([5000, 1000, 500], 150, np.random.default_rng(3))[0]
