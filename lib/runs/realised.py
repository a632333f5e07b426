"""Lines up a backfill's forecasts with the losses that followed them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import Unpack

import numpy as np

from ...schemas.manifest import Manifest
from ...schemas.settings.base import ReadOptions, Source
from ...schemas.settings.study import Study
from ...schemas.tables.realised import RealisedSchema
from ..analysis import Context
from ..credit.book_file import read_portfolio
from ..credit.default_counts import read_default_counts
from ..credit.history import DefaultHistory
from ..credit.segments import SEGMENT_COLUMNS, segment_positions
from ..errors import InputError
from ..io.periods import PeriodUnit, last_known
from ..io.settings import source_of
from ..io.study_file import dated
from ..io.table import read_table
from ..io.units import Unit
from ..migration.analysis import read_history

_ADVICE = 'Add realised = "FILE" under [inputs], with the columns period and loss.'


@dataclass(frozen=True)
class Realised:
    unit: PeriodUnit
    losses: dict[int, float]  # by period
    basis: str  # where the losses come from, in words
    money: Unit = field(default_factory=Unit)


def read_realised(path: str | Path | Source, **options: Unpack[ReadOptions]) -> Realised:
    table = read_table(source_of(path, **options), RealisedSchema)
    table.refuse_repeats("period")
    assert table.unit is not None
    losses = dict(table.frame.select("period", "loss").iter_rows())
    return Realised(table.unit, losses, f"the realised losses in {table.cells.source.path.name}", table.money)


def by_forecast_period(runs: Sequence[Manifest], unit: PeriodUnit) -> dict[int, Manifest]:
    """Each period's forecast: the last run made before the period was over."""
    return {last_known(run.as_of, unit) + 1: run for run in runs if run.as_of}


def what_happened(study: Study, runs: Sequence[Manifest]) -> Realised:
    """The losses to test the runs' capital against. An `InputError` says why there are none."""
    latest, capital = dated(study, runs[-1].as_of), runs[-1].summary["capital"]
    horizon = capital.get("period") or "year"
    if latest.inputs.realised is not None:
        realised = read_realised(latest.inputs.realised)
        if realised.unit != horizon:
            raise InputError(f"VaR is for a {horizon}, but the realised losses are per {realised.unit}.")
        book = latest.inputs.portfolio
        converted = capital.get("book", {}).get("currency") if latest.inputs.fx else None
        return realised if book is None or realised.money == Unit() else _in_unit(realised, book, converted)
    history = _whole_history(latest, capital.get("model"))
    if capital.get("unit") == "defaults":
        # A period with a missing segment would understate what happened.
        whole = (history.observed == (history.observed.cumsum(axis=0) > 0)).all(axis=1)
        whole &= history.observed.any(axis=1)
        totals = dict(zip(history.periods[whole].tolist(), history.totals[whole].tolist(), strict=True))
        return Realised(history.unit, totals, "the defaults in the history")
    if history.obligors is None or history.unit != horizon or study.inputs.portfolio is None:
        raise InputError(f"The default history does not tell the book's loss per {horizon}. {_ADVICE}")
    losses = {
        period: loss
        for period, run in by_forecast_period(runs, history.unit).items()
        if np.isfinite(loss := _implied_loss(dated(study, run.as_of), run.as_of, history, period))
    }
    basis = "the book's loss at the history's default rates, without migration or single-name risk"
    return Realised(history.unit, losses, basis)


def _in_unit(realised: Realised, book: Source, converted: str | None = None) -> Realised:
    """The losses in the unit of VaR: that of the book's header, in the currency it was `converted` into."""
    ours, theirs = realised.money, read_portfolio(book).money
    theirs = replace(theirs, currency=converted or theirs.currency)
    if ours.clashes(theirs):
        raise InputError(f"The realised losses are in {ours}, but the book is in {theirs}. Convert them.")
    losses = {period: loss * ours.factor(theirs) for period, loss in realised.losses.items()}
    how = "taken to be in the book's unit" if ours.leaves_open(theirs) else f"in {theirs}"
    return replace(realised, losses=losses, basis=f"{realised.basis}, {how}")


def _whole_history(study: Study, model: str | None) -> DefaultHistory:
    """The history to which capital's model was fitted, or else any, without the as-of date's cut."""
    inputs, defaults = study.inputs, study.defaults
    if inputs.history is not None and defaults is not None and model != "calibrate":
        return read_default_counts(inputs.history, defaults.every, defaults.gaps)
    if study.calibrate is not None:
        history = read_history(study.calibrate, Context(inputs))
        return history if isinstance(history, DefaultHistory) else history.defaults()
    raise InputError(f"The study has no file of defaults or ratings to say what happened. {_ADVICE}")


def _implied_loss(study: Study, as_of: date | None, history: DefaultHistory, period: int) -> float:
    assert study.inputs.portfolio is not None and study.capital is not None and history.obligors is not None
    if period not in history.periods:
        return np.nan
    book = Context.of(study, as_of, None).restated(read_portfolio(study.inputs.portfolio))
    row = period - history.periods[0]
    if book.has("guarantor") and (book.numbers("guaranteed", 0.0) > 0).any():
        raise InputError(f"Default rates do not tell the loss of a book with guarantees. {_ADVICE}")
    lgd = book.lgd() if study.capital.lgd is None else study.capital.lgd
    with np.errstate(invalid="ignore"):  # an empty cohort has no rate, so its loans' loss is not known
        rates = np.append(history.defaults[row] / history.obligors[row], 1.0)  # last, loans in default
    for column in filter(book.has, SEGMENT_COLUMNS):
        segment = segment_positions(book, column, history.segments)
        if not segment.null_count():
            return float(book.numbers("ead") * lgd @ rates[segment.to_numpy()])
    raise InputError(f"The book's ratings or sectors are not those of the default history. {_ADVICE}")
