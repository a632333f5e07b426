"""The loan tape: every loan with its fate, as known at a cut-off."""

import json
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path

import polars as pl

from ...schemas.tables.loans import LAST_MONTH, REO_STATUS
from ..errors import InputError
from ..io.atomic import scratch_folder
from ..io.faults import listing
from ..io.periods import last_known, period_label
from ..io.settings import day_of
from ..io.workspace import WORKSPACE, load_or_build
from ..notes import Note, Notes
from ..numerics.chunks import map_chunks
from ..numerics.sums import deterministic_total, whole_sum
from .archives import find_members
from .follow import ROW_FAULTS, follow
from .layouts import has_old_form
from .losses import with_losses, with_outcomes
from .store import EXITS, ORIGINATION, folder_of, ingest
from .vintages import Vintage, find_vintages

_GRACE_MONTHS = 3  # for which a loan may be missing before its history counts as broken off
_HAS_REO_ROWS = 29  # the release from which a foreclosed loan has rows until its sale

# Each kind of fault, and what is done about it.
FAULTS = {
    "no_history": ("Loans with no monthly rows", "They count as loans, and in nothing else"),
    "unknown_loan_rows": ("Monthly rows of loans that the origination file lacks", "Left out"),
    "rows_after_exit": ("Rows after the exit of their loan", "Left out"),
    "repeated_rows": ("Rows that repeat a month of their loan", "The first is kept"),
    "loans_with_gaps": ("Loans with gaps in their months", "Durations are taken from dates"),
    "broken_off": ("Histories that stop early with no exit", "Censored there, and not in the live book"),
    "inconsistent_age": ("Rows whose loan age contradicts the dates", "Ages are not used"),
    "unknown_status": ("Rows with no delinquency status", "The last known one stands"),
    "missing_fico": ("Loans with no FICO score", "They join the lowest FICO class"),
    "out_of_range": ("Loans with an impossible FICO, LTV, DTI, insurance or rate", "Treated as missing"),
    "undisclosed_losses": ("Sales with no loss disclosed", "They are not taken as zero losses"),
    "unreconciled_losses": (
        "Losses that differ from the sum of their parts",
        "The file's loss column is used, unless only its sign differs",
    ),
}

_LOAN_COLUMNS = (
    *("loan", "fico", "first_payment", "maturity", "insurance", "dti", "amount", "ltv", "note_rate", "state"),
    *("first_month", "last_month", "balance", "rate", "status", "live", "default_month"),
)
_DEFAULT_COLUMNS = (
    *("loan", "fico", "first_payment", "amount", "default_month", "ead", "outcome", "end_month"),
    *("loss", "interest", "reconciled", "path_months", "path_balances"),
)


@dataclass(frozen=True)
class VintageSummary:
    label: str
    releases: str  # those that have the layout of its performance file
    loans: int
    rows: int
    defaults: int
    last_month: int


@dataclass(frozen=True)
class LoanTape:
    """Months are numbered as in `lib.io.periods`. Ratios and rates are in percent, as in the files."""

    loans: pl.DataFrame  # origination fields; first_month, last_month, balance, live, default_month
    defaults: pl.DataFrame  # ead, outcome, end_month, loss, and the balances since the default
    vintages: tuple[VintageSummary, ...]
    faults: dict[str, int]  # by the kinds of FAULTS
    default_days: int
    warnings: Notes = ()

    @property
    def total_loss(self) -> float:
        return round(deterministic_total(self.defaults["loss"]), 2)

    @property
    def last_month(self) -> int:
        return max(vintage.last_month for vintage in self.vintages)


@dataclass(frozen=True)
class _Request:
    workspace: Path
    late: int  # months
    cut_off: int


