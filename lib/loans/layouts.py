"""Freddie Mac's layouts, told apart by content. They belong to a release, not to a vintage or file name.

Widths follow the release notes of the Single-Family Loan-Level Dataset. Up to Release 46 fields were
only appended. Release 47 moved origination fields 25 onwards, which are not read, and flipped the
signs of the loss fields.
"""

import csv
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from ..errors import InputError

LOAN_ID = r"[A-Z]1?(\d\d)Q([1-4])[0-9A-Z]{1,8}"
LATEST_RELEASE = 48
SIGNS_FLIPPED = 47

# The first release with each width.
ORIGINATION_WIDTHS = {8: 25, 14: 26, 17: 27, 25: 28, 26: 30, 27: 31, 35: 32, 47: 31}
PERFORMANCE_WIDTHS = {8: 17, 13: 22, 15: 23, 19: 24, 20: 25, 21: 26, 24: 28, 25: 30, 28: 31, 29: 32, 47: 35}

# Fields as the user guide numbers them, from 1.
ORIGINATION_FIELDS = {
    "loan": 20,
    "fico": 1,
    "first_payment": 2,
    "maturity": 4,
    "insurance": 6,
    "dti": 10,
    "amount": 11,
    "ltv": 12,
    "note_rate": 13,
    "state": 17,
}
PERFORMANCE_FIELDS = {
    "month": 2,
    "balance": 3,
    "status": 4,
    "age": 5,
    "defect": 7,
    "modified": 8,
    "code": 9,
    "exit_month": 10,
    "rate": 11,
    "deferred": 12,
    "last_paid": 13,
    "insurance_recoveries": 14,
    "proceeds": 15,
    "other_recoveries": 16,
    "expenses": 17,  # the total of fields 18 to 21, which must not be added to it
    "reported_loss": 22,
    "removal_balance": 27,
    "interest": 28,
}
RECOVERIES = ("insurance_recoveries", "proceeds", "other_recoveries")

Kind = Literal["origination", "performance"]


@dataclass(frozen=True)
class Layout:
    kind: Kind
    width: int
    release: int  # the first with this layout

    @property
    def fields(self) -> dict[str, int]:
        return ORIGINATION_FIELDS if self.kind == "origination" else PERFORMANCE_FIELDS

    @property
    def releases(self) -> str:
        later = [release for release in _widths(self.kind) if release > self.release]
        if not later:
            return f"{self.release}+"
        return str(self.release) if later[0] == self.release + 1 else f"{self.release}-{later[0] - 1}"


def _widths(kind: Kind) -> dict[int, int]:
    return ORIGINATION_WIDTHS if kind == "origination" else PERFORMANCE_WIDTHS


def width_in(release: int, kind: Kind) -> int:
    return [width for first, width in _widths(kind).items() if first <= release][-1]


def identify(line: str) -> tuple[Kind, str] | None:
    """The kind of file that a line comes from, and its loan id. None for any other text."""
    fields = [field.strip() for field in line.split("|")]
    if len(fields) > 4 and re.fullmatch(LOAN_ID, fields[0]):
        return "performance", fields[0]
    if len(fields) >= 20 and re.fullmatch(LOAN_ID, fields[19]):
        return "origination", fields[19]
    return None


def resaved(lines: list[str]) -> tuple[Kind, str] | None:
    """The kind of a loan file that has another delimiter than Freddie Mac's, and that delimiter."""
    for delimiter in ",;\t":
        for line in lines[:5]:
            with suppress(csv.Error):
                fields = next(csv.reader([line], delimiter=delimiter), [])
                found = (
                    identify("|".join(fields)) if len(fields) >= min(PERFORMANCE_WIDTHS.values()) else None
                )
                if found and re.fullmatch(r"\d{6}", fields[1].strip()):  # a month, in both kinds
                    return found[0], delimiter
    return None


def vintage_of(loan: str) -> str:
    """The origination quarter that a loan id spells out, such as 2006Q1."""
    match = re.fullmatch(LOAN_ID, loan)
    assert match
    return f"{19 if match[1] >= '70' else 20}{match[1]}Q{match[2]}"


def has_old_form(loan: str) -> bool:
    """Ids were F1YYQn... before Release 27, and are FYYQn... since."""
    return loan[3] != "Q"


def layout_of(line: str, kind: Kind, name: str) -> Layout:
    """The layout of the file `name`, from one of its lines. An unknown one is refused, never guessed."""
    fields = [field.strip() for field in line.split("|")]
    width = len(fields)
    releases = [release for release, known in _widths(kind).items() if known == width]
    if len(releases) > 1:
        # The last field is a credit score from Release 47, and the interest-only flag before.
        moved = fields[-1].isdigit() if fields[-1] else fields[24] in ("Y", "N")
        releases = [releases[moved]]
    if releases:
        return Layout(kind, width, releases[0])
    hints = {
        ("performance", 11): "Releases 1 to 7 have no loss data. Download the current release.",
        ("performance", 34): "A Release 47 row has 35 and often ends in |, which must stay. "
        "Use the file as it was downloaded.",
    }
    known = ", ".join(map(str, sorted(set(_widths(kind).values()))))
    hint = hints.get(
        (kind, width),
        f"Releases 8 to {LATEST_RELEASE} have {known}. Use the file as it was downloaded or, if it is "
        "from a later release, upgrade obligor.",
    )
    raise InputError(f"{name} has an unknown layout: {kind} rows of {width} fields. {hint}")
