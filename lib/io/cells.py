"""A table as text under its header, with each row's number in the file. Nothing is typed yet."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice

import polars as pl

from ...schemas.settings.base import Source
from ..errors import InputError
from .faults import SHOWN, Fault, TableError, listing, quoted
from .files import Row, check_size, open_file

_HEADER_SEARCH = 60  # rows
_BATCH_CELLS = 500_000
_PADDING = " \t\r\n\u00a0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\u2060\ufeff"


def name_key(header: str) -> str:
    """A header without its case, padding, punctuation and unit: "PD (%)" and " pd " are both "pd"."""
    text = unicodedata.normalize("NFKC", header).casefold()
    bare = re.sub(r"\s*[(\[].*[)\]]\s*$|[\s_]+(in[\s_])?(pct|percent)$", "", text) or text
    return re.sub(r"[\W_]+", "_", bare).strip("_")


def label_key(label: str) -> str:
    """What two spellings of one rating or sector have in common."""
    text = unicodedata.normalize("NFKC", label).casefold()
    return " ".join(re.sub("[\u2010-\u2015\u2212]", "-", text).split())


@dataclass(frozen=True)
class Cells:
    """`frame` has the file's own headers and stripped text, with null for an empty cell."""

    source: Source
    frame: pl.DataFrame
    rows: pl.Series  # the file's number of each row
    form: dict[str, str]
    warnings: list[str] = field(default_factory=list)  # parsers add to it
    typed_text: list[str] | None = None

    def find(self, *names: str) -> str | None:
        """The header for the first of `names` that the file has. `--columns` overrides for `names[0]`."""
        mapped = {name_key(ours): theirs for ours, theirs in self.source.columns.items()}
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

    def notes(self, *more: str) -> tuple[str, ...]:
        """The warnings so far and `more`, each once, under the file's name."""
        return tuple(f"{self.source.path.name}: {text}" for text in dict.fromkeys([*self.warnings, *more]))

    def filter(self, keep: pl.Series) -> "Cells":
        return replace(self, frame=self.frame.filter(keep), rows=self.rows.filter(keep))

    def refuse(self, header: str, bad: pl.Series, problem: str) -> None:
        """Raise if any row is `bad`, naming file, row, column, value and `problem`."""
        where = bad.fill_null(False).arg_true()
        if len(where):
            faults = [Fault(problem, self.rows[i], header, self.frame[header][i]) for i in where.head(SHOWN)]
            raise TableError(self.source.path, faults, len(where))


def read_cells(source: Source, expected: Collection[str] = ()) -> Cells:
    """Read a table as text. `expected` column names help to tell the header from title rows."""
    raw = open_file(source)
    if raw.frame is not None:
        frame, numbers = raw.frame, pl.int_range(1, raw.frame.height + 1, eager=True)
    else:
        assert raw.rows is not None
        hints = {name_key(name) for name in (*expected, *source.columns.values(), *source.where)}
        header, body = _split_header(raw.rows, hints, source, raw.warnings)
        check_size(source.path, raw.lines - 1, len(header))
        frame, numbers = _collect(header, body, source)
    frame = frame.select(pl.all().str.strip_chars(_PADDING).replace("", None))
    cells = Cells(source, frame, numbers, raw.form, raw.warnings, raw.typed_text)
    cells = _select_rows(_drop_blanks(cells))
    if cells.frame.is_empty():
        raise InputError(f"{source.path} has a header but no rows.")
    return cells


def _filled(row: Sequence[str]) -> list[str]:
    return [text for cell in row if (text := cell.strip(_PADDING))]


def _split_header(
    rows: Iterator[Row], hints: set[str], source: Source, warnings: list[str]
) -> tuple[list[str], Iterator[Row]]:
    top = list(islice((row for row in rows if _filled(row[1])), _HEADER_SEARCH))
    if not top:
        raise InputError(f"{source.path} is empty.")
    check_size(source.path, 1, max(len(row) for _, row in top))
    filled = [_filled(row) for _, row in top]
    matches = [len(hints.intersection(map(name_key, row))) for row in filled]
    if max(matches) >= 2:
        at = matches.index(max(matches))
    else:
        # Title rows are narrow. A matrix's header may lack only its corner.
        usual = Counter(map(len, filled)).most_common(1)[0][0]
        at = next(i for i, row in enumerate(filled) if len(row) >= max(usual - 1, min(usual, 2)))
    if at:
        warnings.append(f"Skipped {at} title row(s) above the header, the first {quoted(filled[0][0])}.")
    return [cell.strip(_PADDING) for cell in top[at][1]], chain(top[at + 1 :], rows)


def _collect(header: list[str], body: Iterator[Row], source: Source) -> tuple[pl.DataFrame, pl.Series]:
    names = [name or f"(column {i + 1})" for i, name in enumerate(header)]
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(f"{source.path} has more than one column named {listing(repeated)}. Rename them.")
    width, schema = len(names), dict.fromkeys(names, pl.String)
    parts, numbers = [pl.DataFrame(schema=schema)], [pl.Series(dtype=pl.Int64)]
    faults: list[Fault] = []
    count = 0
    while batch := list(islice(body, _BATCH_CELLS // width)):
        count += len(batch)
        check_size(source.path, count, width)
        for number, row in batch:
            if len(row) != width:
                if _filled(row[width:]) and len(faults) < 1000:
                    problem = (
                        f"{len(row)} cells under {width} headers. "
                        "Put quotation marks around any value that holds the delimiter."
                    )
                    faults.append(Fault(problem, number))
                row[:] = (row + [""] * width)[:width]
        columns = zip(*(row for _, row in batch), strict=True)
        parts.append(pl.DataFrame(dict(zip(names, columns, strict=True)), schema=schema))
        numbers.append(pl.Series([number for number, _ in batch], dtype=pl.Int64))
    if faults:
        raise TableError(source.path, faults)
    return pl.concat(parts, rechunk=True), pl.concat(numbers, rechunk=True)


def _drop_blanks(cells: Cells) -> Cells:
    frame = cells.frame
    frame = frame.drop(h for h in frame.columns if h.startswith("(column ") and frame[h].is_null().all())
    filled = frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    return replace(cells, frame=frame).filter(filled)


def _select_rows(cells: Cells) -> Cells:
    for given, wanted in cells.source.where.items():
        header = cells.header(cells.source.columns.get(given, given), "--where")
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
