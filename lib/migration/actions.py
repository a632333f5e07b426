"""The reader of rating actions, which leaves each obligor one state per day."""

from dataclasses import dataclass, replace
from datetime import date

import polars as pl

from ...schemas.settings.calibrate import CalibrateSettings
from ...schemas.tables.ratings import RatingActionsSchema
from ..credit.scales import WITHDRAWN, RatingScale, is_default
from ..errors import InputError
from ..io.cells import Cells, name_key
from ..io.faults import listing
from ..io.numbers import MISSING, without_missing
from ..io.table import Table, column_names, read_table
from .grading import choose_scale, moodys_defaults, states_of
from .series import KEYED_ON, across_types, rating_types, refuse_interleaved, refuse_mixed_agencies

# No symbol of the file's own, so it does not show that its scale has one for default.
_WITHDRAWN_ON_DEFAULT = "withdrawn on default"
_IDENTIFIERS = ("obligor_identifier", "legal_entity_identifier", "central_index_key")  # of Rule 17g-7
_MOST_NAMES = 8  # of one obligor; an identifier with more is a placeholder


@dataclass(frozen=True)
class RatingActions:
    """`frame` has `obligor` (a number), `date` and `state`, sorted. A default comes first in its day."""

    frame: pl.DataFrame
    grades: tuple[str, ...]


def actions_from(cells: Cells, settings: CalibrateSettings, as_of: date | None = None) -> RatingActions:
    """What is left out, and why, goes to `cells.warnings`."""
    table = read_table(_with_rating(_of_obligors(_plain_names(cells))), RatingActionsSchema)
    if header := cells.find("rating_action_class"):
        cells.use(table.headers | {"action class": header})
    known = table.frame["date"] <= (as_of or date.max)
    if not known.any():
        raise InputError(f"{cells.source.path} has no rating action by {as_of}. Give a later as-of date.")
    table = table.filter(known)
    refuse_mixed_agencies(table)
    obligors = _identify(table)
    types = rating_types(table, obligors)

    ratings = table.frame["rating"].unique().sort().to_list()
    scale = _scale([rating for rating in ratings if rating != _WITHDRAWN_ON_DEFAULT], settings, cells)
    scale = replace(scale, defaults=(*scale.defaults, _WITHDRAWN_ON_DEFAULT))
    states = states_of(table.cells, table.headers["rating"], scale)
    frame = table.frame.select("date", obligor=obligors, state=states, row=table.cells.rows)
    if types is None:
        refuse_interleaved(table, frame, len(scale.grades))
    else:
        frame = across_types(frame.with_columns(type=types), len(scale.grades), settings.same_day)
    return RatingActions(_one_per_day(frame, len(scale.grades), settings.same_day, cells), scale.grades)


def _scale(ratings: list[str], settings: CalibrateSettings, cells: Cells) -> RatingScale:
    grades, defaults = settings.grades or "letters", settings.default_ratings
    if not defaults and grades in ("letters", "notches") and (defaults := moodys_defaults(ratings)):
        cells.warn(
            "default-ratings-assumed",
            f"Moody's scale has no symbol for default, so {listing(defaults)} count as default. That misses "
            "defaults at higher ratings. --default-ratings chooses others.",
        )
    elif not defaults and (lowest := moodys_defaults([r for r in ratings if not is_default(r)])):
        cells.warn(
            "default-ratings-assumed",
            f"The file has its own symbol for default, so {listing(lowest)} count as performing. "
            "--default-ratings makes them defaults.",
        )
    return choose_scale(ratings, settings.model_copy(update={"grades": grades, "default_ratings": defaults}))


def _plain_names(cells: Cells) -> Cells:
    """Names that look the same on a screen are one obligor's."""
    header = cells.find(*column_names(RatingActionsSchema)["obligor"])
    if header is None:
        return cells
    names = pl.col(header).str.replace_all(r"\s+", " ").str.replace_all("[\u2018\u2019]", "'")
    return replace(cells, frame=cells.frame.with_columns(names))


def _identify(table: Table) -> pl.Series:
    """A number per obligor. One spelt in two ways would count twice, so near misses are reported."""
    names, cells = table.frame["obligor"], table.cells
    headers = [
        header for name in _IDENTIFIERS if (header := cells.find(name)) and cells.frame[header].count()
    ]
    if headers and "obligor" not in map(name_key, cells.source.columns):
        # Names change, and two obligors may share one. A row without an identifier takes its name's.
        given = pl.DataFrame({"name": names, "key": without_missing(cells.frame[headers[0]])})
        is_placeholder = pl.col("key").str.contains("^0+$|^(?i)not ") | (
            pl.col("name").n_unique().over("key") > _MOST_NAMES
        )
        given = given.with_columns(key=pl.when(~is_placeholder).then("key"))
        key = pl.col("key").fill_null(pl.col("key").drop_nulls().first().over("name"))
        keys = given.select(pl.coalesce("key " + key, "name " + pl.col("name"))).to_series()
        cells.form[KEYED_ON] = headers[0]
        cells.use(cells.read.used | {"identifier": headers[0]})
        cells.warnings[:] = [note for note in cells.warnings if " as obligor, not " not in note]
        if not keys.n_unique() == names.n_unique() == pl.DataFrame({"k": keys, "n": names}).n_unique():
            cells.warn(
                "keyed-on-identifier",
                f"{headers[0]!r} tells {keys.n_unique():,} obligors apart, under {names.n_unique():,} names. "
                f'--columns "obligor={table.headers["obligor"]}" goes by name.',
            )
        return keys.rank("dense")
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
        pl.col(kind)
        .str.to_uppercase()
        .replace_strict({"WD": _WITHDRAWN_ON_DEFAULT, "WE": "NR", "WO": "NR"}, default=None)
    )
    frame = cells.frame.with_columns(pl.coalesce(meaning, rating).alias(rating))
    if defaulted := (frame[kind].str.to_uppercase() == "WD").sum():
        cells.warn(
            "withdrawn-on-default",
            f"{defaulted:,} action(s) of class WD, withdrawn on default, count as defaults.",
        )
    if identifier := cells.find(_IDENTIFIERS[0]):
        frame = frame.with_columns(pl.coalesce(obligor, identifier).alias(obligor))
    cells = replace(cells, frame=frame)
    return _leave_out(cells, frame[obligor].is_null(), "that rate an instrument and name no obligor")


def _with_rating(cells: Cells) -> Cells:
    header = cells.find(*column_names(RatingActionsSchema)["rating"])
    if header is None:
        return cells
    missing = cells.frame[header].str.to_lowercase().is_in(MISSING).fill_null(True)
    return _leave_out(cells, missing, "without a rating, so that the earlier rating stands")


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
