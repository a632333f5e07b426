"""What cross-validation hides, and what the record says there.

In each chosen month, patches of the sea are hidden around the 5th, 15th and 25th. The points to forecast
are hidden cells whose neighbourhood the record has in full.
"""

from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...schemas.settings.sst import SstSettings
from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.chunks import LazyChunks, map_chunks, seeded_rng
from .anomalies import Anomalies
from .axes import day_of_month, months_of
from .cube import Cube
from .forecast import Query
from .minima import THRESHOLDS, complete_minima, counts_up_to
from .references import well_observed
from .sampling import gap_patches, spread_sample
from .simd import Singles

POINTS_PER_DAY = 100


class Design(NamedTuple):
    """What is hidden and where it is forecast. It depends on the record's gaps, never on its values."""

    hidden: dict[int, Bools]  # by day
    queries: list[Query]  # in the order of their days
    weeks: Ints  # the middle days of the reference weeks


class Observed(NamedTuple):
    """The record's complete minima."""

    outcomes: dict[int, Singles]  # at the cells of each query, by its day
    benchmarks: dict[int, Floats]  # by year: the CDF of those of all other years, at `THRESHOLDS`


def design_validation(
    cube: Cube, discs: sparse.csr_array, settings: SstSettings, weeks: Ints, seed: int
) -> Design:
    window, months = settings.window, months_of(cube.dates)
    usual_days = np.arange(max(5, window + 1), 29 - window, max(10, 2 * window + 1))
    centres = well_observed(cube, window)
    centres = centres[np.isin(day_of_month(cube.dates[centres]), usual_days)]
    weeks = spread_sample(weeks, settings.validation_samples, seeded_rng(seed, "validation weeks"))
    design, years = Design({}, [], weeks), months // 12
    chosen = spread_sample(np.unique(months[centres]), settings.validation_months, seeded_rng(seed, "months"))
    for month in chosen.tolist():
        if not in_other_years(years, weeks, window, month // 12).any():
            continue
        rng, own = seeded_rng(seed, "hidden patches", month), centres[months[centres] == month]
        observed, wanted = cube.observed[own].mean() / len(cube.sea), settings.validation_gaps
        share = max(1 - (1 - wanted) / observed, wanted / 2)
        mask = gap_patches(cube.sea, share, settings.validation_scale, rng)
        candidates, days = np.flatnonzero(mask), np.add.outer(own, np.arange(-window, window + 1))
        gaps = np.isnan(cube.read(days.ravel())).reshape(*days.shape, -1).any(axis=1)
        for week, near_gap in zip(days.tolist(), (discs[candidates] @ gaps.T).T, strict=True):
            if len(cells := candidates[~near_gap]):
                design.queries.append(Query(week[window], spread_sample(cells, POINTS_PER_DAY, rng)))
                design.hidden.update(dict.fromkeys(week, mask))
    return design


def hidden_by_month(cube: Cube, design: Design) -> dict[int, Bools]:
    """The patches, hidden for their whole month.

    Kriging learns from every day and looks at those around a gap. Were the patches in plain sight just
    before and after each week, it would score better than it does in a gap that lasts.
    """
    months = months_of(cube.dates).tolist()
    masks = {months[day]: mask for day, mask in design.hidden.items()}
    return {day: masks[month] for day, month in enumerate(months) if month in masks}


def in_other_years(years: Ints, middles: Ints, window: int, year: int) -> Bools:
    """Which of the weeks around the days `middles` have no day in `year`. `years` gives each day's."""
    first, last = np.searchsorted(years, [year, year + 1]) - [0, 1]
    return np.asarray((middles + window < first) | (middles - window > last))


def observe(
    anomalies: Anomalies,
    discs: sparse.csr_array,
    queries: list[Query],
    window: int,
    executor: Executor | None,
) -> Observed:
    """One pass over the record. A block gives the minima of the weeks that end in it."""

    def load(days: Ints) -> tuple[Singles, list[Query]]:
        first, last = int(days[0]) - window, int(days[-1]) - window
        own = [Query(day - first, cells) for day, cells in queries if first <= day <= last]
        return anomalies.read_with_lead(days, 2 * window), own

    blocks = LazyChunks(load, anomalies.cube.blocks())
    parts = list(map_chunks(_observe_block, (discs, window), blocks, executor, "Pooled benchmark"))
    outcomes = (own for _, found in parts for own in found)
    counts, years = np.concatenate([own for own, _ in parts]), months_of(anomalies.cube.dates) // 12
    middles, total, benchmarks = np.arange(len(counts)) - window, counts.sum(axis=0), {}
    for year in np.unique(years).tolist():
        others = total - counts[~in_other_years(years, middles, window, year)].sum(axis=0)
        with np.errstate(invalid="ignore"):
            benchmarks[year] = others[:-1] / others[-1]
    return Observed(dict(zip((query.day for query in queries), outcomes, strict=True)), benchmarks)


def _observe_block(
    shared: tuple[sparse.csr_array, int], block: tuple[Singles, list[Query]]
) -> tuple[Ints, list[Singles]]:
    """(week, threshold) counts, whose last column counts all complete minima, and the queries' outcomes."""
    (discs, window), (values, queries) = shared, block
    minima = complete_minima(discs, values, window).T.copy()
    return counts_up_to(minima, np.r_[THRESHOLDS, np.inf]), [minima[week, cells] for week, cells in queries]
