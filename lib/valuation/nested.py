"""Nested simulation: expected default probabilities from given states of the factors, by Monte Carlo.

For each start point, grade and later period k it estimates the paper's *bullets* (section 2.3): the
probability E[PD(k) - PD(k-1)] of default in k and, for collateral that moves with the cycle, the mean
of the collateral's driver given that default.

Start points in one chunk share their paths. Each chunk has paths of its own, so that a function fitted
through all the points averages the noise of many sets of paths.
"""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..migration.models import LogitModel, ProbitModel
from ..numerics.arrays import Floats
from ..numerics.chunks import map_chunks, seeded_rng, split
from .collateral import driver
from .economy import Economy, matched_normals
from .kernels import LANES, Singles, aligned_zeros, logit_marginal_pds, probit_marginal_pds

_PATH_SETS = 16
_CELLS_AT_ONCE = 1 << 22  # matrix cells of a chunk's start points
_PATHS_AT_ONCE = 200  # summed apart before they join the total, which keeps rounding small
_TABLE_NODES, _TABLE_REACH = 2049, 8.0  # long-run standard deviations either way


@dataclass(frozen=True)
class PdCurves:
    """Term structures (grades, periods, points) after the horizon."""

    marginal_pd: Singles  # the probability of default in that period
    tilts: Singles | None = None  # the mean of the collateral's driver, given that default

    @property
    def cumulative_pd(self) -> Floats:
        return self.marginal_pd.cumsum(axis=1, dtype=np.float64)

    def take(self, points: range) -> "PdCurves":
        at = np.s_[..., points.start : points.stop]
        return PdCurves(self.marginal_pd[at], None if self.tilts is None else self.tilts[at])


@dataclass(frozen=True)
class NestedSimulation:
    economy: Economy
    periods: int
    paths: int
    collateral_autocorrelation: float | None = None  # given only if the curves are to have tilts

    def curves(
        self, starts: Floats, seed: int, label: str = "nested simulation", executor: Executor | None = None
    ) -> PdCurves:
        """From `starts` (points, factors). `label` also names the random stream."""
        grades = len(self.economy.grades)
        most = max(_CELLS_AT_ONCE // (self.periods * grades * (grades + 1)), LANES)
        count = max(math.ceil(len(starts) / most), min(_PATH_SETS, math.ceil(len(starts) / LANES)))
        chunks = [(starts[i::count], seeded_rng(seed, label, i)) for i in range(count)]
        moments = 1 if self.collateral_autocorrelation is None else 2
        means = np.empty((moments, grades, self.periods, len(starts)), np.float32)
        for i, found in enumerate(map_chunks(_average, self, chunks, executor, label)):
            means[..., i::count] = found[:moments]
        return PdCurves(means[0], means[1] / np.maximum(means[0], 1e-30) if moments == 2 else None)


def marginal_pds(economy: Economy, paths: Floats) -> Iterator[Floats]:
    """For each period of `paths` (..., periods, factors), the chance (..., grades) of default in it."""
    alive = np.eye(len(economy.grades))
    for period in range(paths.shape[-2]):
        step = alive @ economy.matrices(paths[..., period, :])
        alive = step[..., :-1]
        yield step[..., -1]


def _average(simulation: NestedSimulation, chunk: tuple[Floats, np.random.Generator]) -> Singles:
    (starts, rng), economy, periods = chunk, simulation.economy, simulation.periods
    shocks = matched_normals(rng, simulation.paths, periods, economy.factors)
    noise = economy.cycle.paths(np.zeros(economy.factors), shocks)
    drivers = np.zeros(shocks.shape[:2], np.float32)
    if simulation.collateral_autocorrelation is not None:
        drivers[:] = driver(shocks @ economy.adverse_shock(), simulation.collateral_autocorrelation)

    blocks = math.ceil(len(starts) / LANES)
    padded = np.resize(starts, (blocks, LANES, economy.factors))
    means = economy.cycle.paths(padded, np.zeros((periods, economy.factors))).transpose(0, 2, 3, 1)
    model = economy.model
    if isinstance(model, LogitModel):
        kernel, prepare = _logit(economy, model, means)
    else:
        kernel, prepare = _probit(economy, model, means)
    size = (0,) * len(economy.grades)
    totals = np.zeros((blocks, 2, len(size), periods, LANES), np.float32)
    for some in split(len(shocks), _PATHS_AT_ONCE):
        sums = aligned_zeros(totals.shape)
        kernel(prepare(noise[some.start : some.stop]), drivers[some.start : some.stop], sums, size)
        totals += sums
    by_point = totals.transpose(1, 2, 3, 0, 4).reshape(2, len(size), periods, -1)[..., : len(starts)]
    return by_point / np.float32(len(shocks))


# A kernel that has been given its start points, and what turns factor noise into its next argument.
_Prepared = tuple[Callable[..., None], Callable[[Floats], Singles]]


def _logit(economy: Economy, model: LogitModel, means: Floats) -> _Prepared:
    """`means` is (blocks, periods, factors, LANES)."""
    slopes, possible = economy.slopes, np.isfinite(model.intercepts)
    starts = aligned_zeros((*means.shape[:2], *possible.shape, LANES))
    flat = slopes.reshape(-1, economy.factors).astype(np.float32)
    np.matmul(flat, means.astype(np.float32, order="C"), out=starts.reshape(*means.shape[:2], -1, LANES))
    starts += (model.intercepts - model.intercepts.max(axis=1, keepdims=True)).astype(np.float32)[..., None]
    _exponentiate(starts)[:, :, ~possible] = 0

    def noise_odds(noise: Floats) -> Singles:
        return _exponentiate(noise.astype(np.float32) @ flat.T).reshape(*noise.shape[:2], *possible.shape)

    return partial(logit_marginal_pds, starts), noise_odds


def _exponentiate(signals: Singles) -> Singles:
    """In place, and bounded so that no product of two leaves the range of single precision."""
    return np.exp(signals.clip(-40, 40, out=signals), out=signals)


def _probit(economy: Economy, model: ProbitModel, means: Floats) -> _Prepared:
    """The table spans the two signals, each the sum of loadings times factors. `means` is as for `_logit`."""
    slopes, long_run = economy.slopes, economy.cycle.dynamics.initial
    reach = _TABLE_REACH * np.sqrt(np.diag(slopes @ long_run @ slopes.T)) + 1e-9
    signals = np.linspace(-reach, reach, _TABLE_NODES)
    unit = ProbitModel(model.grades, model.thresholds, np.ones(2), model.dynamics, model.cutoffs)
    table = unit.matrices(signals)
    without_defaults = np.column_stack([np.full(_TABLE_NODES, -50), signals[:, 1]])
    table[..., :-1] = unit.matrices(without_defaults)[..., :-1]
    to_nodes = slopes * (_TABLE_NODES // 2 / reach)[:, None]
    starts = np.ascontiguousarray(to_nodes @ means + _TABLE_NODES // 2, np.float32)
    kernel = partial(probit_marginal_pds, table.astype(np.float32), starts)
    return kernel, lambda noise: (noise @ to_nodes.T).astype(np.float32)
