"""A table as text under its header, with each row's number in the file. Nothing is typed yet."""

import re
import unicodedata
from array import array
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice

import numpy as np
import polars as pl

from ...schemas.settings.base import Source
from ..errors import InputError
from ..notes import Note, Notes
from .faults import SHOWN, Fault, TableError, listing, quoted
from .files import open_file
from .raw import UNCALCULATED, Row, check_size

NOT_AVAILABLE = "#N/A"  # a failed look-up, unlike NA, is never a name

_HEADER_SEARCH = 60  # rows
_BATCH_CELLS = 500_000
_MOST_FAULTS = 1000
_PADDING = " \t\r\n\u00a0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\u2060\ufeff"
_NO_NAME = re.compile(r"|Unnamed: \d+|__index_level_\d+__|\(column \d+\)")  # pandas names its index so
_ERROR_VALUE = r"^(#[A-Z_]+(/0)?[!?]|Err:\d{3})$"


def name_key(header: str) -> str:
    """A header without its case, padding, punctuation and unit: "PD (%)" and " pd " are both "pd"."""
    text = unicodedata.normalize("NFKC", header).casefold()
    bare = re.sub(r"\s*[(\[].*[)\]]\s*$|[\s_]+(in[\s_])?(pct|percent)$", "", text) or text
    return re.sub(r"[\W_]+", "_", bare).strip("_")


def label_key(label: str) -> str:
    """What two spellings of one rating or sector have in common."""
    text = unicodedata.normalize("NFKC", label).casefold()
    text = re.sub("[\u00ad\u200b\u200e\u200f\u2060\ufeff]", "", text).replace("\u2019", "'")
    return " ".join(re.sub("[\u2010-\u2015\u2212]", "-", text).split())


def is_unnamed(header: str) -> bool:
    """Whether the file gives the column no name, as with the row numbers that pandas and R write."""
    return bool(_NO_NAME.fullmatch(header))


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

    @property
    def where_headers(self) -> list[str]:
        """The headers that `--where` names, in its order. They choose rows, and so hold no figures."""
        named = (self._mapped.get(name_key(given), given) for given in self.source.where)
        return [self.header(name, "--where") for name in named]

    @property
    def _mapped(self) -> dict[str, str]:
        return {name_key(ours): theirs for ours, theirs in self.source.columns.items()}

    def find(self, *names: str) -> str | None:
        """The header for the first of `names` that the file has. `--columns` overrides for `names[0]`."""
        mapped = self._mapped
        if names[0] in mapped:
            return self.header(mapped[names[0]], "--columns")
        taken = {self.header(theirs, "--columns") for theirs in mapped.values()}
        for name in names:
            found = [h for h in self.frame.columns if name_key(h) == name_key(name) and h not in taken]
            if len(found) > 1:
                raise InputError(
                    f"{self.source.path}: the columns {listing(found)} could each be {names[0]}. "
                    f"Choose with --columns {names[0]}=NAME."
                )
            if found:
                return found[0]
        return None

    def header(self, given: str, option: str) -> str:
        """The header that the user named in an option."""
        for key in (str, label_key, name_key):
            found = [header for header in self.frame.columns if key(header) == key(given)]
            if len(found) == 1:
                return found[0]
        raise InputError(
            f"{self.source.path} has no column {quoted(given)}, which {option} names. "
            f"Its columns are {listing(self.frame.columns, 40)}."
        )

    def warn(self, code: str, text: str) -> None:
        self.warnings.append(Note(code, text))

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
    raw = open_file(source)
    numeric: tuple[str, ...] = ()
    if raw.columns is not None:
        columns = dict(zip(_names([*raw.columns], source), raw.columns.values(), strict=True))
        numeric = tuple(name for name, column in columns.items() if column.dtype.is_numeric())
        frame = pl.DataFrame({name: _as_text(column) for name, column in columns.items()})
        numbers = pl.int_range(1, frame.height + 1, eager=True)
    else:
        assert raw.rows is not None
        hints = {name_key(name) for name in (*expected, *source.columns.values(), *source.where)}
        header, body = _split_header(raw.rows, hints, source, raw.warnings)
        check_size(source.path, raw.lines - 1, len(header))
        frame, numbers = _collect(_names(header, source), body, source, raw.warnings)
    frame = frame.select(pl.all().str.strip_chars(_PADDING).replace("", None))
    cells = Cells(source, frame, numbers, raw.form, raw.warnings, raw.typed_text, numeric)
    cells = _select_rows(_drop_blanks(cells))
    if cells.frame.is_empty():
        raise InputError(f"{source.path} has a header but no rows.")
    return cells


def _as_text(column: pl.Series) -> pl.Series:
    text = column.cast(pl.String)
    return text.str.replace(r"\.0+$", "") if column.dtype.is_numeric() else text