def read_loans(
    paths: str | Path | Sequence[str | Path],
    default_days: int = 180,
    as_of: date | str | None = None,
    workspace: str | Path = WORKSPACE,
    executor: Executor | None = None,
) -> LoanTape:
    """Read Freddie Mac files, zips or folders. Parsed vintages are kept under `workspace` for next time."""
    if default_days < 30 or default_days % 30:
        raise InputError(
            f"The files count whole months late: give a multiple of 30 days, not {default_days}."
        )
    files = [Path(path) for path in ([paths] if isinstance(paths, str | Path) else paths)]
    day = day_of(as_of)
    cut_off = LAST_MONTH if day is None else last_known(day, "month")
    request = _Request(Path(workspace).absolute(), default_days // 30, cut_off)
    with scratch_folder(request.workspace / "loans") as scratch:
        vintages, warnings = find_vintages(find_members(files, scratch))
        parts = map_chunks(_if_in_reach, request, vintages, executor, "Reading vintages")
        tapes = [
            part or _vintage_tape(request, vintage) for part, vintage in zip(parts, vintages, strict=True)
        ]
    if not any(tape.vintages[0].rows for tape in tapes):
        raise InputError(f"The loan files have no month that had ended by {as_of}. Give a later as-of date.")
    return _joined(tapes, vintages, warnings)


def _if_in_reach(request: _Request, vintage: Vintage) -> LoanTape | None:
    """None on a worker that does not share our disks."""
    places = (request.workspace, vintage.origination.member.path, vintage.performance.member.path)
    return _vintage_tape(request, vintage) if all(place.exists() for place in places) else None


def _vintage_tape(request: _Request, vintage: Vintage) -> LoanTape:
    def derive() -> LoanTape:
        read = partial(_derive, request, vintage)
        return load_or_build(folder_of(vintage, request.workspace), read, partial(ingest, vintage))

    if request.cut_off < LAST_MONTH:
        return derive()
    # The whole history's tape is kept too, so that the monthly rows need not be followed again.
    entry = folder_of(vintage, request.workspace, request.late)
    return load_or_build(entry, partial(_read_tape, request), lambda folder: _write_tape(derive(), folder))


def _read_tape(request: _Request, folder: Path) -> LoanTape:
    summary, faults = json.loads((folder / "counts.json").read_text())
    loans, defaults = (
        pl.read_parquet(folder / f"{name}.parquet", glob=False) for name in ("loans", "defaults")
    )
    return LoanTape(loans, defaults, (VintageSummary(**summary),), faults, 30 * request.late)


def _write_tape(tape: LoanTape, folder: Path) -> None:
    tape.loans.write_parquet(folder / "loans.parquet")
    tape.defaults.write_parquet(folder / "defaults.parquet")
    (folder / "counts.json").write_text(json.dumps([vars(tape.vintages[0]), tape.faults]))


def _derive(request: _Request, vintage: Vintage, folder: Path) -> LoanTape:
    origination = pl.read_parquet(folder / ORIGINATION, glob=False)
    followed, unknown_rows = follow(folder, origination, request.late, request.cut_off)
    exits = pl.read_parquet(folder / EXITS, glob=False).rename({"month": "exit_row_month"})
    keys = ["position", "exit_row_month"]
    exits = exits.cast({"exit_row_month": pl.Int32}).unique(keys, keep="first")
    last_month = followed.select(pl.col("last_month").max().fill_null(0)).item()
    if vintage.performance.layout.release < _HAS_REO_ROWS:
        for_sale = (pl.col("status") == REO_STATUS) & pl.col("exit_row_month").is_null()
        followed = followed.with_columns(
            last_month=pl.when(for_sale).then(last_month).otherwise("last_month")
        )
    running = pl.col("exit_row_month").is_null() & pl.col("last_month").is_not_null()
    recent = pl.col("last_month") >= last_month - _GRACE_MONTHS
    loans = (
        origination.hstack(followed)
        .filter((pl.col("rows") > 0) | (pl.col("first_payment") <= request.cut_off))
        .join(exits, on=keys, how="left", maintain_order="left")
        .with_columns(exit_month=pl.min_horizontal("exit_month", "exit_row_month"))
        .pipe(with_losses, vintage.performance)
        .pipe(with_outcomes)
        .with_columns(live=running & recent & pl.col("outcome").ne_missing("open"))
    )
    counts = loans.select(
        pl.col("out_of_range", *ROW_FAULTS),
        no_history=pl.col("rows") == 0,
        loans_with_gaps=pl.col("gaps") > 0,
        broken_off=running & ~recent,
        missing_fico=pl.col("fico").is_null(),
        undisclosed_losses=pl.col("outcome").is_in(["sold", "early_sale"]) & pl.col("loss").is_null(),
        unreconciled_losses="unreconciled",
    ).select(whole_sum(pl.all()))
    faults = counts.row(0, named=True) | {"unknown_loan_rows": unknown_rows}
    defaults = loans.filter(pl.col("outcome").is_not_null()).select(_DEFAULT_COLUMNS)
    rows, releases = int(loans["rows"].sum()) + unknown_rows, vintage.performance.layout.releases
    summary = VintageSummary(vintage.label, releases, loans.height, rows, defaults.height, last_month)
    return LoanTape(loans.select(_LOAN_COLUMNS), defaults, (summary,), faults, 30 * request.late)


def _joined(tapes: list[LoanTape], vintages: list[Vintage], warnings: list[Note]) -> LoanTape:
    loans = pl.concat([tape.loans for tape in tapes])
    if loans["loan"].n_unique() < loans.height:
        loan = loans["loan"].filter(loans["loan"].is_duplicated())[0]
        names = [v.origination.name for v, t in zip(vintages, tapes, strict=True) if loan in t.loans["loan"]]
        raise InputError(
            f"Loan {loan} is in both {names[0]} and {names[1]}. Give each vintage once: from one release, "
            "and either the sample or the full set."
        )
    faults: Counter[str] = Counter()
    for tape in tapes:
        faults.update(tape.faults)
    summaries = tuple(tape.vintages[0] for tape in tapes if tape.loans.height)
    ends = sorted({tape.last_month for tape in tapes if tape.loans["live"].any()})
    if ends and ends[-1] - ends[0] > _GRACE_MONTHS:
        warnings.append(
            Note(
                "mixed-dates",
                "The vintages end in several months "
                f"({listing([period_label(end, 'month') for end in ends])}), so the live book mixes dates. "
                "Use one release, or give an as-of date.",
            )
        )
    if len({has_old_form(vintage.origination.first_loans[0]) for vintage in vintages}) > 1:
        warnings.append(
            Note(
                "mixed-loan-ids",
                "The files have loan ids from before and after Release 27, so a loan may count twice.",
            )
        )
    defaults = pl.concat([tape.defaults for tape in tapes])
    counts = {kind: faults[kind] for kind in FAULTS}
    warnings += [
        Note("loan-faults", f"{FAULTS[k][0]}: {n:,}. {FAULTS[k][1]}.") for k, n in counts.items() if n
    ]
    return LoanTape(loans, defaults, summaries, counts, tapes[0].default_days, tuple(warnings))
