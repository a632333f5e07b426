"""The reader of rating actions, which leaves each obligor one state per day."""

from dataclasses import dataclass, replace
from datetime import date

import polars as pl

from ...schemas.settings.calibrate import CalibrateSettings
from ...schemas.tables.ratings import RatingActionsSchema
from ..credit.scales import WITHDRAWN, RatingScale
from ..errors import InputError
from ..io.cells import Cells
from ..io.faults import listing
from ..io.numbers import MISSING
from ..io.table import Table, column_names, read_table
from .grading import choose_scale, moodys_defaults, states_of

# Columns that tell apart several rating histories of one obligor.
_SERIES = (
    "agency",
    "rating_agency",
    "rating_agency_name",
    "rating_type",
    "rating_sub_type",
    "rating_type_term",
)


@dataclass(frozen=True)
class RatingActions:
    """`frame` has `obligor` (a number), `date` and `state`, sorted. A default comes first in its day."""

    frame: pl.DataFrame
    grades: tuple[str, ...]


def actions_from(cells: Cells, settings: CalibrateSettings, as_of: date | None = None) -> RatingActions:
    """What is left out, and why, goes to `cells.warnings`."""
    table = read_table(_with_rating(_of_obligors(_plain_names(cells))), RatingActionsSchema)
    known = table.frame["date"] <= (as_of or date.max)
    if not known.any():
        raise InputError(f"{cells.source.path} has no rating action by {as_of}. Give a later as-of date.")
    table = Table(table.frame.filter(known), table.cells.filter(known), table.headers)
    _refuse_mixed_series(table)

    scale = _scale(table.frame["rating"].unique().sort().to_list(), settings, cells)
    states = states_of(table.cells, table.headers["rating"], scale)
    obligors = _identify(table.frame["obligor"], cells)
    frame = table.frame.select("date", obligor=obligors, state=states, row=table.cells.rows)
    return RatingActions(_one_per_day(frame, len(scale.grades), settings.same_day, cells), scale.grades)


def _scale(ratings: list[str], settings: CalibrateSettings, cells: Cells) -> RatingScale:
    grades, defaults = settings.grades or "letters", settings.default_ratings
    if not defaults and grades in ("letters", "notches") and (defaults := moodys_defaults(ratings)):
        cells.warn(
            "default-ratings-assumed",
            f"Moody's scale has no symbol for default, so {listing(defaults)} count as default. That misses "
            "defaults at higher ratings. --default-ratings chooses others.",
        )
    return choose_scale(ratings, settings.model_copy(update={"grades": grades, "default_ratings": defaults}))


def _plain_names(cells: Cells) -> Cells:
    """Names that look the same on a screen are one obligor's."""
    header = cells.find(*column_names(RatingActionsSchema)["obligor"])
    if header is None:
        return cells
    names = pl.col(header).str.replace_all(r"\s+", " ").str.replace_all("[\u2018\u2019]", "'")
    return replace(cells, frame=cells.frame.with_columns(names))


def _identify(names: pl.Series, cells: Cells) -> pl.Series:
    """A number per obligor. One spelt in two ways would count twice, so near misses are reported."""
    distinct = names.unique().sort()
    # The table's reader has reported those that differ only in case, spacing or a final point.
    distinct = distinct.filter(distinct.str.to_lowercase().str.replace_all(r" |\.$", "").is_first_distinct())
    alike = distinct.filter(distinct.str.to_lowercase().str.replace_all(r"[\W_]", "").is_duplicated())
    if len(alike):
        cells.warn(
            "near-twins",
            f"Names that differ in punctuation count as different obligors: {listing(alike.to_list(), 6)}.",
        )
    return names.rank("dense")


def _leave_out(cells: Cells, drop: pl.Series, why: str) -> Cells:
    if drop.all():
        raise InputError(f"{cells.source.path} has only rows {why}. Check the file and --columns.")
    if drop.any():
        cells.warn(
            "rows-left-out", f"Left out {drop.sum():,} row(s) {why}: {_rows(cells.rows.filter(drop))}."
        )
    return cells.filter(~drop)


def _rows(numbers: pl.Series) -> str:
    return "row " + ", ".join(map(str, numbers.sort().head(8))) + (" and others" if len(numbers) > 8 else "")


def _of_obligors(cells: Cells) -> Cells:
    """A Rule 17g-7 file also lists ratings of single instruments, and may give a withdrawal only by class."""
    obligor = cells.find(*column_names(RatingActionsSchema)["obligor"])
    kind, rating = cells.find("rating_action_class"), cells.find("rating")
    if not (obligor and kind and rating):
        return cells
    # WD is a withdrawal because of default, WE because the debt was repaid, and WO for any other reason.
    meaning = (
        pl.col(kind).str.to_uppercase().replace_strict({"WD": "D", "WE": "NR", "WO": "NR"}, default=None)
    )
    frame = cells.frame.with_columns(pl.coalesce(meaning, rating).alias(rating))
    if defaulted := (frame[kind].str.to_uppercase() == "WD").sum():
        cells.warn(
            "withdrawn-on-default",
            f"{defaulted:,} action(s) of class WD, withdrawn on default, count as defaults.",
        )
    cells = replace(cells, frame=frame)
    return _leave_out(cells, frame[obligor].is_null(), "that rate an instrument and name no obligor")


def _with_rating(cells: Cells) -> Cells:
    header = cells.find(*column_names(RatingActionsSchema)["rating"])
    if header is None:
        return cells
    missing = cells.frame[header].str.to_lowercase().is_in(MISSING).fill_null(True)
    return _leave_out(cells, missing, "without a rating, so that the earlier rating stands")


def _refuse_mixed_series(table: Table) -> None:
    for header in filter(None, map(table.cells.find, _SERIES)):
        values = table.cells.frame[header]
        pairs = table.frame.select("obligor", series=values.str.to_lowercase()).drop_nulls().unique()
        if pairs["obligor"].is_duplicated().any():
            counted = values.drop_nulls().alias("value").value_counts()
            usual = counted.sort("count", "value", descending=True)["value"].to_list()
            raise InputError(
                f"{table.cells.source.path} mixes several rating histories of one obligor: {header!r} is "
                f'{listing(usual)}. Choose one, as with --where "{header}={usual[0]}".'
            )


def _one_per_day(frame: pl.DataFrame, default: int, rule: str, cells: Cells) -> pl.DataFrame:
    """A default always counts. Under `worst`, a withdrawal outranks any performing rating of its day."""
    state = pl.col("state")
    days = frame.group_by("obligor", "date").agg(
        best=state.min(), worst=state.max(), first=state.first(), last=state.last(), row=pl.col("row").first()
    )
    withdrawn = (pl.col("best") == WITHDRAWN) & (rule == "worst")
    days = days.with_columns(state=pl.when(withdrawn).then(WITHDRAWN).otherwise(rule))
    if merged := frame.height - days.height:
        cells.warn("same-day", f"Merged {merged:,} action(s) into another of the same obligor and day.")
    if len(differing := days.filter(pl.col("best") != pl.col("worst"))["row"]):
        cells.warn(
            "same-day",
            f"On {len(differing):,} day(s) an obligor has several grades, and the {rule} stands "
            f"(see --same-day): {_rows(differing)}.",
        )
    passing = days.filter((pl.col("worst") == default) & (state != default)).with_columns(state="worst")
    both = pl.concat([passing, days], how="vertical_relaxed")
    return both.select("obligor", "date", "state").sort("obligor", "date", maintain_order=True)
