"""Leave-one-year-out cross-validation, after section 4.4.2 of Cheng's thesis.

A year's forecasts use reference weeks and pooled minima of the other years, and a climatology fitted
without the hidden weeks. Their covariance is learned without any value that is hidden in that year.
The climatology keeps the other days of those months, or a cell of a short record would lose whole seasons.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...schemas.settings.sst import SstSettings
from ..analysis import Context
from ..numerics.arrays import Bools, Floats, Ints
from .anomalies import Anomalies, fit_anomalies
from .axes import months_of
from .covariance import LARGE_SEA
from .cube import Cube
from .forecast import Query, sample_minima
from .holdout import Design, hidden_by_month, in_other_years, observe
from .learning import Model, kept_model
from .minima import sample_twcrps, twcrps
from .references import load_references
from .sampler import Sampler, Source, kriged_weeks, kriging_references
from .simd import Singles

SCORED = ("poisson", "least_squares", "screened", "ensemble")
LEARNED = ("kriging", "blend")
SHARES = (1.0, 0.75, 0.5, 0.25, 0.0)  # of kriging in a blend; the first wins a tie
_MOST_HIDDEN = 0.25  # of the record, for one covariance to serve all years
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
    kriged_share: float | None = None  # the blend that scored best over all years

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
    cube: Cube, discs: sparse.csr_array, design: Design, settings: SstSettings, context: Context
) -> Iterator[Trial]:
    executor = context.executor
    window, years = settings.window, months_of(cube.dates) // 12
    training = fit_anomalies(cube, design.hidden)
    training.coefficients[0] -= settings.validation_shift
    whole = replace(training, hidden={})
    observed = observe(whole, discs, design.queries, window, executor)
    # All folds share one set of reference weeks, and each discards the samples from its own year.
    fair = {year: in_other_years(years, design.weeks, window, year) for year in observed.benchmarks}
    poisson = Source(load_references(whole, design.weeks, window), _poisson_methods(settings))
    folds = [set(years.tolist())]
    if settings.method in LEARNED:
        training = replace(training, hidden=hidden_by_month(cube, design))
        folds = _folds(training, years)
    for fold in folds:
        sources: tuple[Source, ...] = (poisson,)
        if settings.method in LEARNED:
            hidden = {day: mask for day, mask in training.hidden.items() if years[day] in fold}
            model = _training_model(replace(training, hidden=hidden), design.weeks, window, context)
            references = kriging_references(whole, design.weeks, window, model, executor)
            sources += (Source(references, ("kriging",), model, first_method=len(SCORED)),)
        sampler = Sampler(cube.sea, discs, sources)
        queries = [query for query in design.queries if years[query.day] in fold]
        for query, minima in sample_minima(sampler, training, queries, executor, "Cross-validation"):
            year = int(years[query.day])
            samples = minima.samples.compress(fair[year], axis=2)
            yield Trial(query, observed.benchmarks[year], samples, observed.outcomes[query.day])


def cross_validate(
    cube: Cube, discs: sparse.csr_array, design: Design, settings: SstSettings, context: Context
) -> Validation | None:
    """None if no point could be scored."""
    days, points, sums = [], [], []
    trials = run_trials(cube, discs, design, settings, context) if design.queries else ()
    for query, benchmark, samples, outcomes in trials:
        if settings.method in LEARNED:
            samples = _with_blends(samples)
        scores = np.vstack([twcrps(benchmark, outcomes), sample_twcrps(samples, outcomes)])
        covered = np.vstack([np.full(len(outcomes), np.nan), _covered(samples, outcomes)])
        scored = ~np.isnan(scores).any(axis=0)
        if scored.any():
            days.append(query.day)
            points.append(scored.sum())
            sums.append([scores[:, scored].sum(axis=1), covered[:, scored].sum(axis=1)])
    if not days:
        return None
    months = months_of(cube.dates[days])
    years = np.unique(months // 12)
    members = years[:, None] == months // 12
    totals, held = members @ np.swapaxes(sums, 0, 1)
    methods, share = ("benchmark", *_poisson_methods(settings)), None
    if settings.method in LEARNED:
        chosen, share = choose_shares(totals[:, len(methods) :])
        own = np.arange(len(years)), len(methods) + chosen
        totals, held = (np.column_stack([one[:, : len(methods) + 1], one[own]]) for one in (totals, held))
        methods += LEARNED
    return Validation(
        methods=methods,
        years=years,
        points=members @ np.array(points),
        totals=totals,
        coverage=held.sum(axis=0) / np.sum(points),
        months=len(np.unique(months)),
        weeks=len(design.weeks),
        kriged_share=share,
    )


def choose_shares(totals: Floats) -> tuple[Ints, float]:
    """From (year, share) scores: each year's blend as the other years choose it, and the best share."""
    overall = totals.sum(axis=0)
    return np.argmin(overall - totals, axis=1), SHARES[int(np.argmin(overall))]


def _poisson_methods(settings: SstSettings) -> tuple[str, ...]:
    return SCORED if settings.method in (*SCORED, *LEARNED) else (*SCORED, settings.method)


def _folds(training: Anomalies, years: Ints) -> list[set[int]]:
    """The years that share a covariance, which is learned without their hidden values.

    One that lacked most of the record would score far worse than the one that forecasts use. Then odd and
    even years each get their own, unless the sea is large and learning therefore slow.
    """
    tested = sorted({int(years[day]) for day in training.hidden})
    hidden = sum(mask.mean() for mask in training.hidden.values()) / len(years)
    if hidden < _MOST_HIDDEN or len(training.cube.sea) >= LARGE_SEA or len(tested) < 2:
        return [set(tested)]
    return [set(tested[::2]), set(tested[1::2])]


def _training_model(training: Anomalies, weeks: Ints, window: int, context: Context) -> Model:
    """What was hidden of the reference weeks is new to the model, so their residuals need less inflating."""
    model = kept_model(training, window, context.seed, context.workspace, context.executor)
    unseen = np.mean([training.hidden[day].mean() if day in training.hidden else 0 for day in weeks.tolist()])
    return replace(model, inflation=float(model.inflation ** (1 - unseen)))


def _with_blends(samples: Singles) -> Singles:
    """The last two methods are the ensemble and kriging. Kriging gives way to the blends of `SHARES`."""
    blends = [np.where(kriged_weeks(samples.shape[2], share), samples[-1], samples[-2]) for share in SHARES]
    return np.concatenate([samples[:-1], blends])


def _covered(samples: Singles, outcomes: Singles) -> Bools:
    """(method, point): whether the outcome lies in the central interval of the samples."""
    drawn = np.isfinite(samples).sum(axis=2)
    below, up_to = (samples < outcomes[:, None]).sum(axis=2), (samples <= outcomes[:, None]).sum(axis=2)
    return np.asarray((up_to >= _TAIL * drawn) & (below <= (1 - _TAIL) * drawn))
