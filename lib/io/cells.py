"""A table as text under its header, with each row's number in the file. Nothing is typed yet."""

import re
from array import array
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
import polars as pl

from ...schemas.settings.base import Source
from ..errors import InputError
from ..notes import Note, Notes
from .columns_read import ColumnsRead, record
from .faults import SHOWN, Fault, TableError, listing, quoted
from .files import open_file
from .held import read_once
from .keys import PADDING, is_unnamed, label_key, name_key
from .layout import count_footnotes, filled, repeats_header, row_range, second_table, split_header
from .raw import UNCALCULATED, Row, check_size

__all__ = ["NOT_AVAILABLE", "Cells", "is_unnamed", "label_key", "name_key", "read_cells"]

NOT_AVAILABLE = "#N/A"  # a failed look-up, unlike NA, is never a name

_BATCH_CELLS = 500_000
_MOST_FAULTS = 1000
_ERROR_VALUE = r"^(#[A-Z_]+(/0)?[!?]|Err:\d{3})$"


@dataclass(frozen=True)
class Cells:
    """`frame` has the file's own headers and stripped text, with null for an empty cell."""

    source: Source
    frame: pl.DataFrame
    rows: pl.Series  # the file's number of each row
    form: dict[str, str]
    warnings: list[Note] = field(default_factory=list)  # parsers add to it
    typed_text: list[str] | None = None  # the cells a workbook holds as text rather than as numbers
    numeric: tuple[str, ...] = ()  # the headers of the columns that Parquet holds as numbers
    repeated: dict[str, str] = field(default_factory=dict)  # header -> the name that it shares with another
    passed_over: pl.DataFrame | None = None  # the rows that `--where` left out
    read: ColumnsRead = field(default_factory=lambda: ColumnsRead("", ()))

    @property
    def where_headers(self) -> list[str]:
        """The headers that `--where` names, in its order. They choose rows, and so hold no figures."""
        named = (self._mapped.get(name_key(given), given) for given in self.source.where)
        return [self.header(name, "--where") for name in named]

    @property
    def _mapped(self) -> dict[str, str]:
        return {name_key(ours): theirs for ours, theirs in self.source.columns.items()}

    @property
    def mapped_headers(self) -> list[str]:
        return [self.header(theirs, "--columns") for theirs in self.source.columns.values()]

    def find(self, *names: str, meaning: str | None = None) -> str | None:
        """The header for the first of `names` that the file has. `--columns` overrides for `names[0]`.

        `meaning` is our name for the column, where that is not `names[0]`.
        """
        mapped = self._mapped
        if names[0] in mapped:
            return self.header(mapped[names[0]], "--columns")
        taken = self.mapped_headers
        keys = {h: name_key(self.repeated.get(h, h)) for h in self.frame.columns if h not in taken}
        for name in names:
            found = [header for header, key in keys.items() if key == name_key(name)]
            exact = [header for header in found if not re.search(r"[(\[%]|pct|percent", header.lower())]
            if len(found) > 1 and len(exact) != 1:
                ours = meaning or names[0]
                raise InputError(
                    f"{self.source.path}: more than one column could be {ours}: {listing(found)}. "
                    f"Choose with --columns {ours}=NAME."
                )
            if found:
                return (exact or found)[0]
        return None

    def header(self, given: str, option: str) -> str:
        """The header that the user named in an option, perhaps by the lower row of two."""
        headers = self.frame.columns
        for found in (
            *([h for h in headers if key(h) == key(given)] for key in (str, label_key, name_key)),
            [h for h in headers if label_key(h).endswith(f"({label_key(given)})")],
        ):
            if len(found) == 1:
                return found[0]
        raise InputError(
            f"{self.source.path} has no column {quoted(given)}, which {option} names. "
            f"Its columns are {listing(self.frame.columns, 40)}."
        )

    def assumes(self, word: str) -> bool:
        """Whether `--assume` says so."""
        return word in self.source.assume

    def trial(self) -> "Cells":
        """A copy that may be read without leaving notes on this one."""
        return replace(self, form=dict(self.form), warnings=list(self.warnings), read=replace(self.read))

    def warn(self, code: str, text: str) -> None:
        self.warnings.append(Note(code, text))

    def use(self, headers: dict[str, str]) -> None:
        """Say which columns are read as what: our name -> the file's. It replaces what was said before."""
        chosen = {f"where {h}": h for h in self.where_headers if h not in headers.values()}
        self.read.used, self.read.amounts = headers | chosen, self.form.get("amounts")
        record(self.read)

    def notes(self, *more: Note) -> Notes:
        """The warnings so far and `more`, each once, under the file's name."""
        return tuple(note.about(self.source.path.name) for note in dict.fromkeys([*self.warnings, *more]))

    def filter(self, keep: pl.Series) -> "Cells":
        return replace(self, frame=self.frame.filter(keep), rows=self.rows.filter(keep))

    def refuse(self, header: str, bad: pl.Series, problem: str) -> None:
        """Raise if any row is `bad`, naming file, row, column, value and `problem`."""
        where = bad.fill_null(False).arg_true()
        if len(where):
            faults = [Fault(problem, self.rows[i], header, self.frame[header][i]) for i in where.head(SHOWN)]
            raise TableError(self.source.path, faults, len(where))

    def refuse_errors(self, header: str) -> None:
        """Raise for a spreadsheet's error values, except #N/A, which counts as missing."""
        text = self.frame[header]
        problem = "a formula without a stored result. Open the workbook in a spreadsheet and save it."
        self.refuse(header, text == UNCALCULATED, problem)
        self.refuse(
            header, text.str.contains(_ERROR_VALUE), "a formula failed here. Mend it, or give a value."
        )
        if unavailable := (text == NOT_AVAILABLE).sum():
            self.warn("not-available", f"{unavailable:,} cell(s) of {header!r} say #N/A, and count as empty.")


