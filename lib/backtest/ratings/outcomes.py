"""The reader of ratings and the defaults that followed, and the order of the grades."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import polars as pl

from ....schemas.settings.backtest_pd import BacktestPdSettings
from ....schemas.settings.base import Source
from ....schemas.tables.outcomes import OutcomesSchema
from ...credit.scales import default_states, is_withdrawn, notch
from ...errors import InputError
from ...io.cells import label_key
from ...io.faults import listing
from ...io.held import read_once
from ...io.periods import PeriodUnit, last_known
from ...io.table import Table, read_table
from ...notes import Note, Notes

MOST_GRADES, MOST_PERIODS = 200, 120
_FLAGS = {
    **dict.fromkeys(("0", "0.0", "0,0", "false", "no", "n"), 0),
    **dict.fromkeys(("1", "1.0", "1,0", "true", "yes", "y"), 1),
}
_TOTAL_ROW = r"(?i)\b((sub)?totals?|sum)\b|^(all|all grades|all ratings|overall|portfolio)$"
_NUMBERED = re.compile(r"(\D*?)((?<!\w)-\d+(?:[.,]\d+)?|\d+(?:[.,]\d+)?)([a-z]?)")


@dataclass(frozen=True)
class Outcomes:
    frame: pl.DataFrame  # rating, obligors, defaults; perhaps pd, period and obligor
    unit: PeriodUnit | None
    warnings: Notes = ()

    def until(self, as_of: date | None) -> "Outcomes":
        """The periods that had ended by `as_of`."""
        if as_of is None:
            return self
        if self.unit is None:
            text = "The outcomes have no period column, so all of them are used whatever the as-of date."
            return replace(self, warnings=(*self.warnings, Note("as-of-ignored", text)))
        frame = self.frame.filter(pl.col("period") <= last_known(as_of, self.unit))
        if frame.is_empty():
            raise InputError(f"No period of the outcomes ends by {as_of}. Give a later as-of date.")
        return replace(self, frame=frame)

    def performing(self, order: Sequence[str]) -> "Outcomes":
        """Without those that were unrated, or in default from the start, which any system would foresee."""
        frame, listed = self.frame, set(map(label_key, order))
        names = frame["rating"].unique(maintain_order=True).to_list()
        symbols = default_states(names)
        if all(len(name) == 1 for name in names):  # D follows C, unless all its obligors default
            survivors = frame.filter(pl.col("defaults") < pl.col("obligors"))["rating"]
            symbols = [name for name in symbols if name not in survivors]
        out = [name for name in (*symbols, *filter(is_withdrawn, names)) if label_key(name) not in listed]
        gone = frame["rating"].is_in(out) | (frame["pd"] == 1 if "pd" in frame.columns else False)
        if not gone.any():
            return self
        if gone.all():
            raise InputError(
                "Every obligor is unrated or starts in default. Give the ratings before default."
            )
        note = Note(
            "not-performing",
            f"Left out {frame.filter(gone)['obligors'].sum():,} obligor(s) that were unrated or already in "
            f"default, in {listing(frame.filter(gone)['rating'].unique(maintain_order=True).to_list())}. "
            "To keep a performing grade of such a name, list the grades with --order.",
        )
        return Outcomes(frame.filter(~gone), self.unit, (*self.warnings, note))


@read_once
def read_outcomes(source: Source) -> Outcomes:
    return outcomes_from(read_table(source, OutcomesSchema))


def outcomes_from(table: Table) -> Outcomes:
    frame, path = table.frame, table.cells.source.path
    totals = frame["rating"].str.contains(_TOTAL_ROW)
    if not totals.all():
        table.refuse("rating", totals, "a row of totals, which would count twice. Remove it.")
    dated = ["period"] * ("period" in frame.columns)
    if "obligors" in frame.columns and {"default", "defaults"} & set(frame.columns):
        if "defaults" not in frame.columns:
            raise InputError(
                f"{path} has obligors, so it needs a count of defaults. Name it with "
                f"--columns defaults={table.headers['default']}."
            )
        table.refuse("defaults", frame["defaults"] > frame["obligors"], "more than the obligors. Correct it.")
        if frame.select(pl.struct("rating", *dated).is_duplicated().any()).item():
            table.cells.warn("grade-repeated", "Rows of the same grade and period are added up.")
        frame = frame.drop("obligor", strict=False).filter(pl.col("obligors") > 0)
    elif "default" in frame.columns:
        flags = (
            frame["default"].str.to_lowercase().replace_strict(_FLAGS, default=None, return_dtype=pl.Int64)
        )
        table.refuse("default", flags.is_null(), "must be 1 or 0, yes or no, or true or false. Correct it.")
        frame = frame.with_columns(obligors=pl.lit(1, pl.Int64), defaults=flags)
        if "obligor" in frame.columns and (repeats := frame.height - frame.n_unique(["obligor", *dated])):
            table.cells.warn(
                "obligor-repeated",
                f"{repeats:,} row(s) repeat an obligor within a period. Each counts as an obligor of its "
                "own, which makes the tests too strict and leaves out the moves between grades.",
            )
            frame = frame.drop("obligor")
    else:
        raise InputError(
            f"{path} needs a column default, with one row per loan, or the columns obligors and defaults. It "
            f"has {listing(table.cells.frame.columns)}. Name them as in --columns default=NAME."
        )
    if frame.is_empty():
        raise InputError(f"{path} has no obligors. Give a table that has some.")
    for name, most in (("rating", MOST_GRADES), ("period", MOST_PERIODS)):
        if name in frame.columns and (count := frame[name].n_unique()) > most:
            raise InputError(f"{path} has {count:,} values of {name}, and the limit is {most}. Group them.")
    return Outcomes(frame.drop("default", strict=False), table.unit, tuple(table.warnings))


def ordered_grades(frame: pl.DataFrame, settings: BacktestPdSettings) -> tuple[list[str], list[Note]]:
    """Best first. The defaults never decide the order, or the AUC would flatter the system."""
    names = sorted(frame["rating"].unique())
    if settings.order:
        places = {label_key(name): place for place, name in enumerate(settings.order)}
        if missing := [name for name in names if label_key(name) not in places]:
            raise InputError(f"The grades {listing(missing)} have no place. List every grade with --order.")
        return sorted(names, key=lambda name: places[label_key(name)]), []
    by_name, is_agency = _by_name(names), all(notch(name) is not None for name in names)
    if by_name and settings.higher_is_better and not is_agency:
        by_name.reverse()
    if "pd" in frame.columns:
        parts = frame.partition_by("rating", as_dict=True)
        pds = {name: np.average(part["pd"], weights=part["obligors"]) for (name,), part in parts.items()}
        return sorted(by_name or names, key=lambda name: float(f"{pds[name]:.10g}")), []
    if by_name is None:
        raise InputError(
            f"The names {listing(names)} do not say which grade is best. Add a pd column, or list the "
            "grades, best first, with --order."
        )
    if is_agency or settings.higher_is_better or len(names) == 1:
        return by_name, []
    text = (
        f"With no pd column, {by_name[0]!r} is taken as the best grade and {by_name[-1]!r} as the worst. If "
        "it is the other way round, give --higher-is-better."
    )
    return by_name, [Note("grade-order", text)]


def _by_name(names: list[str]) -> list[str] | None:
    """On the agencies' ladder, by letter, or by a number such as that in 7, R7 or 7b."""
    if all(notch(name) is not None for name in names):
        return sorted(names, key=lambda name: notch(name) or 0)
    if len(names) == 1 or all(len(name) == 1 and name.isalpha() for name in names):
        return sorted(names, key=label_key)
    parts = {name: found for name in names if (found := _NUMBERED.fullmatch(label_key(name)))}
    if len(parts) < len(names) or len({found[1] for found in parts.values()}) > 1:
        return None
    return sorted(names, key=lambda name: (float(parts[name][2].replace(",", ".")), parts[name][3]))
