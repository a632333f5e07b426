"""Fits the bivariate urn: levels, priors (Cheng, section 3.4.2), and chains run until they agree."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, xlogy

from ....schemas.settings.dependence import DependenceSettings
from ...errors import InputError
from ...numerics.arrays import Floats, Ints
from ...numerics.chunks import map_chunks, seeded_rng
from ...portfolio.interfaces import LgdLaw
from .convergence import r_hat_and_draws
from .gibbs import UrnPrior, joint_law, maximise, sweep
from .law import JointLaw, Moments
from .levels import STEPS, Levels

R_HAT_LIMIT, DRAWS_NEEDED = 1.05, 100
_FIRST_SWEEPS, _KEPT = 1_000, 250  # per chain
_OPEN_SHARE = 0.01  # of the uniform prior of A, spread over all its possible levels
_CLOSE_ENOUGH = 0.01  # in correlation, for `auto` to stay with a scale
_STARTS = 12
_LESSER_PEAK = 15.0  # in log-likelihood below the best chain, where the posterior has next to no mass


@dataclass(frozen=True)
class DependenceFit:
    law: JointLaw  # of the next pair
    scale: str
    pairs: int
    sample: Moments
    components: Floats  # (3, levels): the posterior mean laws of A, B and C
    trace: Floats  # (chains, draws, 3): the correlation, mean PD and mean LGD of each drawn law
    sweeps: int  # per chain
    r_hat: float  # the worst of the three
    effective_draws: float

    @property
    def converged(self) -> bool:
        return self.r_hat < R_HAT_LIMIT and self.effective_draws >= DRAWS_NEEDED

    @property
    def correlation(self) -> float:
        return self.law.moments.correlation

    @property
    def correlation_interval(self) -> tuple[float, float]:
        """95% credible."""
        low, high = np.quantile(self.trace[..., 0], [0.025, 0.975])
        return float(low), float(high)

    @property
    def lgd_law(self) -> LgdLaw:
        return self.law.lgd_law


@dataclass(frozen=True)
class _Problem:
    scale: str
    pd: Levels
    lgd: Levels
    cells: Ints  # rows of (x, y, pairs)
    prior: UrnPrior


@dataclass(frozen=True)
class _Chain:
    rng: np.random.Generator
    laws: Floats | None = None  # where it stands
    kept: Floats | None = None  # the counts and laws of its last run


def prior_guesses(cells: Ints, prior: str) -> Floats:
    """(3, levels) laws of A, B and C, with the variance of A at the covariance of the pairs."""
    levels, pairs = cells[:, :2], cells[:, 2]
    means = np.average(levels, axis=0, weights=pairs)
    covariance = max(np.average((levels - means).prod(axis=1), weights=pairs), 0.0)
    highest = np.array([levels.min(axis=1).max(), *levels.max(axis=0)])
    level = np.arange(highest.max() + 1)
    possible = level <= highest[:, None]
    if prior == "poisson":
        # The covariance can exceed a mean, which leaves no Poisson law for the rest.
        common = np.clip(covariance, 0.01 * means.min(), 0.95 * means.min())
        rates = np.array([common, *(means - common)])[:, None]
        guesses = possible * np.maximum(np.exp(xlogy(level, rates) - rates - gammaln(level + 1)), 1e-100)
    else:
        guesses = possible / possible.sum(axis=1, keepdims=True)
        matched = possible[0] & (level <= round(np.sqrt(12 * covariance + 1) - 1))
        guesses[0] = (1 - _OPEN_SHARE) * matched / matched.sum() + _OPEN_SHARE * guesses[0]
    return np.asarray(guesses / guesses.sum(axis=1, keepdims=True))


def count_pairs(x: Ints, y: Ints) -> Ints:
    """Rows of (x, y, pairs) for the pairs of levels that occur."""
    width = y.max() + 1
    counts = np.bincount(x * width + y)
    seen = np.flatnonzero(counts)
    return np.column_stack([*np.divmod(seen, width), counts[seen]])


def _problem(pd: Floats, lgd: Floats, scale: str, settings: DependenceSettings) -> _Problem:
    rows, columns = (Levels.cut(rates, scale, settings.steps) for rates in (pd, lgd))
    cells = count_pairs(rows.of(pd), columns.of(lgd))
    prior = UrnPrior.centred(prior_guesses(cells, settings.prior), settings.strength)
    return _Problem(scale, rows, columns, cells, prior)


def _likely_laws(problem: _Problem, rng: np.random.Generator) -> Floats:
    """The best of several climbs from random laws. The likelihood has lesser peaks that would trap a chain."""
    possible = problem.prior.stop > 0
    starts = possible * rng.exponential(size=(_STARTS, *possible.shape))
    for laws in starts:
        # Each start leans to another range of A.
        laws[0, rng.integers(1, possible[0].sum() + 1) :] *= 1e-3
    starts /= starts.sum(axis=2, keepdims=True)
    better = sorted(starts, key=lambda laws: maximise(problem.cells, laws, 150))[-3:]
    best: Floats = max(better, key=lambda laws: maximise(problem.cells, laws, 700))
    return best


def _fitting_problem(pd: Floats, lgd: Floats, settings: DependenceSettings, seed: int) -> _Problem:
    """The first scale on which the model can give the sample's correlation, or else the nearest."""
    if settings.scale != "auto":
        return _problem(pd, lgd, settings.scale, settings)
    target, tried = np.nan_to_num(Moments.of(pd, lgd).correlation).clip(0), []
    for scale in STEPS:
        problem = _problem(pd, lgd, scale, settings)
        laws = _likely_laws(problem, seeded_rng(seed, "dependence scale"))
        best = JointLaw.on(joint_law(laws[None]), problem.pd, problem.lgd).moments.correlation
        tried.append((abs(np.nan_to_num(best) - target), problem))
        if tried[-1][0] <= _CLOSE_ENOUGH:
            break
    return min(tried, key=lambda trial: trial[0])[1]