def read_cells(source: Source, expected: Collection[str] = ()) -> Cells:
    """Read a table as text. `expected` column names help to tell the header from title rows."""
    return _read_cells(source, tuple(expected)).trial()


@read_once
def _read_cells(source: Source, expected: tuple[str, ...]) -> Cells:
    raw = open_file(source)
    numeric: tuple[str, ...] = ()
    widths: dict[int, int] = {}  # a number of cells -> the first row that has so many
    if raw.columns is not None:
        names, repeated = _names(header := [*raw.columns])
        columns = dict(zip(names, raw.columns.values(), strict=True))
        numeric = tuple(name for name, column in columns.items() if column.dtype.is_numeric())
        frame = pl.DataFrame({name: _as_text(column) for name, column in columns.items()})
        numbers, wanted = pl.int_range(1, frame.height + 1, eager=True), row_range(source)
        frame, numbers = frame[wanted.start - 1 : wanted[-1]], numbers[wanted.start - 1 : wanted[-1]]
    else:
        assert raw.rows is not None
        hints = {name_key(name) for name in (*expected, *source.columns.values(), *source.where)}
        header, body = split_header(raw.rows, hints, source, raw.warnings)
        check_size(source.path, raw.lines - 1, len(header))
        names, repeated = _names(header)
        frame, numbers = _collect(names, _evened(body, header, source, widths), source)
    frame = frame.select(pl.all().str.strip_chars(PADDING).replace("", None))
    cells = Cells(source, frame, numbers, raw.form, raw.warnings, raw.typed_text, numeric, repeated)
    cells = _drop_blanks(cells)
    if raw.columns is None:
        cells = _drop_footnotes(cells)
        _warn_of_ragged_rows(cells, len(header), widths)
    cells = _select_rows(_drop_copies(cells))
    if cells.frame.is_empty():
        raise InputError(f"{source.path} has a header but no rows.")
    _refuse_second_table(cells, header)
    return _drop_ignored(replace(cells, read=ColumnsRead(source.path.name, tuple(cells.frame.columns))))


def _as_text(column: pl.Series) -> pl.Series:
    text = column.cast(pl.String)
    return text.str.replace(r"\.0+$", "") if column.dtype.is_numeric() else text


def _names(header: list[str]) -> tuple[list[str], dict[str, str]]:
    """A name for each column, and those of them that stand for a repeated one."""
    names = [cell.strip(PADDING) for cell in header]
    names = [f"(column {i})" if is_unnamed(name) else name for i, name in enumerate(names, start=1)]
    # Polars would take these for patterns.
    names = [f"({name})" if re.fullmatch(r"(?s)\*|\^.*\$", name) else name for name in names]
    counts = Counter(names)
    unique = [f"{name} (column {i})" if counts[name] > 1 else name for i, name in enumerate(names, start=1)]
    return unique, {new: old for new, old in zip(unique, names, strict=True) if new != old}


