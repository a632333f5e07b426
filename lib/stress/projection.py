"""Rates and migrations along a scenario, over draws of the parameters and of the remaining factors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..credit.covariates import Covariates
from ..numerics.arrays import Floats, Ints
from ..numerics.chunks import seeded_rng
from .link import Link

USUAL_YEARS = 3
BAND = (0.05, 0.95)


@dataclass(frozen=True)
class Band:
    """The mean over paths, and the range that holds 90% of them."""

    mean: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, expected: Floats, realised: Floats | None = None) -> "Band":
        return cls(
            expected.mean(axis=0), *np.quantile(expected if realised is None else realised, BAND, axis=0)
        )

    def at(self, *index: Any) -> dict[str, Any]:
        return {name: np.asarray(values)[index].tolist() for name, values in vars(self).items()}


@dataclass(frozen=True)
class Projector:
    """The draws that all scenarios share, so that they differ by their economies alone."""

    link: Link
    periods: Ints
    remaining: Floats  # (paths per draw, draws, 1 + periods, series), from the period before the first
    seed: int

    @classmethod
    def of(cls, link: Link, periods: Ints, paths: int, seed: int) -> "Projector":
        rng = seeded_rng(seed, "remaining factors")
        return cls(link, periods, link.remaining(int(periods[-1]), len(periods) + 1, paths, rng), seed)

    def thinned(self) -> "Projector":
        """With a tenth of the draws, and one path for each."""
        link = replace(self.link, draws=tuple(draws.take(slice(None, None, 10)) for draws in self.link.draws))
        return replace(self, link=link, remaining=self.remaining[:1, ::10])

    def shifts(self, economy: Covariates) -> Floats:
        """(paths, periods, series)."""
        values = self.link.values(economy, int(self.periods[-1]))
        shifts = self.link.explained(values, len(self.periods)) + self.remaining[:, :, 1:]
        return shifts.reshape(-1, *shifts.shape[2:])

    def today(self, economy: Covariates) -> Floats:
        """(paths, series) in the period before the first, without its season."""
        values = self.link.values(economy, int(self.periods[0]) - 1)
        shifts = self.link.explained(values, 1, seasonal=False) + self.remaining[:, :, :1]
        return shifts.reshape(-1, shifts.shape[-1])

    def steps(self, shifts: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Each period's matrices, and their product so far, whose defaults are that period's alone."""
        reached = np.eye(len(self.link.thresholds))
        for period in range(shifts.shape[1]):
            matrices = self.link.matrices(shifts[:, period])
            step = reached @ matrices
            reached = step[..., :-1]
            yield matrices, step

    def accumulated(self, shifts: Floats, rates: Floats | None = None) -> Floats:
        """(paths, periods, segments). Rates and counts add up, and a cohort's defaults compound."""
        history, rates = self.link.history, self.link.rates(shifts) if rates is None else rates
        if history.kind == "migrations":
            return np.stack([step[..., -1] for _, step in self.steps(shifts)], axis=1).cumsum(axis=1)
        if history.kind == "defaults":
            return np.asarray(1 - (1 - rates).cumprod(axis=1))
        return np.asarray(rates.cumsum(axis=1) * history.scale)

    @property
    def weights(self) -> Floats:
        """Of the segments in the total: counts add up, and rates are averaged over the latest cohorts."""
        history = self.link.history
        return (
            np.ones(len(history.segments))
            if history.kind == "counts"
            else history.cohorts / history.cohorts.sum()
        )

    @property
    def year_ends(self) -> Ints:
        """How many periods have passed at the end of each year. The last may be short."""
        year = self.link.history.per_year
        return np.minimum(np.arange(year, len(self.periods) + year, year), len(self.periods))


@dataclass(frozen=True)
class Projection:
    """The last axis of each band is the segments."""

    rates: Band  # (periods, segments)
    yearly: Band  # (years, segments): what each year adds to `cumulative`
    cumulative: Band  # (segments,)
    total: Band
    totals: Floats  # (paths,): the draws behind `total`
    matrices: Floats | None  # (periods, grades, grades + 1)


def project(projector: Projector, shifts: Floats) -> Projection:
    link, history = projector.link, projector.link.history
    rates = observed = link.rates(shifts)
    expected = realised = projector.accumulated(shifts, rates)
    matrices = None
    if history.kind == "migrations":
        matrices = np.array([matrix.mean(axis=0) for matrix, _ in projector.steps(shifts)])
    else:
        observed = link.observed(rates, history.cohorts, seeded_rng(projector.seed, "noise"))
        realised = projector.accumulated(shifts, observed)
    years = (np.diff(sums[:, projector.year_ends - 1], axis=1, prepend=0.0) for sums in (expected, realised))
    totals = realised[:, -1] @ projector.weights
    return Projection(
        Band.of(rates * history.scale, observed * history.scale),
        Band.of(*years),
        Band.of(expected[:, -1], realised[:, -1]),
        Band.of(expected[:, -1] @ projector.weights, totals),
        totals,
        matrices,
    )
