"""Leave-one-year-out cross-validation, after section 4.4.2 of Cheng's thesis.

A year's forecasts use reference weeks and pooled minima of the other years, and a climatology fitted
without any hidden value.
"""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...schemas.settings.sst import SstSettings
from ..numerics.arrays import Bools, Floats, Ints
from .anomalies import fit_anomalies
from .axes import months_of
from .cube import Cube
from .forecast import Query, Sampler, sample_minima
from .holdout import Design, in_other_years, observe
from .minima import sample_twcrps, twcrps
from .references import load_references
from .simd import Singles

SCORED = ("poisson", "least_squares", "screened", "ensemble")
_TAIL = 0.05  # outside the central interval, on each side


class Trial(NamedTuple):
    """The forecasts for one day, and what had been hidden."""

    query: Query
    benchmark: Floats  # one CDF for all points
    samples: Singles  # (method, point, sample)
    outcomes: Singles


@dataclass(frozen=True)
class Validation:
    methods: tuple[str, ...]  # the benchmark first
    years: Ints
    points: Ints  # per year
    totals: Floats  # (year, method): the sum of the scores
    coverage: Floats  # per method: the share of outcomes in the central 90% interval
    months: int
    weeks: int  # reference weeks, before each year's own are left out

    @property
    def twcrps(self) -> Floats:
        return np.asarray(self.totals.sum(axis=0) / self.points.sum())

    @property
    def ratios(self) -> Floats:
        """Each method's score over the benchmark's."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.asarray(self.twcrps / self.twcrps[0])

    @property
    def ratio_errors(self) -> Floats:
        """Jackknife standard errors over years, since the points of one year move together."""
        if len(self.years) < 3:
            return np.full(len(self.methods), np.nan)
        others = self.totals.sum(axis=0) - self.totals
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.asarray(np.sqrt(len(self.years) - 1) * (others / others[:, :1]).std(axis=0))


def run_trials(
    cube: Cube, discs: sparse.csr_array, design: Design, settings: SstSettings, executor: Executor | None
) -> Iterator[Trial]:
    window, years = settings.window, months_of(cube.dates) // 12
    training = fit_anomalies(cube, design.hidden)
    training.coefficients[0] -= settings.validation_shift
    whole = replace(training, hidden={})
    observed = observe(whole, discs, design.queries, window, executor)
    # All folds share one set of reference weeks, and each discards the samples from its own year.
    fair = {year: in_other_years(years, design.weeks, window, year) for year in observed.benchmarks}
    sampler = Sampler(cube.sea, discs, load_references(whole, design.weeks, window), _methods(settings))
    for query, minima in sample_minima(sampler, training, design.queries, executor, "Cross-validation"):
        year = int(years[query.day])
        samples = minima.samples.compress(fair[year], axis=2)
        yield Trial(query, observed.benchmarks[year], samples, observed.outcomes[query.day])


def cross_validate(
    cube: Cube, discs: sparse.csr_array, design: Design, settings: SstSettings, executor: Executor | None
) -> Validation | None:
    """None if no point could be scored."""
    days, points, totals, covered = [], [], [], []
    trials = run_trials(cube, discs, design, settings, executor) if design.queries else ()
    for query, benchmark, samples, outcomes in trials:
        scores = np.vstack([twcrps(benchmark, outcomes), sample_twcrps(samples, outcomes)])
        scored = ~np.isnan(scores).any(axis=0)
        if scored.any():
            days.append(query.day)
            points.append(scored.sum())
            totals.append(scores[:, scored].sum(axis=1))
            covered.append(_covered(samples, outcomes)[:, scored].sum(axis=1))
    if not days:
        return None
    months = months_of(cube.dates[days])
    years = np.unique(months // 12)
    members = years[:, None] == months // 12
    return Validation(
        methods=("benchmark", *_methods(settings)),
        years=years,
        points=members @ np.array(points),
        totals=members @ np.array(totals),
        coverage=np.r_[np.nan, np.sum(covered, axis=0) / np.sum(points)],
        months=len(np.unique(months)),
        weeks=len(design.weeks),
    )


def _methods(settings: SstSettings) -> tuple[str, ...]:
    return tuple(dict.fromkeys((*SCORED, settings.method)))


def _covered(samples: Singles, outcomes: Singles) -> Bools:
    """(method, point): whether the outcome lies in the central interval of the samples."""
    drawn = np.isfinite(samples).sum(axis=2)
    below, up_to = (samples < outcomes[:, None]).sum(axis=2), (samples <= outcomes[:, None]).sum(axis=2)
    return np.asarray((up_to >= _TAIL * drawn) & (below <= (1 - _TAIL) * drawn))
