"""Parts that every study section is built from."""

import difflib
import re
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, TypedDict

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from ..urls import as_path


class Settings(BaseModel):
    """Frozen, and strict about keys. The docstring under a field is its entry in the reference."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _name_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            faults = [_unknown(key, list(cls.model_fields)) for key in given if key not in cls.model_fields]
            if faults:
                raise ValueError("; ".join(faults))
        return given


def _unknown(key: str, known: list[str]) -> str:
    close = difflib.get_close_matches(str(key).lower(), known, n=1)
    hint = f"did you mean '{close[0]}'?" if close else f"the keys are {', '.join(known)}"
    return f"unknown key '{key}': {hint}"


def _check_level(level: float) -> float:
    if 50 <= level < 100:
        raise ValueError(f"a level is a fraction: write {level / 100:.10g}, not {level:g}")
    if 0 < level < 0.5:
        raise ValueError(f"a level is a confidence level: write {1 - level:.10g}, not {level:g}")
    if not 0.5 <= level < 1:
        raise ValueError(f"a level is at least 0.5 and below 1, such as 0.999, not {level:g}")
    return level


def _check_rows(rows: str) -> str:
    found = re.fullmatch(r"([1-9]\d{0,8})-(\d{0,9})", rows)
    if not found or int(found[2] or found[1]) < int(found[1]):
        raise ValueError(f"rows are written like 5-20, or 5- to read to the end, not {rows!r}")
    return rows


def _listed(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def _as_cell(given: Any) -> Any:
    """TOML reads a bare 2024, 2024-12-31 or true as something other than text."""
    return str(given) if isinstance(given, int | float | date) else given


_Cell = Annotated[str, BeforeValidator(_as_cell)]
Level = Annotated[float, AfterValidator(_check_level)]
Levels = Annotated[
    tuple[Level, ...],
    BeforeValidator(_listed),
    Field(min_length=1, max_length=50),
    AfterValidator(lambda levels: tuple(sorted(set(levels)))),
]
Fraction = Annotated[float, Field(ge=0, le=1)]
Frequency = Literal["year", "quarter", "month"]
Assumption = Literal["totals", "no-totals", "distinct", "counts", "one-history", "withdrawn", "returns"]


class ReadOptions(TypedDict, total=False):
    """The keyword arguments of every reader. `Source` describes them."""

    columns: dict[str, str]
    where: dict[str, str]
    sheet: str | None
    encoding: str | None
    decimal: Literal["point", "comma"] | None
    dates: Literal["day-first", "month-first"] | None
    percent: tuple[str, ...]
    fraction: tuple[str, ...]
    rows: str | None
    ignore: tuple[str, ...]
    assume: tuple[Assumption, ...]


class Source(Settings):
    """An input file and how to read it. A bare path stands for `{path = "..."}`."""

    path: Path
    """Relative to the study file, or a URL. `{as_of:%Y-%m}` in it is filled in from the as-of date."""
    columns: dict[str, str] = Field(default_factory=dict)
    """Our column names mapped to the file's, such as `{obligor = "country"}`."""
    where: dict[str, _Cell] = Field(default_factory=dict)
    """Keep only the rows with these values, such as `{Agency = "S&P"}`. A bar parts several values."""
    sheet: str | None = None
    """The worksheet, where a workbook has several."""
    encoding: str | None = None
    """The text encoding, where it is not Unicode or Windows-1252."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, where the file leaves it open."""
    dates: Literal["day-first", "month-first"] | None = None
    """The order in dates such as 01/02/2024, where the file leaves it open."""
    percent: Annotated[tuple[str, ...], BeforeValidator(_listed)] = ()
    """Columns that hold percentages without a percent sign."""
    fraction: Annotated[tuple[str, ...], BeforeValidator(_listed)] = ()
    """Columns that hold fractions although their header says percent."""
    rows: Annotated[str, AfterValidator(_check_rows)] | None = None
    """The file's rows that hold the table with its header, such as `"5-20"` or `"5-"`."""
    ignore: Annotated[tuple[str, ...], BeforeValidator(_listed)] = ()
    """Columns to leave out."""
    assume: Annotated[tuple[Assumption, ...], BeforeValidator(_listed)] = ()
    """What the file means, where a message says that its figures leave it open."""

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, given: Any) -> Any:
        return {"path": given} if isinstance(given, str | Path) else given

    @field_validator("path")
    @classmethod
    def _url_or_path(cls, path: Path) -> Path:
        return as_path(path)


Sources = Annotated[tuple[Source, ...], BeforeValidator(_listed)]
