"""Migration counts per period."""

from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np

from ..credit.history import DefaultHistory
from ..errors import InputError
from ..io.periods import PeriodUnit, last_known, period_of
from ..notes import Notes
from ..numerics.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Durations:
    """Every rating change and the time spent in each grade, which only dated actions reveal."""

    changes: Floats  # (grades, grades + 1), with a zero diagonal
    years: Floats  # (grades,)


@dataclass(frozen=True)
class MigrationHistory:
    """Where each period's opening cohorts stood at its end. Withdrawn obligors are not counted."""

    periods: Ints  # consecutive, numbered as in `lib.io.periods`; one without counts is missing
    unit: PeriodUnit
    grades: tuple[str, ...]
    counts: Floats  # (periods, grades, grades + 1), default last
    warnings: Notes = ()
    durations: Durations | None = None
    as_of: date | None = None  # the day up to which it was read

    def defaults(self) -> DefaultHistory:
        obligors = self.counts.sum(axis=2)
        defaults = np.where(obligors > 0, self.counts[..., -1], np.nan)
        return DefaultHistory(self.periods, self.unit, self.grades, defaults, obligors, self.warnings)

    def during(self, keep: Bools) -> "MigrationHistory":
        """The periods marked in `keep`."""
        return replace(self, periods=self.periods[keep], counts=self.counts[keep], durations=None)

    def occupied(self) -> "MigrationHistory":
        """Without the grades that nobody holds."""
        held = self.counts.sum(axis=(0, 2)) + self.counts.sum(axis=(0, 1))[:-1] > 0
        grades = tuple(grade for grade, kept in zip(self.grades, held, strict=True) if kept)
        return replace(
            self, grades=grades, counts=self.counts[:, held][..., np.append(held, True)], durations=None
        )


def between(periods: Ints, unit: PeriodUnit, start: date | None, as_of: date | None) -> Bools:
    """Which periods begin on or after `start` and end by `as_of`."""
    keep = np.ones(len(periods), dtype=bool)
    if start is not None:
        keep &= periods > period_of(max(start, date(1000, 1, 1)) - timedelta(1), unit)
    if as_of is not None:
        keep &= periods <= last_known(as_of, unit)
    return keep


def survivors_and_defaults(history: DefaultHistory) -> Floats:
    """(periods, segments, 2), with zeros where a count is missing."""
    if history.obligors is None:
        raise InputError(
            "The default counts come without cohort sizes, which a probability of default needs. Add a "
            "column of obligors (--columns obligors=NAME), or model the counts with obligor defaults."
        )
    defaults = np.nan_to_num(history.defaults)
    return np.stack([history.exposure - defaults, defaults], axis=-1)
