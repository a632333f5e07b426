"""From rating actions to cohort counts and durations.

A period's cohort is every obligor with a performing grade when it opens. A member that defaults at any
time in the period counts as a default, even if it is rated again before the end; it then joins the next
cohort. Any other member that ends the period withdrawn is censored: it leaves that period's count.
"""

from datetime import date

import numpy as np
import polars as pl

from ...schemas.settings.base import Frequency
from ..credit.scales import WITHDRAWN
from ..errors import InputError
from ..formats import percent
from ..io.periods import PER_YEAR, last_known, period_end, period_label, period_of
from ..notes import Note
from ..numerics.arrays import Floats, Ints
from .actions import RatingActions
from .history import Durations, MigrationHistory, between

_CLOSING_DAYS = {"year": 21, "quarter": 14, "month": 7}  # an action this near a period's end completes it
_SILENT_SHARE = 0.05  # of the obligor-periods


def count_cohorts(
    actions: RatingActions, every: Frequency, start: date | None = None, as_of: date | None = None
) -> MigrationHistory:
    notes: list[Note] = []
    periods, default = _whole_periods(actions, every, start, as_of, notes), len(actions.grades)
    day, state = pl.col("date"), pl.col("state")
    period = (
        day.dt.year().cast(pl.Int64) * PER_YEAR[every]
        + (day.dt.month().cast(pl.Int64) - 1) * PER_YEAR[every] // 12
    )
    same = pl.col("obligor") == pl.col("obligor").shift(1)
    frame = actions.frame.with_columns(at=period - int(periods[0]), before=pl.when(same).then(state.shift(1)))
    frame = frame.filter(pl.col("at") < len(periods)).with_columns(pl.col("before").fill_null(WITHDRAWN))

    # One row for each period in which an obligor has an action. In all others it stays where it is.
    active = frame.group_by("obligor", "at", maintain_order=True).agg(
        opening=pl.col("before").first(), closing=state.last(), defaulted=(state == default).any()
    )
    obligor, at, opening, closing, defaulted = (column.to_numpy() for column in active)
    outcome = np.where(defaulted, default, closing)
    member = (at >= 0) & (opening >= 0) & (opening < default)
    counted = member & (outcome != WITHDRAWN)
    counts = np.zeros((len(periods), default, default + 1))
    np.add.at(counts, (at[counted], opening[counted], outcome[counted]), 1)

    rated = (closing >= 0) & (closing < default)
    quiet = np.zeros((len(periods) + 1, default))
    np.add.at(quiet, ((at + 1).clip(min=0)[rated], closing[rated]), 1)
    np.add.at(quiet, (_next(obligor, at, len(periods)).clip(min=0)[rated], closing[rated]), -1)
    counts[:, range(default), range(default)] += quiet.cumsum(axis=0)[:-1]

    inside = frame.filter(pl.col("at") >= 0)
    events = int(((inside["state"] == default) & (inside["before"] != default)).sum())
    returns = int(((inside["before"] == default) & inside["state"].is_between(0, default - 1)).sum())
    facts = {
        "withdrawal(s) left their period's cohort, as censored.": int((member & ~counted).sum()),
        "new rating(s) after a default start a fresh history.": returns,
        "default(s) fall in no cohort: the obligor had no performing grade when the period opened, or had "
        "already defaulted in it.": events - int(counts[..., -1].sum()),
    }
    notes += [Note("cohort-rules", f"{number:,} {fact}") for fact, number in facts.items() if number]
    notes += _long_silence(counts, periods, every, at)
    window = period_end(int(periods[0]) - 1, every), period_end(int(periods[-1]), every)
    return MigrationHistory(
        periods, every, actions.grades, counts, tuple(notes), _durations(frame, default, window)
    )


def _whole_periods(
    actions: RatingActions, every: Frequency, start: date | None, as_of: date | None, notes: list[Note]
) -> Ints:
    first, last = actions.frame["date"].sort().gather([0, -1])
    periods = np.arange(period_of(first, every) + 1, period_of(last, every) + 1)
    periods = periods[between(periods, every, start, as_of)]
    if len(periods) and (period_end(int(periods[-1]), every) - last).days > _CLOSING_DAYS[every]:
        label, stop = period_label(int(periods[-1]), every), f"the actions stop on {last}"
        # If a whole period has passed since without an action, the file has ended rather than gone quiet.
        if as_of is None or last_known(as_of, every) > period_of(last, every):
            periods = periods[:-1]
            notes.append(
                Note(
                    "incomplete-period",
                    f"Left out {label}, since {stop}. If it is complete, give its end as --as-of.",
                )
            )
        else:
            notes.append(
                Note(
                    "periods-assumed-complete",
                    f"Took {label} as complete because of the as-of date, though {stop}.",
                )
            )
    if not len(periods):
        raise InputError(
            f"The rating actions run from {first} to {last}, which leaves no whole {every} to follow a "
            "cohort through. Give a longer history, an earlier --start or a shorter --every."
        )
    return periods


def _long_silence(counts: Floats, periods: Ints, every: Frequency, active: Ints) -> list[Note]:
    """One mistyped year adds periods in which nobody moves or defaults, and they dilute every rate.

    `active` has the positions among `periods` of those with an action.
    """
    bounds = np.unique([-1, *np.unique(active).clip(min=-1), len(periods)])
    widest = np.diff(bounds).argmax()
    silent = slice(bounds[widest] + 1, bounds[widest + 1])
    if len(periods[silent]) < 2 * PER_YEAR[every] or counts[silent].sum() <= _SILENT_SHARE * counts.sum():
        return []
    first, last = (period_label(int(period), every) for period in periods[silent][[0, -1]])
    text = (
        f"No action is dated in {first} to {last}, so nobody moves or defaults in "
        f"{percent(counts[silent].sum() / counts.sum(), 0)} of the history. Check the dates on either side."
    )
    return [Note("long-silence", text)]


def _next(obligor: Ints, values: Ints, end: int) -> Ints:
    """Each row's following value, or `end` in an obligor's last row."""
    return np.append(np.where(obligor[1:] == obligor[:-1], values[1:], end), end)


def _durations(frame: pl.DataFrame, default: int, window: tuple[date, date]) -> Durations:
    obligor, at, state, before = (frame[name].to_numpy() for name in ("obligor", "at", "state", "before"))
    opens, closes = pl.Series(window).cast(pl.Int64)
    days = frame["date"].cast(pl.Int64).to_numpy().clip(min=opens)
    rated = (state >= 0) & (state < default)
    years = np.bincount(state[rated], (_next(obligor, days, closes) - days)[rated], default) / 365.25
    moved = (at >= 0) & (before >= 0) & (before < default) & (state >= 0) & (state != before)
    changes = np.zeros((default, default + 1))
    np.add.at(changes, (before[moved], state[moved]), 1)
    return Durations(changes, years.astype(np.float64))
