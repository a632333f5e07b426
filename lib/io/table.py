"""The one table reader: find a schema's columns in a file, parse them, and validate them with pandera."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl
from pandera.errors import SchemaErrors

from ...schemas.settings.base import Source
from ...schemas.tables.base import TableSchema
from ..errors import InputError
from ..notes import Note
from .cells import NOT_AVAILABLE, Cells, label_key, name_key, read_cells
from .dates import parse_dates
from .faults import SHOWN, Fault, TableError, listing
from .numbers import is_named, parse_counts, parse_fractions, parse_numbers, parse_years
from .periods import PeriodUnit, parse_periods

_BOUNDS = {
    "greater_than_or_equal_to": "at least",
    "greater_than": "above",
    "less_than_or_equal_to": "at most",
    "less_than": "below",
    "isin": "one of",
}


@dataclass(frozen=True)
class Table:
    """`frame` has the schema's columns under our names, row for row with `cells`."""

    frame: pl.DataFrame
    cells: Cells
    headers: dict[str, str]  # our name -> the file's
    unit: PeriodUnit | None = None  # of the period column

    @property
    def warnings(self) -> list[Note]:
        return list(self.cells.notes())

    @property
    def other_headers(self) -> list[str]:
        """The file's columns that the schema does not know."""
        return [header for header in self.cells.frame.columns if header not in self.headers.values()]

    def refuse(self, name: str, bad: pl.Series, problem: str) -> None:
        """Raise if any row is `bad`, pointing at our column `name` as the file has it."""
        self.cells.refuse(self.headers[name], bad, problem)

    def refuse_repeats(self, *names: str) -> None:
        repeated = self.frame.select(~pl.struct(names).is_first_distinct()).to_series()
        self.refuse(
            names[0], repeated, f"an earlier row has the same {' and '.join(names)}. Keep one of them."
        )


def column_names(schema: type[TableSchema]) -> dict[str, tuple[str, ...]]:
    """Each column's names, ours first."""
    return {name: (name, *_metadata(c)["other_names"]) for name, c in schema.to_schema().columns.items()}


def open_cells(source: Source, *schemas: type[TableSchema]) -> Cells:
    """The text of a file that should fit one of `schemas`."""
    return read_cells(source, [n for schema in schemas for ns in column_names(schema).values() for n in ns])


def fits(cells: Cells, schema: type[TableSchema]) -> bool:
    """Whether the file has every column that the schema requires."""
    columns = schema.to_schema().columns
    return all(cells.find(*names) for name, names in column_names(schema).items() if columns[name].required)


def read_table(source: Source | Cells, schema: type[TableSchema]) -> Table:
    """Raises an `InputError` that lists the first several faults of all columns."""
    cells = source if isinstance(source, Cells) else open_cells(source, schema)
    headers = match_headers(cells, schema)
    columns = schema.to_schema().columns
    parsed: dict[str, pl.Series] = {}
    errors: list[TableError] = []
    unit = None
    for name, header in headers.items():
        if not columns[name].required and cells.frame[header].is_null().all():
            cells.warn("unused-column", f"Left out the column {header!r}, which is empty.")
            continue
        try:
            cells.refuse_errors(header)
            if _metadata(columns[name])["kind"] == "period":
                parsed[name], unit = parse_periods(cells, header)
            else:
                parsed[name] = _parse(cells, header, name, columns[name])
        except TableError as error:
            errors.append(error)
    table = Table(pl.DataFrame(parsed), cells, {n: h for n, h in headers.items() if n in parsed}, unit)
    errors += _validate(table, schema)
    if errors:
        raise TableError.joined(errors)
    return table


def parse_labels(cells: Cells, header: str) -> pl.Series:
    """Ratings or sectors. Spellings that differ only in case, spacing or a final point become one."""
    text = cells.frame[header].replace(NOT_AVAILABLE, None)
    counts = text.drop_nulls().alias("label").to_frame().group_by("label", maintain_order=True).len()
    # The commonest spelling wins, but one with a final point only if there is no other.
    order = [pl.col("label").str.ends_with("."), -pl.col("len").cast(pl.Int64)]
    spellings = counts.sort(order, maintain_order=True)["label"].to_list()
    usual: dict[str, str] = {}
    merged = {spelling: usual.setdefault(label_key(spelling).rstrip("."), spelling) for spelling in spellings}
    return text if len(usual) == len(merged) else text.replace(merged)


def match_labels(labels: pl.Series, known: Sequence[str]) -> pl.Series:
    """Each label's position in `known`, whatever its case or spacing; null where it has none."""
    position = {label_key(label): i for i, label in enumerate(known)}
    found = {label: position.get(label_key(label)) for label in labels.drop_nulls().unique()}
    return labels.replace_strict(found, default=None, return_dtype=pl.Int64)


