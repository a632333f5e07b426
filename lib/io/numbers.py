"""Numbers as people write them: either decimal mark, thousands separators, currency and percent signs."""

import numpy as np
import polars as pl

from .cells import Cells, name_key
from .units import rate_unit, time_unit

MISSING = ["na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "-", "--", "\u2013", "\u2014", "."]

_EXPONENT = r"([eE][+-]?\d+)?"
_POINT = rf"(?-u)^[+-]?((\d+|[1-9]\d{{0,2}}(,\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}})(\.\d*)?|\.\d+){_EXPONENT}$"
_COMMA = rf"(?-u)^[+-]?((\d+|[1-9]\d{{0,2}}(\.\d{{3}})+)(,\d*)?|,\d+){_EXPONENT}$"
_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_FULL_WIDTH = {chr(ord(sign) + 0xFEE0): sign for sign in "0123456789.,+-%"}
_CURRENCY = r"[$€£¥]|\b(USD|EUR|GBP|CHF|JPY)\b"
_CURRENCY_CODES = {"$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY"}
_GAP = 20  # a value so many times the next lower one is in another unit


def parse_numbers(cells: Cells, header: str, whole: bool = False) -> pl.Series:
    """A column as floats, with null where it is missing. "1.5%" is 0.015. `whole` is for counts."""
    return _parse(cells, header, whole)


def parse_counts(cells: Cells, header: str) -> pl.Series:
    values = parse_numbers(cells, header, whole=True)
    cells.refuse(header, values != values.round(), "not a whole number. This column holds counts, not rates.")
    cells.refuse(header, values.abs() > 2.0**53, "too large for a count. Correct the cell.")
    return values.cast(pl.Int64)


def parse_years(cells: Cells, header: str) -> pl.Series:
    """Lengths of time in years, also where the header says months or days."""
    values, unit = parse_numbers(cells, header), time_unit(header)
    if unit is None or unit[1] == 1:
        return values
    name, per_year = unit
    cells.form[f"unit of {header}"] = name
    # Polars would multiply by the reciprocal, and whole years would not all come out whole.
    return pl.Series(header, values.to_numpy() / per_year, nan_to_null=True)


def is_named(option: tuple[str, ...], header: str, name: str) -> bool:
    """Whether `--percent` or `--fraction` names the column, by its header or by our `name` for it."""
    return not {name, name_key(header)}.isdisjoint(map(name_key, option))


def parse_fractions(cells: Cells, header: str, name: str | None = None, most: float = 1) -> pl.Series:
    """A column of rates as fractions.

    `name` is our own for the column, which the options may use. A value above `most` cannot be a fraction.
    """
    name = name or name_key(header)
    if is_named(cells.source.percent, header, name):
        _warn_of_outliers(cells, header)
        return _parse(cells, header, shift=2)
    values = parse_numbers(cells, header)
    if is_named(cells.source.fraction, header, name):
        return values
    signed = cells.frame[header].str.contains("[%\uff05]")
    bare = ~signed & (values != 0)
    settle = f"Give --percent {name} if the bare numbers are percentages, or --fraction {name} if not."
    if signed.any():
        cells.refuse(header, bare, f"has no percent sign, though other rows have. {settle}")
    elif (unit := rate_unit(header)) is not None:
        if unit[0] == "percent" and not (values.abs() > most).any():
            problem = f"the header says percent, but no value is above {most:g}. {settle}"
            cells.refuse(header, _first(bare), problem)
        if unit[0] == "basis points" and not (values.abs() > most).any():
            problem = f"the header says basis points, but no value is above {most:g}."
            cells.refuse(header, _first(bare), f"{problem} Write fractions, and give --fraction {name}.")
        cells.form[f"unit of {header}"] = unit[0]
        return _parse(cells, header, shift=unit[1])
    return values


def _is_apart(values: pl.Series) -> bool:
    """Whether the values above 1 are the fewer, and far from all the others."""
    numbers = values.drop_nulls().to_numpy()
    high, low = numbers[numbers > 1], numbers[(numbers > 0) & (numbers <= 1)]
    return bool(0 < len(high) <= len(low) and high.min() >= _GAP * low.max())


def outlier_remedy(values: pl.Series) -> str | None:
    """The remedy for rates above 1, if the rest are fractions that rescaling the column would ruin."""
    numbers = values.drop_nulls().to_numpy()
    high, low = numbers[numbers > 1], numbers[(numbers > 0) & (numbers <= 1)]
    if len(high) == 1 and len(low) > 1 and np.isclose(high[0], low.sum(), rtol=0.005):
        return "It is the sum of the other rows. If this is a row of totals, remove it."
    just_above = 4 * len(high) <= len(low) and high.max() <= 1.5 and np.median(low) >= 0.1
    if not (_is_apart(values) or just_above):
        return None
    return (
        f"It is an outlier: {len(low):,} other row(s) hold fractions, up to {low.max():g}. Correct the cell."
    )


def _warn_of_outliers(cells: Cells, header: str) -> None:
    values = parse_numbers(cells, header)
    if values.count() > 4 and _is_apart(values):  # a few grades' PDs lie as far apart
        at = int((values > 1).arg_true()[0])
        cells.warn(
            "outlier",
            f"All of {header!r} is read as percent, but row {cells.rows[at]} ({values[at]:g}) is an outlier "
            "among values that look like fractions. If they are, they now count 100 times too low: correct "
            "that row instead.",
        )


def without_missing(text: pl.Series) -> pl.Series:
    """Null for n/a and the like."""
    return text.set(text.str.to_lowercase().is_in(MISSING).fill_null(False), None)


def _first(marked: pl.Series) -> pl.Series:
    return marked & (marked.fill_null(False).cum_sum() == 1)


def _parse(cells: Cells, header: str, whole: bool = False, shift: int = 0) -> pl.Series:
    """`shift` moves the decimal mark to the left: by 2 for percentages, by 4 for basis points."""
    text, decimal = cells.frame[header], "point" if header in cells.numeric else cells.source.decimal
    if not shift and not whole:
        plain = text.cast(pl.Float64, strict=False)
        usable = plain.null_count() == text.null_count() and plain.is_finite().all() and decimal != "comma"
        if usable and (decimal or not text.str.contains(_EITHER).any() or _has_points(cells)):
            return plain
    cells.refuse_errors(header)
    text = without_missing(text)
    _refuse_mixed_currencies(cells, header)
    scaled = text.str.contains("[%\uff05]$") | bool(shift)
    text = _bare(text)
    point, comma = text.str.contains(_POINT), text.str.contains(_COMMA)
    if decimal:
        use_comma = pl.repeat(decimal == "comma", len(text), eager=True)
        valid = comma if decimal == "comma" else point
        cells.refuse(header, ~valid, f"not a number with a decimal {decimal}. Correct the cell.")
    else:
        cells.refuse(header, ~point & ~comma, "not a number. Correct the cell, or remove the row.")
        use_comma = ~point | _comma_where_open(cells, header, text, whole)
        if (~point).any() and (~comma).any() and cells.typed_text is None:
            cells.warn("mixed-decimals", f"Column {header!r} mixes decimal points and decimal commas.")
    if use_comma.any():
        cells.form["decimal"] = "comma"
    digits = text.str.replace_all(".", "", literal=True).str.replace(",", ".", literal=True)
    digits = digits.zip_with(use_comma.fill_null(False), text.str.replace_all(",", "", literal=True))
    values = digits.cast(pl.Float64)
    if scaled.any():
        # Moving the exponent, unlike dividing, makes "1.1%" the very same float as "0.011".
        places = shift or 2
        shifted = (digits + f"e-{places}").cast(pl.Float64, strict=False).fill_null(values / 10**places)
        values = shifted.zip_with(scaled.fill_null(False), values)
    cells.refuse(header, values.is_infinite(), "too large. Correct the cell.")
    return values.alias(header)


def currency_shown(column: pl.Series) -> str | None:
    """The first sign or code that stands beside a figure, as it is written."""
    return next(iter(column.str.extract(_CURRENCY, 0).drop_nulls().head(1)), None)


def _refuse_mixed_currencies(cells: Cells, header: str) -> None:
    currency = cells.frame[header].str.extract(_CURRENCY, 0).replace(_CURRENCY_CODES)
    if len(stated := currency.drop_nulls()):
        problem = f"an earlier row is in {stated[0]}. Convert all amounts to one currency."
        cells.refuse(header, currency != stated[0], problem)


def _has_points(cells: Cells) -> bool:
    """Whether a bare 1.234 is a decimal: in Parquet or between commas, unless other cells say otherwise."""
    by_program = cells.form["format"] == "Parquet" or cells.form.get("delimiter") == ","
    return by_program and "comma" not in _marks_in_file(cells)


def _bare(text: pl.Series) -> pl.Series:
    return (
        text.str.replace_many(_FULL_WIDTH)
        .str.replace_all(_CURRENCY, "")
        .str.strip_chars()
        .str.strip_suffix("%")
        .str.strip_prefix("'")
        .str.strip_chars()
        .str.replace("^[\u2212\u2013]", "-")
        .str.replace(r"^\((.*)\)$|^(.+)-$", "-${1}${2}")
        .str.replace_all("[\\s'\u2019](\\d{3})\\b", "${1}")
    )


def _marks(text: pl.Series) -> set[str]:
    """The decimal marks for which the cells are evidence."""
    point, comma = text.str.contains(_POINT), text.str.contains(_COMMA)
    return {mark for mark, sure in (("point", point & ~comma), ("comma", comma & ~point)) if sure.any()}


def _marks_in_file(cells: Cells) -> set[str]:
    if cells.typed_text is not None:
        return _marks(_bare(pl.Series(cells.typed_text, dtype=pl.String)))
    return set().union(*(_marks(_bare(column.head(2000))) for column in cells.frame))


def _comma_where_open(cells: Cells, header: str, text: pl.Series, whole: bool) -> pl.Series:
    """Among cells such as 1,234 and 1.234, which read either way, those to read with a decimal comma."""
    open_cells = text.str.contains(_EITHER)
    if not open_cells.any():
        return open_cells
    marks = (_marks(text) if cells.typed_text is None else set()) or _marks_in_file(cells)
    has_point = text.str.contains(".", literal=True)
    if len(marks) == 1:
        return open_cells & (marks == {"comma"})
    if _has_points(cells) and (has_point | ~open_cells).all():
        return open_cells & False
    if whole and not marks and not text.filter(open_cells).str.ends_with("000").all():
        return open_cells & has_point  # a count has no decimals, so the mark separates thousands
    problem = "the mark may be a decimal or a thousands separator. Give --decimal point or --decimal comma."
    cells.refuse(header, _first(open_cells), problem)
    raise AssertionError("unreachable")
