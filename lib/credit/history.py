"""Default counts per period and segment."""

from dataclasses import dataclass, replace
from datetime import date
from typing import Literal, Protocol, runtime_checkable

import numpy as np

from ..errors import InputError
from ..io.periods import PeriodUnit, last_known, period_label, period_time
from ..notes import Notes
from ..numerics.arrays import Bools, Floats, Ints

Gaps = Literal["missing", "zero"]


@dataclass(frozen=True)
class DefaultHistory:
    """Consecutive periods by segments. NaN marks a count that is missing, which is not a zero."""

    periods: Ints  # (periods,), numbered as in `lib.io.periods`
    unit: PeriodUnit
    segments: tuple[str, ...]
    defaults: Floats  # (periods, segments)
    obligors: Floats | None = None  # cohort sizes at the start of each period; positive wherever observed
    warnings: Notes = ()
    # (segments,) each one's first period in the file, where the zeros before it were filled in
    first_listed: Ints | None = None

    def __len__(self) -> int:
        return len(self.periods)

    @property
    def observed(self) -> Bools:
        return ~np.isnan(self.defaults)

    @property
    def seen(self) -> Bools:
        """The segments that have a count in some period."""
        return np.asarray(self.observed.any(axis=0))

    @property
    def known(self) -> Bools:
        """The seen segments, less those that only later periods reveal."""
        if self.first_listed is None or not len(self):
            return self.seen
        return np.asarray(self.seen & (self.first_listed <= self.periods[-1]))

    @property
    def defaulted(self) -> Bools:
        """The segments that have had a default."""
        return np.asarray((self.defaults > 0).any(axis=0))

    @property
    def observed_periods(self) -> int:
        return int(self.observed.any(axis=1).sum())

    @property
    def total_defaults(self) -> int:
        return int(np.nansum(self.defaults))

    @property
    def totals(self) -> Floats:
        """Each period's defaults over its observed segments; NaN where there are none."""
        return np.where(self.observed.any(axis=1), np.nansum(self.defaults, axis=1), np.nan)

    @property
    def exposure(self) -> Floats:
        """What multiplies the default rate: the cohort size or else 1, and 0 where the count is missing."""
        return np.where(self.observed, 1.0 if self.obligors is None else self.obligors, 0.0)

    @property
    def latest_exposure(self) -> Floats:
        """Each segment's last stated cohort size, which is 0 if it has run off. 1 without cohort sizes."""
        if self.obligors is None:
            return np.ones(len(self.segments))
        last = len(self) - 1 - np.isfinite(self.obligors)[::-1].argmax(axis=0)
        latest: Floats = np.nan_to_num(self.obligors[last, np.arange(len(self.segments))])
        return latest

    @property
    def mean_rates(self) -> Floats:
        """Each segment's defaults per unit of exposure, over the whole history."""
        rates: Floats = np.nansum(self.defaults, axis=0) / self.exposure.sum(axis=0)
        return rates

    @property
    def labels(self) -> list[str]:
        return [period_label(int(period), self.unit) for period in self.periods]

    @property
    def times(self) -> Floats:
        """Each period's start in years, for the axis of a chart."""
        return np.array([period_time(int(period), self.unit) for period in self.periods])

    def correlations(self) -> Floats:
        """Between the segments' default rates, over the periods in which both are observed."""
        seen = self.observed.astype(float)
        rates = np.nan_to_num(self.defaults) / np.where(self.observed, self.exposure, 1.0)
        with np.errstate(all="ignore"):
            counts, sums = seen.T @ seen, rates.T @ seen
            variances = (rates**2).T @ seen - sums**2 / counts
            found: Floats = (rates.T @ rates - sums * sums.T / counts) / np.sqrt(variances * variances.T)
        return np.where(np.isfinite(found), found, np.nan)

    def rows(self, start: int, stop: int) -> "DefaultHistory":
        """A copy of the periods at positions `start` to `stop - 1`, with every segment."""
        obligors = None if self.obligors is None else self.obligors[start:stop].copy()
        periods, defaults = self.periods[start:stop].copy(), self.defaults[start:stop].copy()
        return replace(self, periods=periods, defaults=defaults, obligors=obligors)

    def only(self, keep: Bools) -> "DefaultHistory":
        """The segments marked in `keep`."""
        segments = tuple(name for name, kept in zip(self.segments, keep, strict=True) if kept)
        obligors = None if self.obligors is None else self.obligors[:, keep]
        first_listed = None if self.first_listed is None else self.first_listed[keep]
        defaults = self.defaults[:, keep]
        return replace(
            self, segments=segments, defaults=defaults, obligors=obligors, first_listed=first_listed
        )

    def until(self, as_of: date | None) -> "DefaultHistory":
        """The periods that had ended by `as_of`, and the segments known by then."""
        if as_of is None:
            return self
        past = self.rows(0, int(np.searchsorted(self.periods, last_known(as_of, self.unit), side="right")))
        if not past.known.any():
            raise InputError(
                f"The default history starts in {self.labels[0]}, and none of it is known by {as_of}. "
                "Give a later as-of date."
            )
        return past.only(past.known)


@runtime_checkable
class HoldsHistory(Protocol):
    """A result with a default history for others to use."""

    @property
    def history(self) -> DefaultHistory | None: ...
