"""What a result shows. The terminal and the HTML report both render the same `Section`.

All strings are plain text: the renderers escape them.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Chart colours by meaning. Other series take the default cycle, which the renderer sets.
PRIMARY, ACCENT, ALERT, GOOD, MUTED = "#1f4e79", "#d98e04", "#b3261e", "#2e7d5b", "#8a94a0"


@dataclass(frozen=True)
class Headline:
    """A key figure. `metric` is its dotted path in `summary()`, by which its change is looked up.

    In a backfill the label heads that figure over all dates, so a date belongs in the note.
    """

    label: str
    value: str
    note: str = ""
    metric: str = ""


@dataclass(frozen=True)
class Verdict:
    """A conclusion in plain words. The report's summary repeats those that matter to the whole run."""

    text: str
    tone: Literal["good", "bad", "neutral"] = "neutral"


@dataclass(frozen=True)
class Table:
    """Formatted cells. A `detail` table is folded in the report, and left out of the terminal."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    detail: bool = False
    export: str = ""  # the exported table that has all the rows, where these are only the first

    def without_blank_columns(self) -> Table:
        """Of those after the first, the ones that hold only blanks or dashes go."""
        kept = [
            at for at in range(len(self.header)) if not at or any(row[at].strip("-") for row in self.rows)
        ]
        rows = [[row[at] for at in kept] for row in self.rows]
        return replace(self, header=[self.header[at] for at in kept], rows=rows)


@dataclass(frozen=True)
class Chart:
    """`draw` adds axes to an empty figure. It is called only when a report is written."""

    title: str
    draw: Callable[[Figure], None]
    note: str = ""
    height: float = 3.2  # inches, at a width of 8.5
    detail: bool = False  # folded in the report


@dataclass(frozen=True)
class Section:
    """One analysis. The first headline reaches the report's summary; a `str` is a paragraph."""

    title: str
    headlines: Sequence[Headline] = ()
    blocks: Sequence[Table | Chart | Verdict | str] = ()
    warnings: Sequence[str] = ()  # data faults, dropped rows, doubts about a fit
    assumptions: Sequence[str] = ()


@dataclass(frozen=True)
class Lead:
    """The one figure of a run, with what a reader needs in order to act on it."""

    label: str
    value: str
    note: str
    facts: list[Headline]
    verdicts: list[Verdict]
    tables: list[Table]
    metric: str  # its dotted path among the run's figures


def numeric_columns(table: Table) -> list[bool]:
    """Which columns hold mostly figures, and so are aligned to the right."""
    figures = [[bool(re.match(r"[-+<(±]?\s?\d|-?$", cell)) for cell in row] for row in table.rows]
    return [i > 0 and 2 * sum(row[i] for row in figures) > len(figures) for i in range(len(table.header))]


def may_overflow(table: Table) -> bool:
    """Whether a phone may hide some of its columns."""
    return len(table.header) > 3 or any(len("".join(row)) > 36 for row in table.rows)


def markdown_text(content: str) -> str:
    """Plain text on one line, safe in the Markdown that Prefect and MLflow render."""
    return re.sub(r"([\\`*_\[\]<>|#&~])", r"\\\1", " ".join(content.split()))
