"""Typing and validating the fields of loan files. Types are never inferred from the values."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandera.polars as pa
import polars as pl
from numpy.typing import NDArray
from pandera.errors import SchemaErrors

from ..io.faults import SHOWN, Fault, TableError
from ..numerics.arrays import Floats
from .vintages import LoanFile

NOT_A_MONTH = "not a month written as YYYYMM"
_REMEDY = "Correct the row, or download the file again."


@dataclass(frozen=True)
class Lines:
    """Some lines of a loan file, each with its number there."""

    file: LoanFile
    text: pl.Series
    numbers: pl.Series

    @classmethod
    def of(cls, file: LoanFile, lines: list[tuple[int, bytes]]) -> "Lines":
        text = pl.Series([line.decode(errors="replace") for _, line in lines], dtype=pl.String)
        return cls(file, text, pl.Series([number for number, _ in lines], dtype=pl.Int64))

    def fields(self, names: list[str]) -> pl.DataFrame:
        """The named fields as stripped text: null if empty, or if the layout is too old to have them."""
        parts = self.text.str.split("|").alias("parts")
        wrong = (parts.list.len() != self.file.layout.width).arg_true()
        if len(wrong):
            raise self.wrong_width(wrong[0])
        places = self.file.layout.fields
        columns = {name: pl.col("parts").list.get(places[name] - 1, null_on_oob=True) for name in names}
        return parts.to_frame().select(**columns).select(pl.all().str.strip_chars().replace("", None))

    def wrong_width(self, position: int) -> TableError:
        problem = (
            f"{self.text[position].count('|') + 1} fields where the first row has {self.file.layout.width}. "
            "The file is cut off or damaged, or it joins two layouts. Download it again."
        )
        return TableError(Path(self.file.name), [Fault(problem, self.numbers[position])])

    def refuse(self, name: str, bad: pl.Series, problem: str) -> None:
        where = bad.fill_null(False).arg_true()
        if len(where):
            faults = [self._fault(position, name, problem) for position in where.head(SHOWN)]
            raise TableError(Path(self.file.name), faults, len(where))

    def _fault(self, position: int, name: str, problem: str) -> Fault:
        value = self.text[position].split("|")[self.file.layout.fields[name] - 1].strip()
        return field_fault(self.file, self.numbers[position], name, value, problem)

    def numeric(self, text: pl.Series) -> pl.Series:
        values = text.cast(pl.Float64, strict=False)
        if np.isfinite(values.to_numpy()).sum() < text.count():
            self.refuse(text.name, text.is_not_null() & ~values.is_finite().fill_null(False), "not a number")
        return values

    def months(self, written: pl.Series) -> pl.Series:
        """Numbers of the form YYYYMM as consecutive months."""
        values = written.to_numpy()
        months = month_numbers(values)
        if (bad := (months < 0) & ~np.isnan(values)).any():
            self.refuse(written.name, pl.Series(bad), NOT_A_MONTH)
        return pl.Series(written.name, months).scatter(np.flatnonzero(months < 0), None)

    def validate(self, frame: pl.DataFrame, schema: type[pa.DataFrameModel]) -> None:
        cases = failures(frame, schema)
        if cases is not None:
            faults = [self._fault(i, name, _explain(check)) for name, check, i in cases.head(SHOWN).rows()]
            raise TableError(Path(self.file.name), faults, cases.height)


def field_fault(file: LoanFile, row: int, name: str, value: str, problem: str) -> Fault:
    return Fault(f"{problem}. {_REMEDY}", row, f"{file.layout.fields[name]} ({name})", value)


def month_numbers(written: Floats) -> NDArray[np.int16]:
    """YYYYMM as consecutive months, and -1 for any other number."""
    whole = np.where((written >= 100_001) & (written <= 270_012), written, 0).astype(np.int32)
    year = whole // 100
    month = whole - 100 * year
    valid = (whole == written) & (month >= 1) & (month <= 12)
    return np.where(valid, 12 * year + month - 1, -1).astype(np.int16)


def failures(frame: pl.DataFrame, schema: type[pa.DataFrameModel]) -> pl.DataFrame | None:
    """The `column`, `check` and `index` of each value that fails the schema."""
    try:
        schema.validate(frame, lazy=True)
    except SchemaErrors as error:
        cases: pl.DataFrame = error.failure_cases.select("column", "check", "index").sort("index", "column")
        return cases
    return None


def _explain(check: str) -> str:
    if check == "not_nullable":
        return "missing, though every row needs it"
    return "not a code that Freddie Mac uses" if check.startswith("isin") else "outside the possible range"
