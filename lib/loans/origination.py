"""Reads an origination file."""

from pathlib import Path

import polars as pl

from ...schemas.tables.loans import OriginationSchema
from ..io.faults import SHOWN, TableError
from .fields import Lines, failures, field_fault
from .layouts import LOAN_ID, ORIGINATION_FIELDS
from .vintages import LoanFile

_BLOCK_BYTES = 1 << 24
_NOT_AVAILABLE = {"fico": 9999, "insurance": 999, "dti": 999, "ltv": 999}
_DESCRIPTIVE = ("fico", "insurance", "dti", "ltv", "note_rate")  # a loan can do without these


def read_origination(file: LoanFile) -> pl.DataFrame:
    """The schema's columns, and `out_of_range` where a descriptive value had to be set aside."""
    frames, numbers, done = [], [], 0
    for block in file.member.blocks(_BLOCK_BYTES):
        text = pl.Series(block.decode(errors="replace").split("\n")[:-1], dtype=pl.String)
        rows = pl.int_range(done + 1, done + len(text) + 1, eager=True)
        keep = (rows > file.skipped_lines) & (text.str.strip_chars() != "")
        lines = Lines(file, text.filter(keep), rows.filter(keep))
        frames.append(_typed(lines))
        numbers.append(lines.numbers)
        done += len(text)
    loans = pl.concat(frames)
    repeated = loans.select("loan", row=pl.concat(numbers)).filter(~pl.col("loan").is_first_distinct())
    if repeated.height:
        problem = "an earlier row has the same loan"
        faults = [field_fault(file, row, "loan", loan, problem) for loan, row in repeated.head(SHOWN).rows()]
        raise TableError(Path(file.name), faults, repeated.height)
    return loans


def _typed(lines: Lines) -> pl.DataFrame:
    text = lines.fields(list(ORIGINATION_FIELDS))
    lines.refuse("loan", ~text["loan"].str.contains(f"^{LOAN_ID}$").fill_null(False), "not a loan id")
    loans = text.with_columns(lines.numeric(column) for column in text.drop("loan", "state"))
    loans = loans.with_columns(
        lines.months(loans["first_payment"]),
        lines.months(loans["maturity"]),
        *(pl.col(name).replace(marker, None) for name, marker in _NOT_AVAILABLE.items()),
        out_of_range=False,
    )
    cases = failures(loans, OriginationSchema)
    if cases is not None:
        for name in _DESCRIPTIVE:
            bad = pl.int_range(pl.len()).is_in(cases.filter(column=name)["index"].to_list())
            loans = loans.with_columns(pl.when(~bad).then(name), pl.col("out_of_range") | bad)
        lines.validate(loans, OriginationSchema)
    return loans
