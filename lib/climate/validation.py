"""Leave-one-year-out cross-validation, after section 4.4.2 of Cheng's thesis.

In each chosen month, patches of the sea are hidden around the 5th, 15th and 25th, and the minimum is
forecast at hidden cells whose neighbourhood the record has in full. A year's forecasts use reference
weeks and pooled minima of the other years, and a climatology fitted without any hidden value.
"""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...schemas.settings.sst import SstSettings
from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.chunks import seeded_rng
from .anomalies import fit_anomalies
from .axes import day_of_month, months_of
from .cube import Cube
from .forecast import Query, Sampler, sample_minima
from .lanes import Singles
from .minima import THRESHOLDS, complete_minima, empirical_cdf, twcrps
from .references import load_references, well_observed
from .sampling import gap_patches, spread_sample
from .survey import survey

SCORED = ("poisson", "least_squares", "screened", "ensemble")
POINTS_PER_DAY = 100
_TAIL = 0.05  # outside the central interval, on each side


class Design(NamedTuple):
    """What is hidden and where it is forecast. It depends on the record's gaps, never on its values."""

    hidden: dict[int, Bools]  # by day
    queries: list[Query]
    weeks: Ints  # the middle days of the reference weeks


class Trial(NamedTuple):
    """The forecasts for one day, by method, and what had been hidden."""

    query: Query
    cdfs: dict[str, Floats]  # (point, threshold)
    samples: dict[str, Singles]  # (point, sample); the benchmark has none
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


def design_validation(
    cube: Cube, discs: sparse.csr_array, settings: SstSettings, weeks: Ints, seed: int
) -> Design:
    window, months = settings.window, months_of(cube.dates)
    usual_days = np.arange(max(5, window + 1), 29 - window, max(10, 2 * window + 1))
    centres = well_observed(cube, window)
    centres = centres[np.isin(day_of_month(cube.dates[centres]), usual_days)]
    weeks = spread_sample(weeks, settings.validation_samples, seeded_rng(seed, "validation weeks"))
    design = Design({}, [], weeks)
    chosen = spread_sample(np.unique(months[centres]), settings.validation_months, seeded_rng(seed, "months"))
    for month in chosen.tolist():
        if not _other_years(cube, weeks, window, month // 12).any():
            continue
        rng, own = seeded_rng(seed, "hidden patches", month), centres[months[centres] == month]
        observed, wanted = cube.observed[own].mean() / len(cube.sea), settings.validation_gaps
        mask = gap_patches(
            cube.sea, max(1 - (1 - wanted) / observed, wanted / 2), settings.validation_scale, rng
        )
        candidates, days = np.flatnonzero(mask), np.add.outer(own, np.arange(-window, window + 1))
        around, values = discs[candidates], cube.read(days.ravel()).reshape(*days.shape, -1)
        for week, fields in zip(days, values, strict=True):
            cells = candidates[~np.isnan(complete_minima(around, fields, window)[:, 0])]
            if len(cells):
                design.queries.append(Query(int(week[window]), spread_sample(cells, POINTS_PER_DAY, rng)))
                design.hidden.update(dict.fromkeys(week.tolist(), mask))
    return design


def run_trials(
    cube: Cube, discs: sparse.csr_array, design: Design, settings: SstSettings, executor: Executor | None
) -> Iterator[Trial]:
    window, methods = settings.window, tuple(dict.fromkeys((*SCORED, settings.method)))
    training = fit_anomalies(cube, design.hidden)
    training.coefficients[0] -= settings.validation_shift
    whole = replace(training, hidden={})
    counts = survey(whole, discs, settings, executor, "Pooled benchmark").counts
    middles = np.arange(len(counts)) - window
    years, total = {_year(cube, query) for query in design.queries}, counts.sum(axis=0)
    pooled = {year: total - counts[~_other_years(cube, middles, window, year)].sum(axis=0) for year in years}
    fair_weeks = {year: _other_years(cube, design.weeks, window, year) for year in years}
    sampler = Sampler(cube.sea, discs, load_references(whole, design.weeks, window), methods)
    for query, minima in sample_minima(sampler, training, design.queries, executor, "Cross-validation"):
        year = _year(cube, query)
        # All folds share one set of reference weeks, and each discards the samples from its own year.
        fair = minima.samples.compress(fair_weeks[year], axis=2)
        samples = dict(zip(methods, fair, strict=True))
        with np.errstate(invalid="ignore"):
            cdfs = {"benchmark": np.tile(pooled[year][:-1] / pooled[year][-1], (len(query.cells), 1))}
        cdfs |= {method: empirical_cdf(own, THRESHOLDS) for method, own in samples.items()}
        week = whole.read(np.arange(query.day - window, query.day + window + 1))
        yield Trial(query, cdfs, samples, complete_minima(discs[query.cells], week, window)[:, 0])


def cross_validate(
    cube: Cube, discs: sparse.csr_array, design: Design, settings: SstSettings, executor: Executor | None
) -> Validation | None:
    """None if no point could be scored."""
    years, months, points, totals, covered = [], set(), [], [], []
    for trial in run_trials(cube, discs, design, settings, executor) if design.queries else ():
        scores = np.array([twcrps(cdf, trial.outcomes) for cdf in trial.cdfs.values()])
        scored = ~np.isnan(scores).any(axis=0)
        if scored.any():
            methods = tuple(trial.cdfs)
            years.append(_year(cube, trial.query))
            months.add(int(months_of(cube.dates[trial.query.day])))
            points.append(scored.sum())
            totals.append(scores[:, scored].sum(axis=1))
            covered.append([_covered(own, trial.outcomes)[scored].sum() for own in trial.samples.values()])
    if not years:
        return None
    distinct = np.unique(years)
    members = distinct[:, None] == years
    coverage = np.r_[np.nan, np.sum(covered, axis=0) / np.sum(points)]
    by_year = members @ np.array(points), members @ np.array(totals)
    return Validation(methods, distinct, *by_year, coverage, len(months), len(design.weeks))


def _covered(samples: Singles, outcomes: Singles) -> Bools:
    drawn = np.isfinite(samples).sum(axis=1)
    below, up_to = (samples < outcomes[:, None]).sum(axis=1), (samples <= outcomes[:, None]).sum(axis=1)
    return np.asarray((up_to >= _TAIL * drawn) & (below <= (1 - _TAIL) * drawn))


def _year(cube: Cube, query: Query) -> int:
    return int(months_of(cube.dates[query.day]) // 12)


def _other_years(cube: Cube, middles: Ints, window: int, year: int) -> Bools:
    """Which of the weeks around `middles` have no day in `year`."""
    ends = np.clip(np.add.outer([-window, window], middles), 0, len(cube.dates) - 1)
    return np.asarray((months_of(cube.dates[ends]) // 12 != year).all(axis=0))
