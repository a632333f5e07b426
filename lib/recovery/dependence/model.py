"""Fits the bivariate urn: levels, priors (Cheng, section 3.4.2), and chains run until they agree."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....schemas.settings.dependence import DependenceSettings
from ...credit.lgd import LgdLaw
from ...errors import InputError
from ...io.settings import validated
from ...numerics.arrays import Floats, Ints
from ...numerics.chunks import map_chunks, seeded_rng
from .convergence import r_hat_and_draws
from .cycle_link import FEWEST_LGDS, FEWEST_PERIODS, CycleLink, across_loans, diagnostics
from .gibbs import climb, joint_law, log_likelihood, normalised, sample
from .law import JointLaw, Moments
from .levels import Levels, steps_of
from .priors import elicit, usual_strength

# R-hat and effective draws: the usual test of convergence, and the stricter one at which sampling stops.
CONVERGED, SETTLED = (1.1, 40), (1.05, 100)
_FIRST_SWEEPS, _KEPT = 500, 250  # per chain
_CLOSE_ENOUGH = 0.005  # in correlation, for two scales to fit equally well
_PAIRS_PER_CELL = 5  # on average, for `auto` to try rounding to percent
_STARTS = 12
_LESSER_PEAK = 15.0  # in log-likelihood below the best chain, where the posterior has next to no mass


@dataclass(frozen=True)
class DependenceFit:
    law: JointLaw  # of the next pair
    scale: str
    prior: str
    pairs: int
    sample: Moments
    components: Floats  # (3, levels): the posterior mean laws of A, B and C
    trace: Floats  # (chains, draws, 3): the correlation, mean PD and mean LGD of each drawn law
    sweeps: int  # per chain
    r_hat: float  # the worst of the three
    effective_draws: float
    cycle: CycleLink | None = None  # where the periods allow it
    wrong_way: str = "pairs"

    @property
    def converged(self) -> bool:
        return self.passes(*CONVERGED)

    def passes(self, r_hat: float, draws: float) -> bool:
        return self.r_hat < r_hat and self.effective_draws >= draws

    @property
    def correlation(self) -> float:
        return self.law.moments.correlation

    @property
    def correlation_interval(self) -> tuple[float, float]:
        """95% credible. NaN, like the correlation, if PD or LGD does not vary."""
        if np.isnan(self.correlation):
            return np.nan, np.nan
        low, high = np.quantile(self.trace[..., 0], [0.025, 0.975])
        return float(low), float(high)

    @property
    def lgd_law(self) -> LgdLaw:
        if self.cycle and self.wrong_way == "cycle":
            return replace(self.cycle.law, warnings=diagnostics(self.cycle))
        return replace(self.law.lgd_law, warnings=(across_loans(self.cycle, self.law.moments.sd_lgd),))

    def with_cycle(self, cycle: CycleLink | None, wrong_way: str) -> "DependenceFit":
        if cycle is None and wrong_way == "cycle":
            raise InputError(
                f"Wrong-way risk from the cycle needs {FEWEST_LGDS} realised LGDs, from {FEWEST_PERIODS} "
                "periods whose default rates differ. Give loan files with a longer history or shorter "
                "periods, or pairs with the period of each default."
            )
        return replace(self, cycle=cycle, wrong_way=wrong_way)


@dataclass(frozen=True)
class _Problem:
    scale: str
    prior: str
    pd: Levels
    lgd: Levels
    cells: Ints  # rows of (x, y, pairs)
    balls: Floats  # (3, levels), the prior


@dataclass(frozen=True)
class _Chain:
    rng: np.random.Generator
    weights: Floats | None = None  # where it stands; None before its first run


@dataclass(frozen=True)
class _Run:
    """The kept states of a stretch of one chain, each (states, 3, levels)."""

    counts: Floats
    weights: Floats
    rng: np.random.Generator  # as the run left it, perhaps on another machine


def count_pairs(x: Ints, y: Ints) -> Ints:
    """Rows of (x, y, pairs) for the pairs of levels that occur."""
    width = y.max() + 1
    counts = np.bincount(x * width + y)
    seen = np.flatnonzero(counts)
    return np.column_stack([*np.divmod(seen, width), counts[seen]])


def _problem(pd: Floats, lgd: Floats, scale: str, settings: DependenceSettings) -> _Problem:
    rows, columns = (Levels.cut(rates, scale, settings.steps) for rates in (pd, lgd))
    cells = count_pairs(*steps_of(pd, lgd, rows, columns))
    prior = settings.prior or ("normal" if scale == "normal" else "uniform")
    balls = elicit(cells, prior, settings.strength or usual_strength(prior, len(pd)))
    return _Problem(scale, prior, rows, columns, cells, balls)


def _likely_laws(problem: _Problem, rng: np.random.Generator) -> Floats:
    """The best of several climbs from random laws. Lesser peaks of the likelihood would trap a chain."""
    possible = problem.balls > 0
    starts = possible * rng.exponential(size=(_STARTS, *possible.shape))
    for laws in starts:
        # Each start leans to another range of A.
        laws[0, rng.integers(1, possible[0].sum() + 1) :] *= 1e-3
    better = sorted(starts, key=lambda laws: climb(problem.cells, laws, 150))[-3:]
    best: Floats = max(better, key=lambda laws: climb(problem.cells, laws, 700))
    return normalised(best)


def _likely_correlation(seed: int, problem: _Problem) -> float:
    laws = _likely_laws(problem, seeded_rng(seed, "dependence scale"))
    return float(_trace(laws, problem.pd, problem.lgd)[0])


def _fitting_problem(
    pd: Floats, lgd: Floats, settings: DependenceSettings, seed: int, executor: Executor | None
) -> _Problem:
    """`auto` takes the normal scale, unless rounding to percent gives the pairs' correlation better."""
    if settings.scale != "auto":
        return _problem(pd, lgd, settings.scale, settings)
    percent, normal = (_problem(pd, lgd, scale, settings) for scale in ("percent", "normal"))
    if len(pd) < _PAIRS_PER_CELL * len(percent.cells):
        return normal
    target = np.nan_to_num(Moments.of(pd, lgd).correlation).clip(0)
    by_percent, by_normal = map_chunks(_likely_correlation, seed, [percent, normal], executor)
    return percent if abs(by_percent - target) < abs(by_normal - target) - _CLOSE_ENOUGH else normal


