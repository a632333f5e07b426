"""What reading a book takes beyond its schema: drawn amounts in place of `ead`, and maturities as dates.

A book may have a column such as `collateral` or `margin` for its owner's own purposes. One that does not
hold what the schema expects stays a label, with a warning.
"""

import re
from dataclasses import replace

import polars as pl

from ...schemas.tables.portfolio import PortfolioSchema
from ..errors import InputError
from ..formats import amount
from ..io.cells import Cells, name_key
from ..io.columns import candidates
from ..io.faults import Fault, TableError
from ..io.numbers import currency_shown, parse_numbers, without_missing
from ..io.table import Table, column_names, read_table
from ..io.units import amount_unit, rate_unit
from ..numerics.sums import deterministic_total

DUE = 1 / 365  # years: the maturity of a loan that has none left
USUAL_CCF = 0.4  # Basel's for commitments
MONEY_COLUMNS = ("ead", "drawn", "undrawn", "collateral", "guaranteed")
EAD_SOURCE = "ead_source"  # a column of a book with drawn amounts: "ead" or "drawn"

_NAMES = column_names(PortfolioSchema)
FACILITY_COLUMNS = PortfolioSchema.dispensable()
_AMOUNTS = ("drawn", "undrawn", "ccf")
_DATE = r"\d[-/. ]\d+[-/. ]\d|\d[-/ ]?[A-Za-z]{3,9}[-/ ]?\d|^[A-Za-z]{3,9}[-/ ]\d|^\d{4}-\d\d$"
_DATE += r"|^20\d{6}$|^[4-7]\d{4}$"  # or 20290630, or a spreadsheet's day number
# The share of a column's total up to which negative amounts count as zero: rounding, or accounts in credit.
_MOST_NEGATIVE = {"ead": 1e-8, "drawn": 0.05, "undrawn": 0.05}


def facility_table(given: Cells) -> Table:
    """The book's table. Its `ead` of drawn amounts is provisional, until `restated` knows the settings."""
    cells = _with_maturity_dates(given)
    own, drawn = _find(cells, "ead"), _find(cells, "drawn")
    derived = pl.repeat(drawn is not None, cells.frame.height, eager=True)
    if own is not None:
        derived &= without_missing(cells.frame[own]).is_null()
    for name in _MOST_NEGATIVE if derived.any() else ("ead",):
        cells = _without_small_negatives(cells, name)
    if derived.any():
        ead = pl.when(derived).then(pl.lit("0")).otherwise(pl.col(own) if own else None)
        cells = replace(cells, frame=cells.frame.with_columns(ead.alias(own or "ead")))
    needed = _AMOUNTS if derived.any() else ()
    table = _read_leniently(_without_shares(cells, needed), needed)
    if drawn is None or not derived.any():
        return replace(table, cells=given)

    frame = table.frame.with_columns(
        pl.lit(None, pl.Float64).alias(name) for name in _AMOUNTS[:2] if name not in table.frame.columns
    )
    blank = derived & frame["drawn"].is_null() & frame["undrawn"].is_null()
    given.refuse(drawn, blank, "the row has no ead, drawn or undrawn amount. Fill one in, or remove the row.")
    if gaps := (derived & frame["drawn"].is_null()).sum():
        given.warn(
            "blank-amounts", f"{gaps:,} row(s) have nothing under {drawn!r}, and count as wholly undrawn."
        )
    ccf = pl.coalesce(pl.col("^ccf$"), USUAL_CCF)
    exposure = pl.col("drawn").fill_null(0.0) + ccf * pl.col("undrawn").fill_null(0.0)
    frame = frame.with_columns(
        pl.when(derived).then(exposure).otherwise("ead").alias("ead"),
        pl.when(derived).then(pl.lit("drawn")).otherwise(pl.lit("ead")).alias(EAD_SOURCE),
    )
    return replace(table, frame=frame, cells=given, headers=table.headers | {"ead": own or drawn})


