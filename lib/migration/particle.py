"""The particle filter with the Laplace importance density (algorithm 3.3 of He, Khedher and Spreij).

Particles move by the Laplace posterior's own transition q(x_t | x_{t-1}, all counts). A particle's weight
is then the true likelihood of the period's counts over its second-order expansion, and

    log L = Laplace log L + sum over periods of log(mean weight),

which is unbiased for L. So the filter measures the error of the Laplace approximation directly.
"""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Floats
from ..numerics.chunks import map_chunks, seeded_rng, split
from ..numerics.sampling import stratified_normals
from ..numerics.statespace import Laplace
from .kernels import Proposal, filter_particles
from .likelihood import LaplaceLikelihood
from .parameters import Parameters

_POINTS_PER_CHUNK = 20
_REPEATS = 8


@dataclass(frozen=True)
class ParticleFilter:
    parameters: Parameters
    particles: int
    seed: int

    def draws(self, index: int) -> tuple[Floats, Floats]:
        """The normals that move the particles, and a uniform per period that resamples them."""
        rng, periods = seeded_rng(self.seed, "particles", index), len(self.parameters.macro)
        normals = stratified_normals(rng, (periods, self.parameters.factors, self.particles))
        return normals, rng.random(periods)

    def run(self, points: Floats, draws: tuple[Floats, Floats]) -> Floats:
        """(points, 2): the Laplace log-likelihood at each point, and what the filter adds to it."""
        parameters, likelihood = self.parameters, LaplaceLikelihood(self.parameters)
        results = np.full((len(points), 2), np.nan)
        for result, vector in zip(results, points, strict=True):
            signals = parameters.signals(parameters.coefficients(vector))
            found = likelihood.solve(signals, parameters.dynamics(vector))
            if found.converged[0]:
                filtered = filter_particles(signals, proposal_from(found), *draws)
                result[:] = found.loglik[0], filtered - found.expansion.value[0]
        return results

    def over(self, points: Floats, executor: Executor | None = None) -> Floats:
        """`run` in chunks. All points share their draws, which takes most of the noise out of differences."""
        chunks = [points[part.start : part.stop] for part in split(len(points), _POINTS_PER_CHUNK)]
        return np.vstack(list(map_chunks(_run, (self, self.draws(0)), chunks, executor, "Particle filters")))

    def laplace_error(self, vector: Floats) -> tuple[float, float]:
        """The filter's log-likelihood less Laplace's, with its standard error, from fresh draws."""
        gaps = [self.run(vector[None], self.draws(1 + repeat))[0, 1] for repeat in range(_REPEATS)]
        pooled = np.logaddexp.reduce(gaps) - np.log(_REPEATS)
        return float(pooled), float(np.std(gaps, ddof=1) / np.sqrt(_REPEATS))


def _run(shared: tuple[ParticleFilter, tuple[Floats, Floats]], points: Floats) -> Floats:
    return shared[0].run(points, shared[1])


def proposal_from(found: Laplace) -> Proposal:
    covariance, lagged = found.covariance[0], found.lag_covariance[0]
    pull, spread = np.zeros_like(covariance), covariance.copy()
    pull[1:] = np.linalg.solve(covariance[:-1], lagged).mT
    spread[1:] -= pull[1:] @ lagged
    root = np.linalg.cholesky(spread).astype(np.float64, copy=False)
    return Proposal(found.mode[0], pull, root, found.expansion.gradient[0], found.expansion.information[0])