def _collect(names: list[str], body: Iterator[Row], source: Source) -> tuple[pl.DataFrame, pl.Series]:
    width, schema = len(names), dict.fromkeys(names, pl.String)
    parts, numbers = [], array("q")
    while True:
        flat: list[str] = []  # one list, since a list per row would keep the garbage collector busy
        for number, row in islice(body, _BATCH_CELLS // width):
            numbers.append(number)
            flat += row
        check_size(source.path, len(numbers), width)
        parts.append(pl.DataFrame({name: flat[i::width] for i, name in enumerate(names)}, schema=schema))
        if not flat:
            return pl.concat(parts, rechunk=True), pl.Series(np.asarray(numbers))


def _evened(body: Iterator[Row], header: list[str], source: Source, widths: dict[int, int]) -> Iterator[Row]:
    """The rows, each as wide as the header. One with values beyond it is a fault."""
    faults: list[Fault] = []
    width = len(header)
    for number, row in body:
        if len(row) == width:
            widths.setdefault(width, number)
            yield number, row
        elif filled(row[width:]):
            if repeats_header(row, header):
                raise TableError(source.path, [second_table(number, source)])
            problem = "Put quotation marks around any value that holds the delimiter."
            faults.append(Fault(f"{len(row)} cells under {width} headers. {problem}", number))
            if len(faults) == _MOST_FAULTS:
                break
        elif filled(row):
            widths.setdefault(len(row), number)
            yield number, (row + [""] * width)[:width]
    if faults:
        raise TableError(source.path, faults)


def _warn_of_ragged_rows(cells: Cells, width: int, widths: dict[int, int]) -> None:
    """A delimiter at the end of every row is harmless. At the end of some, a value may have been split."""
    widths = {size: row for size, row in widths.items() if len(cells.rows) and row <= cells.rows[-1]}
    shortest = min(widths, default=width)
    if shortest < width or len(widths) > 1:
        odd = shortest if shortest < width else max(widths)
        cells.warn(
            "ragged-rows",
            f"Row {widths[odd]} has {odd} cells under {width} headers. "
            "Check that no value is cut off, or split by a delimiter.",
        )


def _drop_footnotes(cells: Cells) -> Cells:
    count = count_footnotes(cells.frame, cells.rows)
    if not count:
        return cells
    texts = [", ".join(filter(None, row)) for row in cells.frame.tail(count).iter_rows()]
    cells.warn("footnotes", f"Left out the notes from row {cells.rows[-count]} on: {listing(texts, 4)}.")
    return replace(cells, frame=cells.frame.head(-count), rows=cells.rows.head(-count))


def _refuse_second_table(cells: Cells, header: list[str]) -> None:
    names = filled(header)
    hits = pl.sum_horizontal(pl.col(cells.frame.columns[:12]).is_in(names).cast(pl.Int8))
    for at in cells.frame.select(hits >= 2).to_series().arg_true().head(_MOST_FAULTS):
        if repeats_header(cells.frame.row(at), header):
            raise TableError(cells.source.path, [second_table(cells.rows[at], cells.source)])


def _drop_copies(cells: Cells) -> Cells:
    """Columns of one name are one column if they agree, or if only one is filled."""
    frame, repeated = cells.frame, dict(cells.repeated)
    for name in dict.fromkeys(cells.repeated.values()):
        headers = [header for header, shared in cells.repeated.items() if shared == name]
        first, *rest = [header for header in headers if frame[header].count()] or headers
        if all(frame[header].equals(frame[first]) for header in rest):
            frame = frame.drop(h for h in headers if h != first).rename({first: name})
            repeated = {header: shared for header, shared in repeated.items() if shared != name}
            cells.warn("repeated-column", f"{len(headers)} columns are named {name!r}, and are read as one.")
    return replace(cells, frame=frame, repeated=repeated)


def _drop_ignored(cells: Cells) -> Cells:
    ignored = [cells.header(given, "--ignore") for given in cells.source.ignore]
    ignored = [header for header in dict.fromkeys(ignored) if header not in cells.where_headers]
    if len(ignored) == cells.frame.width:
        raise InputError(f"{cells.source.path}: --ignore leaves no column.")
    if ignored:
        cells.form["ignored"] = ", ".join(ignored)
    return replace(cells, frame=cells.frame.drop(ignored))


def _drop_blanks(cells: Cells) -> Cells:
    frame = cells.frame
    frame = frame.drop(h for h in frame.columns if is_unnamed(h) and frame[h].is_null().all())
    if stray := [header for header in frame.columns[1:] if is_unnamed(header)]:
        cells.warn(
            "no-header",
            f"There are values but no header in {listing(stray)}. Check that none was split by a delimiter.",
        )
    return replace(cells, frame=frame).filter(
        frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    )


def _select_rows(cells: Cells) -> Cells:
    chosen = pl.repeat(True, cells.frame.height, eager=True)
    for header, wanted in zip(cells.where_headers, cells.source.where.values(), strict=True):
        column = cells.frame[header].fill_null("")
        present = column.filter(chosen).unique(maintain_order=True).to_list()
        keys = set(map(label_key, present))
        values = [wanted] if label_key(wanted) in keys else wanted.split("|")
        for value in (value for value in values if label_key(value) not in keys):
            raise InputError(
                f"{cells.source.path}: no row has {header} = {quoted(value)}. It has {listing(present)}."
            )
        keep = chosen & column.is_in(
            [value for value in present if label_key(value) in map(label_key, values)]
        )
        cells.form[f"where {header}"] = f"{wanted} ({keep.sum():,} of {chosen.sum():,} rows)"
        chosen = keep
    return cells if chosen.all() else replace(cells.filter(chosen), passed_over=cells.frame.filter(~chosen))