def _run(shared: tuple[_Problem, int], chain: _Chain) -> _Chain:
    """Advance a chain by so many sweeps. Its first run is preceded by as many to warm up."""
    problem, sweeps = shared
    laws = _likely_laws(problem, chain.rng) if chain.laws is None else chain.laws.copy()
    kept = np.empty((_KEPT, 2, *laws.shape))
    for _ in range(2 if chain.laws is None else 1):
        sweep(problem.cells, (problem.prior.stop, problem.prior.go), laws, chain.rng, sweeps // _KEPT, kept)
    return _Chain(chain.rng, laws, kept)


def _trace(laws: Floats, pd: Levels, lgd: Levels) -> Floats:
    """The correlation and both means of (..., 3, levels) laws, in rates. Given A, the two are independent."""
    level = np.arange(laws.shape[-1])
    sums, common = level[:, None] + level, laws[..., 0, :]
    means, variances, given = [], [], []
    for part, side in ((1, pd), (2, lgd)):
        rates = side.values[np.minimum(sums, len(side) - 1)]
        given.append(laws[..., part, :] @ rates)
        means.append((common * given[-1]).sum(axis=-1))
        variances.append((common * (laws[..., part, :] @ rates**2)).sum(axis=-1) - means[-1] ** 2)
    covariance = (common * given[0] * given[1]).sum(axis=-1) - means[0] * means[1]
    spread = np.sqrt(np.maximum(variances[0], 1e-16) * np.maximum(variances[1], 1e-16))
    return np.stack([np.where(np.minimum(*variances) > 1e-16, covariance / spread, 0.0), *means], axis=-1)


def fit_dependence(
    pd: ArrayLike,
    lgd: ArrayLike,
    settings: DependenceSettings | None = None,
    seed: int = 1,
    executor: Executor | None = None,
    **options: Any,
) -> DependenceFit:
    """Fit the bivariate urn to pairs of fractions. `options` are the keys of `[dependence]`."""
    settings = DependenceSettings.model_validate(dict(settings or {}) | options)
    pd, lgd = np.asarray(pd, np.float64), np.asarray(lgd, np.float64)
    if (
        pd.ndim != 1
        or pd.shape != lgd.shape
        or not len(pd)
        or not all(((x >= 0) & (x <= 1)).all() for x in (pd, lgd))
    ):
        raise InputError("Give as many LGDs as PDs, at least one of each, as fractions from 0 to 1.")
    problem = _fitting_problem(pd, lgd, settings, seed)
    sample = Moments.of(pd, lgd)
    chains = [_Chain(seeded_rng(seed, "dependence", number)) for number in range(settings.chains)]
    sweeps = _FIRST_SWEEPS
    while True:
        # Each run doubles the chain, and only that second half counts.
        chains = list(map_chunks(_run, (problem, sweeps // 2), chains, executor, "Gibbs chains"))
        counts, drawn = np.moveaxis(np.array([chain.kept for chain in chains]), 2, 0)
        trace = _trace(drawn, problem.pd, problem.lgd)
        r_hats, draws = zip(*(r_hat_and_draws(trace[..., i]) for i in range(3)), strict=True)
        # Equation 3.10: the predictive law given A, averaged over A.
        laws = problem.prior.predictive(counts.reshape(-1, *counts.shape[2:]))
        law = JointLaw.on(joint_law(laws), problem.pd, problem.lgd)
        fit = DependenceFit(
            law, problem.scale, len(pd), sample, laws.mean(axis=0), trace, sweeps, max(r_hats), min(draws)
        )
        if fit.converged or 2 * sweeps > settings.max_sweeps:
            return fit
        chains, sweeps = _off_lesser_peaks(chains, drawn, problem.cells), 2 * sweeps


def _off_lesser_peaks(chains: list[_Chain], drawn: Floats, cells: Ints) -> list[_Chain]:
    """With many pairs no chain can leave its peak, so one that is far too low goes on from the best."""
    heights = np.array([np.mean([maximise(cells, laws.copy(), 1) for laws in chain]) for chain in drawn])
    best = chains[heights.argmax()]
    trapped = heights < heights.max() - _LESSER_PEAK
    return [
        _Chain(chain.rng, best.laws) if low else chain for chain, low in zip(chains, trapped, strict=True)
    ]