def stated_currencies(table: Table) -> dict[str, str]:
    """For each column of amounts that says so, its currency. $ and ¥ stay signs, since several share them."""
    stated = {}
    for name in (name for name in MONEY_COLUMNS if name in table.headers):
        header = table.headers[name]
        text = f"{header} {currency_shown(table.cells.frame[header]) or ''}"
        if code := amount_unit(re.sub("[$¥]", " ", text.replace("US$", "USD"))).currency:
            stated[name] = code
        elif sign := re.search("[$¥]", text):
            stated[name] = sign[0]
    return stated


def _without_shares(cells: Cells, needed: tuple[str, ...]) -> Cells:
    """A column such as `Guaranteed %` holds no amounts."""
    for name, (header, *_) in candidates(cells, PortfolioSchema).items():
        if name in MONEY_COLUMNS[1:] and (rate_unit(header) or cells.frame[header].str.ends_with("%").any()):
            problem = f"holds shares, and {name} is an amount. Multiply it by the exposure."
            if name in (*needed, *map(name_key, cells.source.columns)):
                raise TableError(cells.source.path, [Fault(f"it {problem}", column=header)])
            cells.warn("unused-column", f"{header!r} is only a label, since it {problem}")
            cells = replace(cells, frame=cells.frame.drop(header))
    return cells


def _find(cells: Cells, name: str) -> str | None:
    """Of several columns that could be a dispensable one, none is, unless the exposure depends on it."""
    try:
        return cells.find(*_NAMES[name])
    except InputError:
        if name not in FACILITY_COLUMNS or (name in _AMOUNTS and _find(cells, "ead") is None):
            raise
        return None


def _with_maturity_dates(cells: Cells) -> Cells:
    """A `maturity` that holds dates is read as `maturity_date`."""
    header = _find(cells, "maturity")
    if header is None or 2 * cells.frame[header].str.contains(_DATE).sum() <= cells.frame[header].count():
        return cells
    columns = {ours: theirs for ours, theirs in cells.source.columns.items() if name_key(ours) != "maturity"}
    source = cells.source.model_copy(update={"columns": columns | {"maturity_date": header}})
    return replace(cells, source=source)


def _without_small_negatives(cells: Cells, name: str) -> Cells:
    header = _find(cells, name)
    if header is None or not cells.frame[header].str.contains("[-(\u2212]").any():
        return cells
    try:
        values = parse_numbers(cells, header).fill_null(0.0)
    except TableError:  # which the schema reports, beside any others
        return cells
    below = deterministic_total(values.clip(upper_bound=0.0))
    if not 0 < -below <= _MOST_NEGATIVE[name] * deterministic_total(values.clip(lower_bound=0.0)):
        return cells
    cells.warn(
        "negative-amounts",
        f"{(values < 0).sum():,} negative amount(s) in {header!r}, {amount(below)} in all, count as zero.",
    )
    return replace(cells, frame=cells.frame.with_columns(cells.frame[header].set(values < 0, "0")))


def may_be_label(cells: Cells, name: str, header: str) -> bool:
    """Whether the column may be the owner's own: a book can do without it, or its header is a near match."""
    if name in ("ead", *map(name_key, cells.source.columns)):
        return False
    return name in (*FACILITY_COLUMNS, "origination_pd") or name_key(header) not in _NAMES[name]


def warn_of_label(cells: Cells, name: str, fault: Fault) -> None:
    value = "no value" if fault.value is None else repr(fault.value)
    cause = "" if fault.row is None else f", since row {fault.row} has {value}"
    text = f"{fault.column!r} is only a label, and is not read as {name}{cause}: {fault.problem}"
    cells.warn("unused-column", text)


def _read_leniently(cells: Cells, needed: tuple[str, ...]) -> Table:
    try:
        return read_table(cells, PortfolioSchema)
    except TableError as error:
        optional = {
            header: name
            for name, (header, *_) in candidates(cells, PortfolioSchema).items()
            if name not in needed and may_be_label(cells, name, header)
        }
        for fault in error.faults:
            if fault.column is not None and fault.column in optional:
                name, text = optional[fault.column], cells.frame[fault.column]
                # Among numbers, a fault in these is a slip, and leaving them out would move the figures.
                if name in ("accounts", "guaranteed") and 2 * text.str.contains(r"^\d").sum() > text.count():
                    continue
                warn_of_label(cells, name, fault)
                return _read_leniently(replace(cells, frame=cells.frame.drop(fault.column)), needed)
        raise
