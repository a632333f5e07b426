"""Fit the link up to a past date, give it the economy that followed, and compare."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from ...schemas.settings.stress import Driver, StressSettings
from ..credit.covariates import Covariates
from ..errors import InputError
from ..io.periods import last_known
from ..numerics.arrays import Bools, Floats
from ..numerics.chunks import seeded_rng
from .history import RateHistory
from .link import fit_link
from .projection import USUAL_YEARS, Band


@dataclass(frozen=True)
class PastProjection:
    """Each segment's rates, summed over the periods that followed."""

    fitted_to: str
    periods: int
    segments: tuple[str, ...]
    projected: Band
    actual: Floats
    unchanged: Floats  # had the rates of the last year gone on

    @property
    def inside(self) -> Bools:
        return (self.projected.low <= self.actual) & (self.actual <= self.projected.high)

    def error(self, forecast: Floats) -> float:
        """The mean absolute log ratio, over the segments where both are above zero."""
        both = (self.actual > 0) & (forecast > 0)
        return float(np.abs(np.log(forecast[both] / self.actual[both])).mean()) if both.any() else np.nan

    def figures(self) -> dict[str, Any]:
        return {
            "periods": self.periods,
            "error": self.error(self.projected.mean),
            "error_unchanged": self.error(self.unchanged),
            "inside": int(self.inside.sum()),
            "segments": {
                name: self.projected.at(i) | {"actual": float(self.actual[i])}
                for i, name in enumerate(self.segments)
            },
        }


def project_past(
    when: str,
    history: RateHistory,
    covariates: Covariates,
    drivers: tuple[Driver, ...],
    settings: StressSettings,
    seed: int,
) -> PastProjection:
    last = _period(when, history)
    after = history.between(last + 1, last + (settings.periods or USUAL_YEARS * history.per_year))
    link, end = (
        fit_link(history.between(-np.inf, last), covariates, drivers, settings, seed),
        int(after.periods[-1]),
    )
    rng, periods, seen = seeded_rng(seed, "backtest"), len(after.periods), np.isfinite(after.rates)
    shifts = link.explained(link.values(covariates, end), periods) + link.remaining(
        end, periods, settings.paths, rng
    )
    rates = link.rates(shifts.reshape(-1, *shifts.shape[2:])) * seen * history.scale
    sizes = history.cohorts if after.sizes is None else after.sizes
    observed = link.observed(rates / history.scale, sizes, rng) * history.scale
    recent = link.history.rates[-history.per_year :]
    unchanged = np.nansum(recent, axis=0) / np.maximum(np.isfinite(recent).sum(axis=0), 1) * seen.sum(axis=0)
    kept = seen.any(axis=0)
    return PastProjection(
        history.label(last),
        periods,
        tuple(np.array(history.segments)[kept].tolist()),
        Band.of(rates.sum(axis=1)[:, kept], observed.sum(axis=1)[:, kept]),
        (np.nansum(after.rates, axis=0) * history.scale)[kept],
        (unchanged * history.scale)[kept],
    )


def _period(when: str, history: RateHistory) -> int:
    labels = {history.label(period): int(period) for period in history.periods[:-1]}
    found = labels.get(when.upper().replace(" ", ""))
    if found is None and len(when) == len("2007-12-31"):
        try:
            found = last_known(date.fromisoformat(when), history.unit)
        except ValueError:
            found = None
    if found is None or found not in labels.values():
        raise InputError(
            "--backtest takes a period of the history before its last, "
            f"{history.label(history.periods[-1])}, written in the same way. {when!r} is none."
        )
    return found
