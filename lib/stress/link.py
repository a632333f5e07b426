"""The link of a whole history to the economy, and the rates that it gives along a path.

Each segment is one series of `posterior`. Migrations are two: a shift of all grades' default thresholds, and
a shift of the thresholds of their moves, as in the two-factor probit model.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from ...schemas.settings.stress import Driver, StressSettings
from ..credit.covariates import Covariates
from ..credit.cycle import Cycle, Normal
from ..errors import InputError
from ..io.cells import label_key
from ..io.faults import listing, quoted
from ..migration.models import ProbitModel
from ..notes import Note, Notes
from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.chunks import seeded_rng
from ..numerics.statespace import Autoregression
from .drivers import describe, driver_values, first_period
from .history import MOST_PERIODS, RateHistory
from .pooling import pooled
from .posterior import Draws, Sampler, Series, smoothed_drivers

FEWEST_PERIODS = 10
DRAWS = 400  # of the parameters
_REFINEMENTS, _FEW_DRAWS = 4, 30


@dataclass(frozen=True)
class Link:
    history: RateHistory  # as far as it was fitted
    drivers: tuple[Driver, ...]
    series: tuple[str, ...]
    past: Floats  # (periods, drivers), in their own units
    thresholds: Floats  # (segments,)
    cutoffs: Floats | None  # (grades, grades) of the moves
    seasons: int
    draws: tuple[
        Draws, ...
    ]  # by series; coefficients are per standard deviation, and 0 where a driver is off
    correlation: Floats  # of the remaining factors' shocks
    fitted: Floats  # (periods, series): the smoothed shifts
    warnings: Notes = ()

    @property
    def last(self) -> int:
        return int(self.history.periods[-1])

    @property
    def coefficients(self) -> Floats:
        """(draws, series, drivers): the lasting shift of the probit per unit of each driver."""
        return np.asarray(
            np.stack([draws.coefficients for draws in self.draws], axis=1) / self.past.std(axis=0)
        )

    def values(self, economy: Covariates, end: int) -> Floats:
        """The drivers from the history's first period to `end`."""
        return driver_values(
            self.drivers, economy, np.arange(self.history.periods[0], end + 1), self.history.unit
        )

    def explained(self, values: Floats, periods: int, seasonal: bool = True) -> Floats:
        """(draws, periods, series): the shifts of the last periods, without the remaining factors."""
        standard = (values - self.past.mean(axis=0)) / self.past.std(axis=0)
        fixed = _fixed(self.history.periods[0] + np.arange(len(values))[-periods:], self.seasons)
        fixed[:, 1:] *= seasonal
        parts = [
            draws.fixed @ fixed.T
            + np.einsum(
                "tdj,dj->dt", smoothed_drivers(standard, draws.inertia)[-periods:], draws.coefficients
            )
            for draws in self.draws
        ]
        return np.stack(parts, axis=-1)

    def remaining(self, end: int, periods: int, paths: int, rng: np.random.Generator) -> Floats:
        """(paths per draw, draws, periods, series): the remaining factors in the periods up to `end`."""
        persistence, spread, last = (
            np.column_stack([getattr(d, name) for d in self.draws])
            for name in ("persistence", "spread", "last")
        )
        each, found = max(paths // DRAWS, 1), []
        for draw in range(DRAWS):
            dynamics = Autoregression.stationary(persistence[draw], self.correlation)
            cycle = Cycle(dynamics, Normal(last[draw] / spread[draw], np.zeros_like(self.correlation)))
            law = cycle.law_after(max(end - periods - self.last, 0))
            starts = law.draw(rng.standard_normal((each, cycle.factors)))
            ahead = cycle.paths(
                starts, rng.standard_normal((each, min(periods, end - self.last), cycle.factors))
            )
            found.append(spread[draw] * np.concatenate([starts[:, None], ahead], axis=1)[:, -periods:])
        return np.stack(found, axis=1)

    def rates(self, shifts: Floats) -> Floats:
        """(..., series) -> (..., segments): default or loss rates over one period."""
        return np.asarray(ndtr(self.thresholds + (shifts if self.cutoffs is None else shifts[..., :1])))

    def matrices(self, shifts: Floats) -> Floats:
        """(..., 2) -> (..., grades, grades + 1)."""
        still = Autoregression.stationary(np.zeros(2))
        return ProbitModel(self.history.segments, self.thresholds, np.ones(2), still, self.cutoffs).matrices(
            shifts
        )

    def observed(self, rates: Floats, sizes: Floats, rng: np.random.Generator) -> Floats:
        """Rates (paths, periods, segments) with the noise that the history's own have."""
        if self.history.sizes is not None:
            return np.asarray(rng.binomial(sizes.astype(np.int64), rates) / np.maximum(sizes, 1))
        dispersion = np.column_stack([draws.dispersion for draws in self.draws])
        dispersion = np.tile(dispersion, (len(rates) // DRAWS, 1))[:, None]
        return np.asarray(rng.gamma(rates / dispersion, dispersion))


def fit_link(
    history: RateHistory,
    covariates: Covariates,
    drivers: Sequence[Driver],
    settings: StressSettings,
    seed: int,
) -> Link:
    history, notes = _usable(history, covariates, drivers)
    past = driver_values(drivers, covariates, history.periods, history.unit)
    for j in np.flatnonzero(np.ptp(past, axis=0) < 1e-9 * np.abs(past).max(axis=0) + 1e-300):
        raise InputError(
            f"{quoted(describe(drivers[int(j)]))} does not vary over the history. Choose others with "
            "--drivers NAME."
        )
    signs = np.array([-1.0 if driver.sign == "negative" else 1.0 for driver in drivers])
    standard, signed = (
        signs * (past - past.mean(axis=0)) / past.std(axis=0),
        np.array([d.sign != "free" for d in drivers]),
    )
    names, series = _series(history)
    seasons = history.per_year if settings.seasonal else 1
    fixed, acts = _fixed(history.periods, seasons), _acting(drivers, names)
    samplers = [
        Sampler(one, fixed, standard[:, on], signed[on], history.per_year, seeded_rng(seed, f"link {i}"))
        for i, (one, on) in enumerate(zip(series, acts, strict=True))
    ]
    for sampler in samplers * _REFINEMENTS:
        sampler.refine(DRAWS)
    samples, rng = [sampler.refine(DRAWS, 5 * DRAWS) for sampler in samplers], seeded_rng(seed, "link")
    chosen = [(sample.trials, sample.coefficients) for sample in samples]
    if settings.pooling and history.moves is None and (acts.sum(axis=0) > 1).any():
        chosen = pooled(samples, acts, signed, rng)
    found, effects = [trials.completed(b, rng) for trials, b in chosen], np.zeros((DRAWS, *acts.shape))
    effects[:, acts] = np.hstack([draws.coefficients for draws in found])

    correlation = _correlation(samplers, found)
    ordered = tuple(
        replace(draws, coefficients=signs * effects[:, i]).take(rows)
        for i, (draws, rows) in enumerate(zip(found, _order(effects, correlation, rng), strict=True))
    )
    if rough := [name for name, s in zip(names, samplers, strict=True) if s.effective_draws < _FEW_DRAWS]:
        text = f"The bands of {listing(rough)} are rough: they rest on under {_FEW_DRAWS} effective draws."
        notes += (Note("few-draws", text),)
    thresholds = (
        series[0].cuts[:, 1] if history.moves is not None else np.array([one.cuts[0, 1] for one in series])
    )
    cutoffs = None if history.moves is None else series[1].cuts[:, :-1]
    fitted = np.column_stack([sampler.z for sampler in samplers])
    return Link(
        history,
        tuple(drivers),
        names,
        past,
        thresholds,
        cutoffs,
        seasons,
        ordered,
        correlation,
        fitted,
        notes,
    )


def _usable(
    history: RateHistory, covariates: Covariates, drivers: Sequence[Driver]
) -> tuple[RateHistory, Notes]:
    notes = []
    if len(history.periods):
        first = first_period(drivers, covariates, history.periods, history.unit)
        if early := first - int(history.periods[0]):
            text = f"The history's first {early:,} period(s) come before the drivers begin, and are left out."
            notes.append(Note("history-cut", text))
        history = history.between(first, np.inf)
    seen = np.isfinite(history.rates)
    if not FEWEST_PERIODS <= seen.any(axis=1).sum() <= MOST_PERIODS:
        raise InputError(
            f"The history has {seen.any(axis=1).sum():,} period(s) with drivers before the projection "
            f"starts. The link needs {FEWEST_PERIODS} to {MOST_PERIODS:,}. Check the dates of history, "
            "covariates and scenarios."
        )
    thin = np.array(history.segments)[(history.rates > 0).sum(axis=0) < 3].tolist()
    if thin and history.moves is None:
        text = f"{listing(thin)} have losses in under 3 periods, so their projection rests on the prior."
        notes.append(Note("thin-segment", text))
    return history, tuple(notes)


def _fixed(periods: Ints, seasons: int) -> Floats:
    """The level, and seasonal terms that sum to zero over a year."""
    dummies = np.eye(seasons)[periods % seasons] - 1 / seasons
    return np.column_stack([np.ones(len(periods)), *(dummies.T if seasons > 1 else ())])


def _acting(drivers: Sequence[Driver], series: Sequence[str]) -> Bools:
    """(series, drivers)."""
    keys = [label_key(name) for name in series]
    for name in (name for driver in drivers for name in driver.segments if label_key(name) not in keys):
        raise InputError(f"A driver names the segment {quoted(name)}. Use one of {listing(series, 25)}.")
    return np.array([[not d.segments or key in map(label_key, d.segments) for d in drivers] for key in keys])


def _series(history: RateHistory) -> tuple[tuple[str, ...], list[Series]]:
    sizes = np.isfinite(history.rates) * (1.0 if history.sizes is None else history.sizes)
    defaults = np.nan_to_num(history.rates).clip(0, 1) * sizes
    counts, total = np.stack([sizes - defaults, defaults], axis=-1), defaults.sum(axis=0)
    least = 1e-6 if history.sizes is None else 0.5 / (sizes.sum(axis=0) + 1)
    pd = np.where(total > 0, total / np.maximum(sizes.sum(axis=0), 1), least).clip(max=1 - 1e-6)
    if history.moves is None:
        cuts, sized = _cuts(np.c_[1 - pd, pd]), history.sizes is not None
        return history.segments, [Series(counts[:, [i]], cuts[[i]], sized) for i in range(len(pd))]
    pd = np.where(total > 0, pd, np.minimum.accumulate(pd[::-1])[::-1])  # no riskier than a worse grade
    moves = history.moves[..., :-1]
    pooled = moves.sum(axis=0) + 1e-9 * np.eye(len(pd))
    return ("default", "migration"), [
        _widened(Series(counts, _cuts(np.c_[1 - pd, pd]))),
        _widened(Series(moves, _cuts(pooled))),
    ]


def _cuts(shares: Floats) -> Floats:
    tails = np.pad(shares[:, ::-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))
    return np.asarray(ndtri(tails / tails[:, :1]))


def _widened(series: Series) -> Series:
    """Thresholds that keep the pooled rate on average: E Phi(d + z) = Phi(d / sqrt(1 + var z))."""
    z = np.zeros(len(series.counts))
    for _ in range(6):
        values, information = series.linearised(z)
        z = (z + (values - z).clip(-0.4, 0.4)) * information / (information + 4)
    return replace(series, cuts=series.cuts * np.sqrt(1 + z.var()))


def _order(effects: Floats, correlation: Floats, rng: np.random.Generator) -> Ints:
    """(series, draws): an order in which the series' errors go together as their shocks do.

    That matters to the band of a total, and comes on top of what pooling gives them in common.
    """
    rising = (effects.sum(axis=2) + 1e-12 * rng.random(effects.shape[:2])).argsort(axis=0)
    scores = ndtri((rising.argsort(axis=0) + 0.5) / len(rising))
    normals = Normal(np.zeros(len(correlation)), correlation).draw(scores)
    return np.asarray(np.take_along_axis(rising, normals.argsort(axis=0).argsort(axis=0), axis=0).T)


def _correlation(samplers: Sequence[Sampler], draws: Sequence[Draws]) -> Floats:
    """Of the smoothed shocks, corrected for what smoothing loses, and drawn towards the average pair's."""
    persistence, spread = np.array([[d.persistence.mean(), d.spread.mean()] for d in draws]).T
    factors = np.column_stack([sampler.factor for sampler in samplers]) / spread
    shocks = (factors[1:] - persistence * factors[:-1]) / np.sqrt(1 - persistence**2)
    moments, apart = shocks.T @ shocks / len(shocks), 1 - np.eye(len(draws))
    size = np.sqrt(np.diag(moments)) + 1e-12
    shared = np.outer(size.clip(max=1), size.clip(max=1))
    found, weights = moments / np.outer(size, size) / shared, len(shocks) * shared**2 * apart
    average = ((weights * found).sum() + 2 * 0.5) / (weights.sum() + 2)
    blended = ((weights * found + 10 * average) / (weights + 10)).clip(-0.98, 0.98) * apart + np.eye(
        len(draws)
    )
    variances, axes = np.linalg.eigh(blended)
    positive = axes * np.maximum(variances, 0.02) @ axes.T
    return np.asarray(positive / np.sqrt(np.outer(np.diag(positive), np.diag(positive))))
