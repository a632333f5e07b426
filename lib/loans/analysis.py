"""The `[loans]` analysis: from Freddie Mac's files to defaults, losses and the live book."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ...schemas.settings.base import Source
from ...schemas.settings.loans import LoansSettings
from ..analysis import Context, Result
from ..credit.book import Book
from ..credit.history import DefaultHistory
from ..errors import InputError
from ..io.faults import listing
from ..io.held import read_once
from ..io.periods import period_label
from ..notes import Note, Notes
from ..numerics.sums import deterministic_mean, deterministic_total
from .book import REALISED_LGD, default_history, live_book, segment_figures
from .losses import OUTCOMES
from .tape import LoanTape, read_loans

if TYPE_CHECKING:
    import xarray as xr

_SEGMENT_FIGURES = ("loans", "defaults", "loss", "pd", "lgd", "live_balance")


@dataclass(frozen=True)
class LoansResult(Result):
    settings: LoansSettings
    tape: LoanTape
    segments: pl.DataFrame
    history: DefaultHistory | None  # None if the files do not reach the end of a period
    portfolio: Book | None  # None if no loan is live
    warnings: Notes = ()

    def figures(self) -> dict[str, Any]:
        tape, live = self.tape, self.tape.loans.filter("live")
        return {
            "loans": tape.loans.height,
            "defaults": tape.defaults.height,
            "total_loss": tape.total_loss,
            "mean_lgd": tape.defaults.select(deterministic_mean(REALISED_LGD)).item(),
            "rows": sum(vintage.rows for vintage in tape.vintages),
            "last_month": period_label(tape.last_month, "month"),
            "live_loans": live.height,
            "live_balance": round(deterministic_total(live["balance"]), 2),
            "outcomes": {name: int((tape.defaults["outcome"] == name).sum()) for name in OUTCOMES},
            "faults": tape.faults,
        }

    def to_dataset(self) -> xr.Dataset:
        import xarray as xr

        segments = self.segments["segment"].to_numpy().astype(object)
        figures = {
            name: ("segment", self.segments[name].cast(pl.Float64).to_numpy()) for name in _SEGMENT_FIGURES
        }
        dataset = xr.Dataset(figures, {"segment": segments}, {"default_days": self.settings.default_days})
        history = self.history
        if history is None:
            return dataset
        axes = {"period": np.array(history.labels, object), "segment": np.array(history.segments, object)}
        for name, values in (("period_defaults", history.defaults), ("period_obligors", history.obligors)):
            dataset[name] = xr.DataArray(values, axes, list(axes))
        return dataset

    def exports(self) -> dict[str, pl.DataFrame]:
        months = (_month_end(name) for name in ("default_month", "end_month"))
        tables = {"defaulted_loans": self.tape.defaults.select("loan", *months, "outcome", "ead", "loss")}
        history = self.history
        if history is not None and history.obligors is not None:
            period, segment = np.nonzero(history.observed)
            tables["default_counts"] = pl.DataFrame(
                {
                    "period": np.array(history.labels)[period],
                    "segment": np.array(history.segments)[segment],
                    "defaults": history.defaults[period, segment].astype(np.int64),
                    "obligors": history.obligors[period, segment].astype(np.int64),
                }
            )
        if self.portfolio is not None:
            tables["live_book"] = self.portfolio.frame
        return tables


def _month_end(name: str) -> pl.Expr:
    """A column of numbered months as dates."""
    return pl.date(pl.col(name) // 12, pl.col(name) % 12 + 1, 1).dt.month_end().alias(name)


def analyse(settings: LoansSettings, context: Context) -> LoansResult:
    tape = read_tape(settings, context)
    history = default_history(tape, settings.by, settings.every)
    segments = segment_figures(tape, settings.by)
    warnings = (*tape.warnings, *_book_diagnostics(segments))
    return LoansResult(settings, tape, segments, history, live_book(tape, settings.by), warnings)


def read_tape(settings: LoansSettings, context: Context) -> LoanTape:
    sources = context.inputs.loans
    if not sources:
        raise InputError('No loan files are given. Add loans = ["FILE", ...] under [inputs].')
    for source in sources:
        if options := [name for name, value in source if value != getattr(Source(path=source.path), name)]:
            raise InputError(
                f"{source.path}: {options[0]} applies to tables, not to loan files. Leave it out."
            )
    paths = [source.path for source in sources]
    return _tape(sources[0], paths, settings.default_days, context.as_of, context.workspace, context.executor)


@read_once
def _tape(_holder: Source, *arguments: Any) -> LoanTape:
    """The first of the sources keeps the tape of them all."""
    return read_loans(*arguments)


def _book_diagnostics(segments: pl.DataFrame) -> list[Note]:
    live, notes = segments.filter(pl.col("live_balance") > 0), []
    if names := live.filter(defaults=0)["segment"].to_list():
        notes.append(
            Note(
                "no-defaults",
                f"No loan of {listing(names)} has defaulted, so the live book has a PD of 0 there.",
            )
        )
    if live["lgd"].null_count():
        notes.append(Note("no-lgd", "No workout has ended with a known loss, so the live book has no LGD."))
    return notes
