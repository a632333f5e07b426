"""Which of a file's columns is which of a schema's, and which of the others look as if they matter."""

import difflib
import re
from typing import Any

import polars as pl

from ...schemas.tables.base import TableSchema
from ..errors import InputError
from .cells import Cells
from .faults import Fault, TableError, listing
from .keys import NUMBER, PERIOD, is_number, is_unnamed, name_key, words
from .units import time_unit, without_unit

MEASURES = ("amount", "millions", "fraction", "years")  # the kinds of column whose header may end in a unit
_DOTTED_DATE = r"\.\d\d?\."
_SAMPLE = 2000  # rows


def metadata(column: Any) -> dict[str, Any]:
    return dict(column.metadata)


def column_names(schema: type[TableSchema]) -> dict[str, tuple[str, ...]]:
    """Each column's names, ours first."""
    return {name: (name, *metadata(c)["other_names"]) for name, c in schema.to_schema().columns.items()}


def is_numeric(column: pl.Series) -> bool:
    """Whether at least half of its filled cells are numbers."""
    sample = column.drop_nulls().head(_SAMPLE)
    numbers = (sample.str.contains(NUMBER) & ~sample.str.contains(_DOTTED_DATE)).sum()
    return bool(numbers and 2 * numbers >= len(sample))


def candidates(cells: Cells, schema: type[TableSchema]) -> dict[str, list[str]]:
    """For each of the schema's columns that the file has, the headers that may hold it, best first."""
    known, columns = column_names(schema), schema.to_schema().columns
    dispensable = {*schema.dispensable()} - {*map(name_key, cells.source.columns)}

    def find(spelling: str, name: str) -> str | None:
        try:
            return cells.find(spelling, meaning=name)
        except InputError:  # several could be it, and each is warned of as a near miss
            if name not in dispensable:
                raise
            return None

    # Our own names first, so that another column's alias cannot take them.
    found = {name: [header] for name in known if (header := find(name, name))}
    taken = {headers[0] for headers in found.values()} | set(cells.mapped_headers)
    for name, names in known.items():
        if name in found:
            continue
        headers = [h for other in names[1:] if (h := find(other, name)) and h not in taken]
        if not headers and (kind := metadata(columns[name])["kind"]) in MEASURES:
            free = (header for header in cells.frame.columns if header not in taken)
            headers = [h for h in free if without_unit(h, kind) in names and is_numeric(cells.frame[h])]
        if headers:
            found[name] = headers
            taken.add(headers[0])
    return {name: found[name] for name in known if name in found}


def lacking(cells: Cells, schema: type[TableSchema]) -> list[str]:
    """The columns that the schema requires and the file does not have."""
    found = candidates(cells, schema)
    return [name for name, c in schema.to_schema().columns.items() if c.required and name not in found]


def further_columns(cells: Cells, schema: type[TableSchema]) -> dict[str, str]:
    """The file's header -> the name that `--columns` gives it, where the schema leaves names open."""
    known, pattern = column_names(schema), schema.further_names()
    further = {ours: theirs for ours, theirs in cells.source.columns.items() if name_key(ours) not in known}
    if strangers := [ours for ours in further if not (pattern and re.fullmatch(pattern, name_key(ours)))]:
        raise InputError(
            f"--columns names {listing(strangers)}, but {cells.source.path} is read for "
            f"{listing([*known], 60)}."
        )
    return {cells.header(theirs, "--columns"): ours for ours, theirs in further.items()}


def match_headers(cells: Cells, schema: type[TableSchema]) -> dict[str, str]:
    """Our name -> the file's. Raises for a column that is required and missing."""
    further, known, found = further_columns(cells, schema), column_names(schema), candidates(cells, schema)
    for name, (first, *rest) in found.items():
        rest += [h for h in cells.frame.columns if h != first and name_key(h) == name_key(first)]
        if rest and name not in map(name_key, cells.source.columns):
            others = listing([*dict.fromkeys(rest)])
            cells.warn(
                "column-chosen", f"Took {first!r} as {name}, not {others}. --columns {name}=NAME chooses."
            )
    for option in ("percent", "fraction"):
        for given in getattr(cells.source, option):
            if name_key(given) not in (*found, *map(name_key, further.values())):
                cells.header(given, f"--{option}")
    missing = [
        Fault(
            f"no column for {name} (looked for {', '.join(known[name])}; it has "
            f"{listing(cells.frame.columns)}). Name it with --columns {name}=NAME."
        )
        for name, column in schema.to_schema().columns.items()
        if column.required and name not in found
    ]
    if missing:  # what was skipped or left out may be the cause
        refuse_missing_header(cells)
        if "period" in lacking(cells, schema):
            refuse_periods_across(cells)
        missing[-1] = Fault(" ".join([missing[-1].problem, *dict.fromkeys(cells.warnings)]))
        raise TableError(cells.source.path, missing)
    return {name: headers[0] for name, headers in found.items()}


def refuse_missing_header(cells: Cells) -> None:
    """Raise if the names of the columns of figures are figures themselves, and not all whole numbers."""
    names = [cells.repeated.get(h, h) for h in cells.frame.columns if is_numeric(cells.frame[h])]
    if (
        names
        and all(map(is_number, names))
        and not (all(map(str.isdigit, names)) and len({*names}) == len(names))
    ):
        raise InputError(
            f"{cells.source.path}: the header is missing, since the first row holds figures "
            f"({listing(names, 4)}). Add a row above it that names the columns."
        )


def refuse_periods_across(cells: Cells) -> None:
    periods = [header for header in cells.frame.columns if re.fullmatch(PERIOD, header)]
    if len(periods) > 2:
        raise InputError(
            f"{cells.source.path} has its periods across the top ({listing(periods, 3)}). Transpose it, so "
            "that each period has a row, under the header period."
        )


def warn_of_near_misses(cells: Cells, schema: type[TableSchema], headers: dict[str, str]) -> None:
    """An unused column may be one that the schema knows and the file otherwise lacks."""
    used = {*headers.values(), *cells.mapped_headers, *cells.where_headers}
    columns = schema.to_schema().columns
    absent = {name: names for name, names in column_names(schema).items() if name not in headers}
    for header in (h for h in cells.frame.columns if h not in used and not is_unnamed(h)):
        if name_key(header).startswith("w_") or cells.frame[header].is_null().all():
            continue
        for name, names in absent.items():
            kind = metadata(columns[name])["kind"]
            wants_numbers = kind in (*MEASURES, "number", "count")
            if _resembles(header, names, kind) and (
                kind == "years" or not wants_numbers or is_numeric(cells.frame[header])
            ):
                cells.warn(
                    "unused-column",
                    f'{header!r} is not used. If it is the {name}, give --columns "{name}={header}".',
                )
                break


def _resembles(header: str, names: tuple[str, ...], kind: str) -> bool:
    parts = words(header)
    if "date" in parts and kind not in ("date", "period", "years"):
        return False
    # "Restlaufzeit (Jahre)", but not "Origination year", "Months past due" or "Age in years".
    unit = time_unit(parts[-1]) if len(parts) > 1 and {"year", "month", "age"}.isdisjoint(parts) else None
    if kind == "years" and unit and unit[0] != "days":
        return True
    key = "_".join(parts)
    if name_key(header) in names or (
        kind == "count" and f"{key}s" in names
    ):  # an account is no count of them
        return name_key(header) in names
    close = difflib.get_close_matches(key, [name for name in names if len(name) > 4], 1, 0.85)
    if close or kind == "text":
        return bool(close)
    return any(f"_{name}_" in f"_{key}_" for name in (names[0], *(n for n in names if len(n) > 6)))
