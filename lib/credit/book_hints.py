"""Columns of a book that probably mean more, or something else, than is made of them."""

import re

import polars as pl

from ...schemas.settings.book import BookSettings
from ..io.columns import is_numeric
from ..io.keys import words
from ..io.table import Table
from .default_status import default_reasons

_DEFAULT = re.compile(r"\b(default(ed)?|npl|npe|non ?performing|impaired|ausfall|ausgefallen|d[ée]faut)\b")
_LIMIT = re.compile(r"\b(limit|commitment|committed|unused|available|undisbursed|unutili[sz]ed)\b")
# Our column -> the field's other terms for it or for what gives it, and the advice.
_OTHER_TERMS = {
    "maturity": (
        re.compile(r"((remaining|residual) (term|tenor|life))|tenor|(rest)?laufzeit|plazo"),
        'If it is the years left to run, give --columns "maturity={}".',
    ),
    "loading": (
        re.compile(r"rho|(asset )?correlation|r ?squared|rsq"),
        "If it is the asset correlation, add its square root as a column loading.",
    ),
    "lgd": (re.compile(r"recovery( rate)?"), "If it is the recovery rate, add 1 less it as a column lgd."),
}
_YES = ("1", "1.0", "y", "yes", "true", "t", "x", "j", "ja", "oui")
_NO = ("0", "0.0", "n", "no", "false", "f", "nein", "non")
_MOST_TURNOVER = 100_000  # millions, which few firms reach
_MOST_ACCOUNTS = 1_000_000  # likewise for pools


def warn_of_misreadings(table: Table) -> None:
    frame, cells = table.frame, table.cells
    only_drawn = table.headers["ead"] == table.headers.get("drawn") and "undrawn" not in table.headers
    for header in table.other_headers:
        name, column = " ".join(words(header)), cells.frame[header]
        if _DEFAULT.search(name) and (marks := column.str.to_lowercase()).is_in([*_YES, *_NO]).all():
            flagged = marks.is_in(_YES) & default_reasons(frame, BookSettings()).is_null()
            if flagged.any():
                cells.warn(
                    "unused-column",
                    f"{header!r} is not used, so {flagged.sum():,} loan(s) that it marks count as "
                    "performing. If they are in default, give them a stage of 3 or a pd of 1.",
                )
        if only_drawn and _LIMIT.search(name) and is_numeric(column):
            cells.warn(
                "unused-column",
                f"{header!r} is not used, so the exposure is only what is drawn. Add a column undrawn with "
                "what is left of each limit, or name it with --columns undrawn=NAME.",
            )
        for ours, (pattern, advice) in _OTHER_TERMS.items():
            lacks = ours not in frame.columns and not (
                ours == "maturity" and "maturity_date" in frame.columns
            )
            if lacks and pattern.fullmatch(name) and is_numeric(column):
                cells.warn("unused-column", f"{header!r} is not used. {advice.format(header)}")
    if _all_above(frame, "turnover", _MOST_TURNOVER) and "asset_class" in frame.columns:
        header = table.headers["turnover"]
        cells.warn(
            "unit-assumed",
            f"{header!r} is read in millions, so no firm is an SME. If it is in euros, say so in its header, "
            "as in 'turnover (EUR)'.",
        )
    if _all_above(frame, "accounts", _MOST_ACCOUNTS):
        cells.warn(
            "possible-ids",
            f"By {table.headers['accounts']!r}, every row is a pool of over a million loans, with no risk of "
            f'single names. If these are account numbers, give --ignore "{table.headers["accounts"]}".',
        )


def _all_above(frame: pl.DataFrame, column: str, bound: float) -> bool:
    if column not in frame.columns:
        return False
    given = frame[column].filter(frame[column] > 0)
    return bool(len(given) and (given > bound).all())