def _parse_identifiers(cells: Cells, header: str) -> pl.Series:
    """Identifiers stay as written, since case can tell two apart. Near twins are more often one name."""
    text = cells.frame[header].replace(NOT_AVAILABLE, None).str.normalize("NFC")
    text = text.str.replace(r'^="(.+)"$', "${1}")  # how exports keep a spreadsheet from dropping zeros
    names = text.drop_nulls().unique(maintain_order=True)
    if len(rounded := names.filter(names.str.contains(r"^\d[.,]\d+[eE]\+\d\d$"))):
        cells.warn(
            "rounded-names",
            f"Names in {header!r} such as {rounded[0]!r} are long numbers that a spreadsheet has rounded, so "
            "different ones may now count as one. Export the column as text.",
        )
    keys = names.str.normalize("NFKC").str.to_lowercase().str.replace_all("\u2019", "'")
    keys = keys.str.replace_all(r"[\s\p{Cf}]|\.$", "")
    if len(twins := keys.filter(keys.is_duplicated())):
        cells.warn(
            "near-twins",
            f"{len(twins):,} names in {header!r} differ from another only in case, spacing or punctuation, "
            f"such as {listing(names.filter(keys == twins[0]).to_list(), 3)}. They are kept apart: "
            "spell them alike if they are one.",
        )
    return text


def _metadata(column: Any) -> dict[str, Any]:
    return dict(column.metadata)


def _parse(cells: Cells, header: str, name: str, column: Any) -> pl.Series:
    kind = _metadata(column)["kind"]
    if kind == "fraction" or (kind == "number" and is_named(cells.source.percent, header, name)):
        most = max((check.statistics.get("max_value", 1) for check in column.checks), default=1)
        return parse_fractions(cells, header, name, most)
    parsers: dict[str, Callable[[Cells, str], pl.Series]] = {
        "text": _parse_identifiers,
        "years": parse_years,
        "label": parse_labels,
        "number": parse_numbers,
        "count": parse_counts,
        "date": parse_dates,
    }
    return parsers[kind](cells, header)


def match_headers(cells: Cells, schema: type[TableSchema]) -> dict[str, str]:
    path, known = cells.source.path, column_names(schema)
    strangers = [ours for ours in cells.source.columns if name_key(ours) not in known]
    if strangers:
        raise InputError(
            f"--columns names {listing(strangers)}, but {path} is read for {listing([*known], 40)}."
        )
    # Our own names first, so that another column's alias cannot take them.
    headers = {name: header for name in known if (header := cells.find(name))}
    for name, names in known.items():
        if name not in headers:
            found = [h for other in names[1:] if (h := cells.find(other)) and h not in headers.values()]
            if found:
                headers[name] = found[0]
            if len(found) > 1:
                cells.warn(
                    "column-chosen",
                    f"Took {found[0]!r} as {name}, not {listing(found[1:])}. --columns {name}=NAME chooses.",
                )
    for option in ("percent", "fraction"):
        for given in getattr(cells.source, option):
            if name_key(given) not in headers:
                cells.header(given, f"--{option}")
    columns = schema.to_schema().columns
    missing = [
        Fault(
            f"no column for {name} (looked for {', '.join(names)}; it has {listing(cells.frame.columns)}). "
            f"Name it with --columns {name}=NAME."
        )
        for name, names in known.items()
        if columns[name].required and name not in headers
    ]
    if missing:  # what was skipped or left out may be the cause
        missing[-1] = Fault(" ".join([missing[-1].problem, *dict.fromkeys(cells.warnings)]))
        raise TableError(path, missing)
    return {name: headers[name] for name in known if name in headers}


def _validate(table: Table, schema: type[TableSchema]) -> list[TableError]:
    full = schema.to_schema()
    try:
        full.remove_columns([n for n in full.columns if n not in table.frame.columns]).validate(
            table.frame, lazy=True
        )
    except SchemaErrors as failure:
        cells, faults = table.cells, []
        cases = failure.failure_cases.sort("index", maintain_order=True)
        for name, check, index in cases.select("column", "check", "index").head(SHOWN).iter_rows():
            header = table.headers[name]
            problem = _explain(name, check, _metadata(full.columns[name])["kind"], table.frame[name][index])
            faults.append(Fault(problem, cells.rows[index], header, cells.frame[header][index]))
        return [TableError(cells.source.path, faults, cases.height)]
    return []


def _explain(name: str, check: str, kind: str, value: Any) -> str:
    if check == "not_nullable":
        return f"{name} is missing. Fill it in, or remove the row."
    bound = re.fullmatch(r"(\w+)\((.*)\)", check)
    rule = f"must be {_BOUNDS[bound[1]]} {bound[2]}" if bound and bound[1] in _BOUNDS else f"fails {check}"
    if kind == "fraction" and 1 < value <= 1000:
        return f"{name} {rule}. Correct it or, if the column is in percent, give --percent {name}."
    return f"{name} {rule}. Correct it."
