"""Pairs each origination file with its performance file, by the loans they hold and not by name."""

from collections.abc import Iterable
from dataclasses import dataclass

from ..errors import InputError
from ..io.faults import listing
from ..io.foreign import foreign_format
from ..notes import Note
from .archives import Member
from .layouts import Layout, identify, layout_of, resaved, vintage_of

_TITLE_LINES = 3  # that a user may have put above the data, such as a header
_TABLE_PIPES = 10  # a line with this many is a broken loan file, not a stray note


@dataclass(frozen=True)
class LoanFile:
    member: Member
    layout: Layout
    first_loans: tuple[str, ...]
    skipped_lines: int
    fingerprint: tuple[int, int]

    @property
    def name(self) -> str:
        return self.member.name

    @property
    def vintage(self) -> str:
        return vintage_of(self.first_loans[0])


@dataclass(frozen=True)
class Vintage:
    """Two files that hold the whole history of their loans."""

    origination: LoanFile
    performance: LoanFile

    @property
    def label(self) -> str:
        """The origination quarter of the first loan. A sample file goes on to the end of that year."""
        return self.origination.vintage


def find_vintages(members: Iterable[Member]) -> tuple[list[Vintage], list[Note]]:
    """The vintages in order of origination, and warnings about what was left out."""
    files: dict[tuple[int, int], LoanFile] = {}
    others, copies, warnings = [], [], []
    for member in members:
        file = _recognise(member)
        if file is None:
            others.append(_base_name(member))
        elif files.setdefault(file.fingerprint, file) is not file:
            copies.append(_base_name(member))
        elif file.skipped_lines:
            warnings.append(
                Note(
                    "title-rows",
                    f"Skipped {file.skipped_lines} line(s) above the loans in {_base_name(member)}.",
                )
            )
    if not files:
        found = f" There is only {listing(others)}." if others else ""
        raise InputError(f"No Freddie Mac loan file was found.{found} Name the text files or their zips.")
    if others:
        warnings.append(Note("unused-file", f"Left out {listing(others)}: not loan files."))
    if copies:
        warnings.append(Note("unused-file", f"Left out {listing(copies)}: exact copies of other files."))
    vintages = _pair(list(files.values()))
    return sorted(vintages, key=lambda v: (v.label, v.origination.first_loans[0])), warnings


def _base_name(member: Member) -> str:
    return member.name.replace("\\", "/").rpartition(" > ")[2].rpartition("/")[2]


def _recognise(member: Member) -> LoanFile | None:
    lines = member.head()
    rows = [(number, found) for number, line in enumerate(lines) if (found := identify(line))]
    if rows and sum(bool(line.strip()) for line in lines[: rows[0][0]]) <= _TITLE_LINES:
        first, (kind, _) = rows[0]
        # A broken first row must be refused with the rest, not skipped as a title.
        first = next((at for at in range(first) if _starts_like_data(lines[at])), first)
        layout = layout_of(lines[rows[0][0]], kind, member.name)
        loans = tuple(dict.fromkeys(loan for _, (_, loan) in rows))
        return LoanFile(member, layout, loans, first, member.fingerprint())
    if member.asked_for and (foreign := foreign_format(lines)):
        raise InputError(f"{member.name} {foreign}")
    if member.asked_for and (kind_and_mark := resaved(lines)):
        raise InputError(
            f"{member.name} is a Freddie Mac {kind_and_mark[0]} file that was saved again with "
            f"{kind_and_mark[1]!r} between the fields, which can lose zeros and empty fields. Use the files "
            "as they were downloaded, or save it with | between the fields."
        )
    text = "".join(lines).strip()
    if member.asked_for and not text:
        raise InputError(f"{member.name} is empty. Download it again.")
    if member.asked_for or (lines[0].count("|") >= _TABLE_PIPES and "\ufffd" not in text):
        raise InputError(
            f"{member.name} has an unknown layout. Freddie Mac's files are text with | between the fields "
            "and a loan id such as F06Q10000001 in field 1 or 20. Use the files as they were downloaded."
        )
    return None


def _starts_like_data(line: str) -> bool:
    return line.count("|") > 3 and line.split("|")[1].strip().isdigit()


def _pair(files: list[LoanFile]) -> list[Vintage]:
    originations = [file for file in files if file.layout.kind == "origination"]
    performances = [file for file in files if file.layout.kind == "performance"]
    candidates = [Vintage(one, other) for one in originations for other in performances]
    if len(candidates) > 1:
        candidates = [pair for pair in candidates if pair.label[:4] == pair.performance.vintage[:4]]
    vintages, single = [], {file.fingerprint: file for file in files}
    for pair in sorted(candidates, key=_likeness, reverse=True):
        if pair.origination.fingerprint in single and pair.performance.fingerprint in single:
            vintages.append(pair)
            del single[pair.origination.fingerprint], single[pair.performance.fingerprint]
    for file in single.values():
        other = "performance" if file.layout.kind == "origination" else "origination"
        raise InputError(
            f"{file.name} is the {file.layout.kind} file of {file.vintage}, and no {other} file goes with "
            "it. Give one of each per vintage, from one release, or the zip that holds both."
        )
    return vintages


def _likeness(pair: Vintage) -> tuple[bool, ...]:
    one, other = pair.origination, pair.performance
    return (
        not set(other.first_loans).isdisjoint(one.first_loans),
        one.vintage == other.vintage,
        one.member.path == other.member.path,
        one.member.path.parent == other.member.path.parent,
    )