def _names(header: list[str], source: Source) -> list[str]:
    names = [cell.strip(_PADDING) for cell in header]
    names = [f"(column {i})" if is_unnamed(name) else name for i, name in enumerate(names, start=1)]
    # Polars would take these for patterns.
    names = [f"({name})" if re.fullmatch(r"(?s)\*|\^.*\$", name) else name for name in names]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{source.path} has more than one column named {listing(repeated)}. Rename them.")
    return names


def _filled(row: Sequence[str]) -> list[str]:
    return [text for cell in row if (text := cell.strip(_PADDING))]


def _split_header(
    rows: Iterator[Row], hints: set[str], source: Source, warnings: list[Note]
) -> tuple[list[str], Iterator[Row]]:
    top: list[Row] = []
    for number, row in islice((row for row in rows if _filled(row[1])), _HEADER_SEARCH):
        check_size(source.path, 1, len(row))
        top.append((number, row))
    if not top:
        raise InputError(f"{source.path} is empty.")
    filled = [_filled(row) for _, row in top]
    matches = [len(hints.intersection(map(name_key, row))) for row in filled]
    if max(matches) >= 2:
        at = matches.index(max(matches))
    else:
        # Title rows are narrow. A matrix's header may lack only its corner.
        usual = Counter(map(len, filled)).most_common(1)[0][0]
        at = next(i for i, row in enumerate(filled) if len(row) >= max(usual - 1, min(usual, 2)))
    if at:
        warnings.append(
            Note(
                "title-rows", f"Skipped {at} title row(s) above the header, the first {quoted(filled[0][0])}."
            )
        )
    return top[at][1], chain(top[at + 1 :], rows)


def _collect(
    names: list[str], body: Iterator[Row], source: Source, warnings: list[Note]
) -> tuple[pl.DataFrame, pl.Series]:
    width, schema = len(names), dict.fromkeys(names, pl.String)
    body, parts, numbers = _evened(body, width, source, warnings), [], array("q")
    while True:
        flat: list[str] = []  # one list, since a list per row would keep the garbage collector busy
        for number, row in islice(body, _BATCH_CELLS // width):
            numbers.append(number)
            flat += row
        check_size(source.path, len(numbers), width)
        parts.append(pl.DataFrame({name: flat[i::width] for i, name in enumerate(names)}, schema=schema))
        if not flat:
            return pl.concat(parts, rechunk=True), pl.Series(np.asarray(numbers))


def _evened(body: Iterator[Row], width: int, source: Source, warnings: list[Note]) -> Iterator[Row]:
    """The rows, each as wide as the header. One with values beyond it is a fault."""
    faults: list[Fault] = []
    first_of_width: dict[int, int] = {}
    for number, row in body:
        if len(row) == width:
            first_of_width.setdefault(width, number)
            yield number, row
        elif _filled(row[width:]):
            problem = "Put quotation marks around any value that holds the delimiter."
            faults.append(Fault(f"{len(row)} cells under {width} headers. {problem}", number))
            if len(faults) == _MOST_FAULTS:
                break
        elif _filled(row):
            first_of_width.setdefault(len(row), number)
            yield number, (row + [""] * width)[:width]
    if faults:
        raise TableError(source.path, faults)
    # A delimiter at the end of every row is harmless. At the end of some, a value may have been split.
    shortest = min(first_of_width, default=width)
    if shortest < width or len(first_of_width) > 1:
        odd = shortest if shortest < width else max(first_of_width)
        warnings.append(
            Note(
                "ragged-rows",
                f"Row {first_of_width[odd]} has {odd} cells under {width} headers. "
                "Check that no value is cut off, or split by a delimiter.",
            )
        )


def _drop_blanks(cells: Cells) -> Cells:
    frame = cells.frame
    frame = frame.drop(h for h in frame.columns if is_unnamed(h) and frame[h].is_null().all())
    if stray := [header for header in frame.columns[1:] if is_unnamed(header)]:
        cells.warn(
            "no-header",
            f"There are values but no header in {listing(stray)}. Check that none was split by a delimiter.",
        )
    filled = frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    return replace(cells, frame=frame).filter(filled)


def _select_rows(cells: Cells) -> Cells:
    for header, wanted in zip(cells.where_headers, cells.source.where.values(), strict=True):
        column = cells.frame[header].fill_null("")
        present = column.unique(maintain_order=True).to_list()
        keep = column.is_in([value for value in present if label_key(value) == label_key(wanted)])
        if not keep.any():
            raise InputError(
                f"{cells.source.path}: no row has {header} = {quoted(wanted)}. It has {listing(present)}."
            )
        cells.form[f"where {header}"] = f"{wanted} ({keep.sum():,} of {len(keep):,} rows)"
        cells = cells.filter(keep)
    return cells
