"""The one table reader: find a schema's columns in a file, parse them, and validate them with pandera."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl
from pandera.errors import SchemaErrors

from ...schemas.settings.base import Source
from ...schemas.tables.base import TableSchema
from ..notes import Note
from .cells import NOT_AVAILABLE, Cells, label_key, read_cells
from .columns import column_names, further_columns, lacking, match_headers, metadata, warn_of_near_misses
from .dates import parse_dates
from .faults import SHOWN, Fault, TableError, listing
from .numbers import is_named, outlier_remedy, parse_counts, parse_fractions, parse_numbers, parse_years
from .periods import PeriodUnit, parse_periods
from .units import DOLLARS, Unit, amount_unit

__all__ = [
    "Table",
    "column_names",
    "fits",
    "match_headers",
    "match_labels",
    "open_cells",
    "parse_labels",
    "read_table",
]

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
    further: dict[str, str] = field(default_factory=dict)  # the file's -> the name that `--columns` gives it
    money: Unit = field(default_factory=Unit)  # of all the amounts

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

    def filter(self, keep: pl.Series) -> "Table":
        return replace(self, frame=self.frame.filter(keep), cells=self.cells.filter(keep))

    def parting_header(self, *names: str) -> str | None:
        """An unused column of few values that tells apart the rows which agree in `names`."""
        keys = self.frame.select(names)
        for header in self.other_headers:
            column = self.cells.frame[header].alias("(part)")
            if (
                1 < column.n_unique() <= len(column) / 2
                and not keys.with_columns(column).is_duplicated().any()
            ):
                return header
        return None

    def refuse_repeats(self, *names: str) -> None:
        repeated = self.frame.select(~pl.struct(names).is_first_distinct()).to_series()
        if not repeated.any():
            return
        remedy = "Keep one of them if they are copies, or add them up if they are parts."
        if header := self.parting_header(*names):
            example = f'--where "{header}={self.cells.frame[header].drop_nulls()[0]}"'
            remedy = f"They differ in {header!r}: choose one series, as with {example}."
        self.refuse(names[0], repeated, f"an earlier row has the same {' and '.join(names)}. {remedy}")


def open_cells(source: Source, *schemas: type[TableSchema]) -> Cells:
    """The text of a file that should fit one of `schemas`."""
    return read_cells(source, [n for schema in schemas for ns in column_names(schema).values() for n in ns])


def fits(cells: Cells, schema: type[TableSchema]) -> bool:
    """Whether the file has every column that the schema requires."""
    return not lacking(cells, schema)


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
            if metadata(columns[name])["kind"] == "period":
                parsed[name], unit = parse_periods(cells, header)
            else:
                parsed[name] = _parse(cells, header, name, columns[name])
        except TableError as error:
            errors.append(error)
    used = {name: header for name, header in headers.items() if name in parsed}
    table = Table(pl.DataFrame(parsed), cells, used, unit, further_columns(cells, schema))
    errors += _validate(table, schema)
    if errors:
        raise TableError.joined(errors)
    warn_of_near_misses(cells, schema, headers)
    table = _in_one_unit(table, [name for name in used if metadata(columns[name])["kind"] == "amount"])
    cells.use(used | {ours: header for header, ours in table.further.items()})
    return table


def _in_one_unit(table: Table, amounts: list[str]) -> Table:
    """Amounts keep the unit of the first column that states one, and the others are converted to it."""
    cells, frame = table.cells, table.frame

    def unit_of(name: str) -> Unit:
        header = table.headers[name]
        unit = amount_unit(header)
        settled = is_named((*cells.source.percent, *cells.source.fraction), header, name)
        if re.search(r"(?<!US)\$", header):  # which is any dollar that another header names
            codes = (amount_unit(table.headers[other]).currency for other in amounts)
            unit = replace(unit, currency=next((code for code in codes if code in DOLLARS), unit.currency))
        is_share = unit.power is not None and unit.power < 0
        return Unit() if is_share and (settled or cells.frame[header].str.ends_with("%").any()) else unit

    units = {name: unit_of(name) for name in amounts}
    lead = next((name for name in amounts if units[name].power is not None), None)
    if lead is None:
        return table
    money, first = units[lead], table.headers[lead]
    cells.form["amounts"] = str(money)
    for name, unit in units.items():
        header = table.headers[name]
        if unit.clashes(money):
            problem = f"it is in {unit}, but {first!r} is in {money}. Convert one, and correct its header."
            raise TableError(cells.source.path, [Fault(problem, column=header)])
        if unit.leaves_open(money) and (frame[name] != 0).any():
            cells.warn("unit-assumed", f"{header!r} states no unit, and is taken in {money}, like {first!r}.")
        elif unit.factor(money) != 1:
            frame = frame.with_columns(
                pl.Series(name, unit.convert(frame[name].to_numpy(), money), nan_to_null=True)
            )
            cells.warn("unit-converted", f"Converted {header!r} from {unit} to {money}, like {first!r}.")
    return replace(table, frame=frame, money=money)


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


def _parse_millions(cells: Cells, header: str) -> pl.Series:
    values = amount_unit(header).convert(parse_numbers(cells, header).to_numpy(), Unit(6))
    return pl.Series(header, values, nan_to_null=True)


def _parse(cells: Cells, header: str, name: str, column: Any) -> pl.Series:
    kind = metadata(column)["kind"]
    if kind == "fraction" or (kind in ("number", "amount") and is_named(cells.source.percent, header, name)):
        most = max((check.statistics.get("max_value", 1) for check in column.checks), default=1)
        return parse_fractions(cells, header, name, most)
    parsers: dict[str, Callable[[Cells, str], pl.Series]] = {
        "text": _parse_identifiers,
        "years": parse_years,
        "label": parse_labels,
        "number": parse_numbers,
        "amount": parse_numbers,
        "millions": _parse_millions,
        "count": parse_counts,
        "date": parse_dates,
    }
    return parsers[kind](cells, header)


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
            problem = _explain(name, check, metadata(full.columns[name])["kind"], table.frame[name], index)
            faults.append(Fault(problem, cells.rows[index], header, cells.frame[header][index]))
        return [TableError(cells.source.path, faults, cases.height)]
    return []


def _explain(name: str, check: str, kind: str, values: pl.Series, index: int) -> str:
    if check == "not_nullable":
        return f"{name} is missing. Fill it in, or remove the row."
    bound = re.fullmatch(r"(\w+)\((.*)\)", check)
    rule = f"must be {_BOUNDS[bound[1]]} {bound[2]}" if bound and bound[1] in _BOUNDS else f"fails {check}"
    if kind == "fraction" and 1 < values[index] <= 1000:
        remedy = f"Correct it or, if the whole column is in percent, give --percent {name}."
        return f"{name} {rule}. {outlier_remedy(values) or remedy}"
    return f"{name} {rule}. Correct it."
