"""Maximising the particle likelihood through a Gaussian process (algorithm 3.4 of He, Khedher and Spreij).

The filter's likelihood jumps as the parameters move, so it is run over a grid and smoothed. The process
has the Laplace likelihood as its prior mean and learns only the filter's correction, which spans a few
units where the likelihood itself spans thousands.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from ..errors import FitError
from ..numerics.arrays import Floats
from ..numerics.chunks import seeded_rng
from ..numerics.maximise import Maximum, Objective, examine, maximise
from .likelihood import LaplaceLikelihood
from .particle import ParticleFilter

_REACH = 2.0  # of the grid, in standard errors
_FLATTEST = 16.0  # so the grid never reaches further than 0.5 in a parameter's own scale
_MOVES = 4


def maximise_particle(
    particles: ParticleFilter, laplace: Maximum, points: int, executor: Executor | None
) -> Maximum:
    """Lay the grid about the Laplace maximum, and move it for as long as the maximum falls outside."""
    found = laplace
    for _ in range(_MOVES):
        centre, axes = found.point, _REACH * found.root(_FLATTEST)
        grid = centre + _unit_grid(len(centre), points, particles.seed) @ axes.T
        objective = smoothed_likelihood(particles, grid, particles.over(grid, executor)[:, 1])
        found = maximise(objective, centre)
        inside = np.abs(np.linalg.solve(axes, found.point - centre)).max() <= 1
        if inside or found.value - objective(centre)[0] < 0.05:
            # Second derivatives of a fitted surface are noisy, and Laplace's are within a few percent.
            information = examine(LaplaceLikelihood(particles.parameters), found.point, axes).information
            return replace(found, information=information)
    return replace(found, converged=False)


def _unit_grid(dimensions: int, points: int, seed: int) -> Floats:
    """Cartesian where that leaves five values per axis, and otherwise a Latin hypercube."""
    per_axis = int(points ** (1 / dimensions) + 1e-9)
    if per_axis >= 5:
        return np.stack(np.meshgrid(*[np.linspace(-1, 1, per_axis)] * dimensions), -1).reshape(-1, dimensions)
    columns = np.tile(np.linspace(-1, 1, points), (dimensions, 1))
    # In many dimensions the corners of a box are very far from its centre.
    return np.asarray(seeded_rng(seed, "grid").permuted(columns, axis=1).T * min(1, (6 / dimensions) ** 0.5))


def smoothed_likelihood(particles: ParticleFilter, grid: Floats, corrections: Floats) -> Objective:
    """The Laplace likelihood plus a Gaussian process through the filter's `corrections` on `grid`."""
    usable = np.isfinite(corrections)
    if usable.mean() < 0.8:
        raise FitError(
            "The particle filter failed on much of its grid. Use --method laplace, or fewer grades."
        )
    laplace = LaplaceLikelihood(particles.parameters)
    process = gaussian_process(grid[usable], corrections[usable])

    def objective(vector: Floats) -> tuple[float, Floats]:
        (value, gradient), (correction, slope) = laplace(vector), process(vector)
        return value + correction, gradient + slope

    return objective


def gaussian_process(grid: Floats, values: Floats) -> Callable[[Floats], tuple[float, Floats]]:
    """The predictive mean and its gradient under a squared-exponential kernel plus white noise."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

    centre, dimensions = grid.mean(axis=0), grid.shape[1]
    whiten = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(grid.T)) * dimensions))
    level, spread = float(values.mean()), float(values.std()) or 1.0
    inputs, outputs = (grid - centre) @ whiten.T, (values - level) / spread
    # The inputs' typical radius is 1. A shorter length scale would turn the filter's noise into ripples.
    kernel = ConstantKernel(10.0, (1e-2, 1e4)) * RBF(4.0, (2.0, 20.0)) + WhiteKernel(0.1, (1e-4, 10.0))
    # Tuning is cubic in the number of points, and three numbers need no more than a sample of them.
    sample = np.random.default_rng(0).permutation(len(grid))[: max(100, 3 * dimensions)]
    trial = GaussianProcessRegressor(kernel, optimizer=None).fit(inputs[sample], outputs[sample])

    def misfit(theta: Floats) -> tuple[float, Floats]:
        value, gradient = trial.log_marginal_likelihood(theta, eval_gradient=True, clone_kernel=False)
        return -value, -gradient

    # Not the regressor's own tuning, which warns where a flat or noiseless surface ends on a bound.
    kernel.theta = minimize(misfit, kernel.theta, jac=True, bounds=kernel.bounds).x
    weights = GaussianProcessRegressor(kernel, optimizer=None).fit(inputs, outputs).alpha_
    weights, length = weights * spread * kernel.k1.k1.constant_value, kernel.k1.k2.length_scale

    def predict(point: Floats) -> tuple[float, Floats]:
        offsets = (inputs - whiten @ (point - centre)) / length
        terms = weights * np.exp(-(offsets**2).sum(axis=1) / 2)
        return level + float(terms.sum()), terms @ offsets @ whiten / length

    return predict