def _run(shared: tuple[_Problem, int], chain: _Chain) -> _Run:
    """Advance a chain by so many sweeps. Its first run is preceded by as many to warm up."""
    problem, sweeps = shared
    start = chain.weights
    if start is None:
        likely = _likely_laws(problem, chain.rng)
        _, (start,) = sample(problem.cells, problem.balls, likely, chain.rng, sweeps, 1)
    return _Run(*sample(problem.cells, problem.balls, start, chain.rng, sweeps, _KEPT), chain.rng)


def _trace(laws: Floats, pd: Levels, lgd: Levels) -> Floats:
    """The correlation and both means of (..., 3, levels) laws, in rates. Given A, the two are independent."""
    level = np.arange(laws.shape[-1])
    sums, common = level[:, None] + level, laws[..., 0, :]
    means, variances, given = [], [], []
    for part, side in ((1, pd), (2, lgd)):
        rates = side.step_values.take(sums, mode="clip")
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
    settings = validated(DependenceSettings, dict(settings or {}) | options)
    pd, lgd = np.asarray(pd, np.float64), np.asarray(lgd, np.float64)
    paired = pd.ndim == 1 and pd.shape == lgd.shape and len(pd) > 0
    if not paired or not all(((rates >= 0) & (rates <= 1)).all() for rates in (pd, lgd)):
        raise InputError("Give as many LGDs as PDs, at least one of each, as fractions from 0 to 1.")
    problem, seen = _fitting_problem(pd, lgd, settings, seed, executor), Moments.of(pd, lgd)
    chains = [_Chain(seeded_rng(seed, "dependence", number)) for number in range(settings.chains)]
    sweeps = _FIRST_SWEEPS
    while True:
        # Each run doubles the chain, and only that second half counts.
        runs = list(map_chunks(_run, (problem, sweeps // 2), chains, executor, "Gibbs chains"))
        fit = _fit_of(runs, problem, seen, sweeps)
        if fit.passes(*SETTLED) or 2 * sweeps > settings.max_sweeps:
            return fit
        chains, sweeps = _off_lesser_peaks(runs, problem.cells), 2 * sweeps


def _fit_of(runs: list[_Run], problem: _Problem, seen: Moments, sweeps: int) -> DependenceFit:
    trace = _trace(normalised(np.array([run.weights for run in runs])), problem.pd, problem.lgd)
    r_hats, draws = zip(*(r_hat_and_draws(trace[..., quantity]) for quantity in range(3)), strict=True)
    # Equation 3.10: the predictive law given A, averaged over A.
    laws = normalised(problem.balls + np.concatenate([run.counts for run in runs]))
    return DependenceFit(
        law=JointLaw.on(joint_law(laws), problem.pd, problem.lgd),
        scale=problem.scale,
        prior=problem.prior,
        pairs=int(problem.cells[:, 2].sum()),
        sample=seen,
        components=laws.mean(axis=0),
        trace=trace,
        sweeps=sweeps,
        r_hat=max(r_hats),
        effective_draws=min(draws),
    )


def _off_lesser_peaks(runs: list[_Run], cells: Ints) -> list[_Chain]:
    """With many pairs no chain can leave its peak, so one that is far too low goes on from the best."""
    heights = [np.mean([log_likelihood(cells, weights) for weights in run.weights[::5]]) for run in runs]
    best, lowest = runs[np.argmax(heights)], max(heights) - _LESSER_PEAK
    return [
        _Chain(run.rng, (best if height < lowest else run).weights[-1])
        for run, height in zip(runs, heights, strict=True)
    ]
