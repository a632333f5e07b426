"""Writes generated loans as Freddie Mac's files, in the layout of any release."""

import io
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import polars as pl

from ..errors import InputError
from ..io.atomic import storage_errors
from ..io.periods import last_known
from ..numerics.sums import deterministic_total
from .layouts import (
    LATEST_RELEASE,
    ORIGINATION_FIELDS,
    PERFORMANCE_FIELDS,
    RECOVERIES,
    SIGNS_FLIPPED,
    width_in,
)
from .simulate import TERM, balance_in, simulate_loans

MAX_LOANS = 999_999  # the serial number of an old loan id has six digits
_BATCH_LOANS = 10_000
_EXPENSE_SHARES = (0.25, 0.3, 0.4)  # legal, maintenance, taxes; the rest is miscellaneous

Fields = Mapping[int, pl.Expr | str | None]


@dataclass(frozen=True)
class GeneratedLoans:
    """What was written, and what a reader should find in it with defaults at 180 days."""

    paths: tuple[Path, ...]
    loans: int
    rows: int
    defaults: int
    total_loss: float
    truth: pl.DataFrame  # each loan's terms and events, also those after the cut-off


def generate_loan_files(
    folder: str | Path,
    loans: int = 20_000,
    seed: int = 1,
    release: int = 47,
    *,
    years: range = range(2003, 2013),
    cut_off: date = date(2019, 12, 31),
    zipped: bool = True,
    price_drop: float = 0.1,
) -> GeneratedLoans:
    """Write a sample, one pair of files per vintage year. The seed fixes the loans in every release.

    `price_drop` is the fall in the log of sale prices for each rise of 1 in the log of the default hazard.
    """
    last_month = last_known(cut_off, "month")
    if not (8 <= release <= LATEST_RELEASE and 1 <= loans <= MAX_LOANS):
        raise InputError(f"Give a release from 8 to {LATEST_RELEASE}, and 1 to {MAX_LOANS:,} loans.")
    if not years or years[0] < 1999 or 12 * years[-1] + 11 > last_month:
        raise InputError("The vintage years must lie between 1999 and the cut-off.")
    truth = simulate_loans(loans, seed, years, last_month, price_drop).with_columns(loan=_loan_id(release))
    paths, rows = [], 0
    with storage_errors(folder):
        Path(folder).mkdir(parents=True, exist_ok=True)
        for (year,), vintage in truth.group_by(pl.col("origination") // 12, maintain_order=True):
            origination, performance = io.BytesIO(), io.BytesIO()
            _write(vintage, _origination(release), width_in(release, "origination"), origination)
            for batch in vintage.iter_slices(_BATCH_LOANS):
                months = _monthly_rows(batch, release, last_month)
                _write(months, _performance(release), width_in(release, "performance"), performance)
                rows += months.height
            kind = "perf" if release >= SIGNS_FLIPPED else "svcg"
            files = {f"sample_orig_{year}.txt": origination, f"sample_{kind}_{year}.txt": performance}
            paths += _save(files, Path(folder), f"sample_{year}.zip" if zipped else None)
    defaults = int((truth["default_month"] <= last_month).sum())
    return GeneratedLoans(
        tuple(paths), loans, rows, defaults, round(deterministic_total(truth["loss"]), 2), truth
    )


def _save(files: Mapping[str, io.BytesIO], folder: Path, archive_name: str | None) -> list[Path]:
    if archive_name is None:
        for name, content in files.items():
            (folder / name).write_bytes(content.getbuffer())
        return [folder / name for name in files]
    with zipfile.ZipFile(folder / archive_name, "w") as archive:
        for name, content in files.items():
            # An entry without a date keeps the zip the same from run to run.
            archive.writestr(zipfile.ZipInfo(name), content.getvalue(), zipfile.ZIP_DEFLATED, 1)
    return [folder / archive_name]


def _write(frame: pl.DataFrame, fields: Fields, width: int, target: io.BytesIO) -> None:
    columns = (fields.get(place) for place in range(1, width + 1))
    expressions = [column if isinstance(column, pl.Expr) else pl.lit(column, pl.String) for column in columns]
    table = frame.select(expression.alias(str(i)) for i, expression in enumerate(expressions))
    table.write_csv(target, separator="|", include_header=False, quote_style="never", float_precision=2)


def _loan_id(release: int) -> pl.Expr:
    year, quarter = pl.col("origination") // 12 % 100, pl.col("origination") % 12 // 3 + 1
    serial = pl.int_range(1, pl.len() + 1)
    prefix, digits = ("F", 7) if release >= 27 else ("F1", 6)
    return pl.format(prefix + "{}Q{}{}", _padded(year, 2), quarter, _padded(serial, digits))


def _padded(number: pl.Expr, digits: int) -> pl.Expr:
    return number.cast(pl.String).str.zfill(digits)


def _written(month: pl.Expr) -> pl.Expr:
    return month // 12 * 100 + month % 12 + 1


def _origination(release: int) -> Fields:
    new, serial = release >= SIGNS_FLIPPED, pl.col("loan").str.slice(-6).cast(pl.Int64)
    seller = pl.when(serial % 3 == 0).then(pl.lit("GENERATED BANK, N.A."))
    dti = pl.when(serial % 47 != 0).then(pl.col("dti").cast(pl.String))
    terms = {name: pl.col(name) for name in ORIGINATION_FIELDS} | {
        "first_payment": _written(pl.col("first_payment")),
        "maturity": _written(pl.col("origination") + TERM),
        "insurance": pl.col("insurance") if new else _padded(pl.col("insurance"), 3),
        "dti": dti.otherwise(pl.lit("999" if release >= 19 else "   ")),
        "amount": pl.col("amount") if new else pl.col("amount").cast(pl.Int64),
        "note_rate": _rate(),
    }
    # The reader skips the other fields, so they only have to look real.
    fixed = {3: "N", 7: "1", 8: "P", 14: "R", 15: "N", 16: "FRM", 18: "SF", 21: "P", 22: str(TERM)}
    if new:
        fixed |= {23: "2", 25: "N", 28: "N", 29: "7", 30: "N", 31: "9999"}
    else:
        fixed |= {23: "02", 25: "Other servicers", 28: "9", 30: "2", 31: "N", 32: "7"}
    return {
        **fixed,
        9: pl.col("ltv"),
        19: pl.concat_str(100 + serial % 900, pl.lit("" if new else "00")),
        24: seller.otherwise(pl.lit("OTHER" if new else "Other sellers")),
        **{ORIGINATION_FIELDS[name]: value for name, value in terms.items()},
    }


def _rate() -> pl.Expr:
    return pl.col("note_rate").cast(pl.String).str.pad_end(5, "0")


def _monthly_rows(loans: pl.DataFrame, release: int, last_month: int) -> pl.DataFrame:
    month, stop = pl.col("month"), pl.col("exit_month").clip(upper_bound=last_month) + 1
    rows = loans.with_columns(rate=_rate(), month=pl.int_ranges("origination", stop)).explode("month")
    if release < 29:
        rows = rows.filter((month <= pl.col("reo_month")) | (month == pl.col("exit_month")))
    age = month - pl.col("origination")
    early = (balance_in(month) / 1000).round() * 1000 if release >= 14 else pl.lit(0.0)
    balance = pl.when(age <= 6).then(early).otherwise(balance_in(month))
    exits = month == pl.col("exit_month")
    return rows.with_columns(age=age, exits=exits, balance=pl.when(exits).then(0.0).otherwise(balance))


def _performance(release: int) -> Fields:
    new, month = release >= SIGNS_FLIPPED, pl.col("month")
    behind = (month > pl.col("last_paid")) & (month < pl.col("cure_month"))
    late = pl.when(behind).then(month - pl.col("last_paid")).otherwise(month == pl.col("slip_month"))
    status = _padded(late.clip(0, 99), 2) if new else late.cast(pl.String)
    foreclosed = pl.when(month >= pl.col("reo_month")).then(pl.lit("RA" if release >= 29 else "R"))
    paid_in, paid_out = (-1, 1) if new else (1, -1)
    parts = [(pl.col("expenses") * share).round(2) for share in _EXPENSE_SHARES]
    parts.append(pl.col("expenses") - pl.sum_horizontal(parts))
    monthly = {name: pl.col(name) for name in ("balance", "age", "rate")} | {
        "month": _written(month),
        "status": foreclosed.otherwise(status),
        "deferred": pl.lit(0.0),
    }
    final = {
        "code": _padded(pl.col("code").replace(_older_codes(release)), 2),
        "exit_month": _written(month),
        "last_paid": pl.when(behind).then(_written(pl.col("last_paid"))),
        **{name: (paid_in * pl.col(name)).replace(-0.0, 0.0) for name in RECOVERIES},
        "expenses": paid_out * pl.col("expenses"),
        "reported_loss": paid_out * pl.col("loss"),
        "removal_balance": pl.col("removal_balance"),
        "interest": pl.col("interest"),
    }
    on_exit = {PERFORMANCE_FIELDS[name]: value for name, value in final.items()}
    on_exit |= {place: paid_out * part for place, part in enumerate(parts, start=18)}
    return {
        1: pl.col("loan"),
        6: TERM - pl.col("age"),
        26: "999",
        32: pl.col("balance"),
        33: "7",
        34: "OTHER",
        **{PERFORMANCE_FIELDS[name]: value for name, value in monthly.items()},
        **{place: pl.when("exits").then(value) for place, value in on_exit.items()},
    }


def _older_codes(release: int) -> dict[int, int]:
    """What stood for the exit codes that came after `release`."""
    codes = {96: (29, 6), 2: (21, 3), 15: (20, 3), 16: (35, 15 if release >= 20 else 1)}
    return {code: older if release < since else code for code, (since, older) in codes.items()}
