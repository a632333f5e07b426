"""The scale that a file's ratings and the settings call for."""

from collections.abc import Sequence

import polars as pl

from ...schemas.settings.calibrate import MOST_GRADES, CalibrateSettings
from ..errors import InputError
from ..io.cells import Cells, label_key
from ..io.faults import listing
from ..numerics.arrays import Ints
from .scales import RatingScale, agency_grades, is_default, is_moodys, notch


def choose_scale(ratings: Sequence[str], settings: CalibrateSettings, ordered: bool = False) -> RatingScale:
    """Without `settings.grades` each agency symbol is a grade. Other symbols are grades only if `ratings`
    are `ordered`, best first, since nothing else tells their order."""
    given, bare = settings.grades, RatingScale((), {}, settings.default_ratings, settings.withdrawn_ratings)
    performing = [rating for rating in ratings if bare.state(rating) is None]
    if isinstance(given, dict):
        return RatingScale(tuple(given), given, bare.defaults, bare.withdrawals)
    if isinstance(given, tuple):
        grades = given
    elif given is not None:
        grades = agency_grades(performing, notches=given == "notches")
    elif ordered and any(notch(rating) is None for rating in performing):
        grades = tuple(performing)
    else:
        grades = tuple(sorted((r for r in performing if notch(r) is not None), key=lambda r: notch(r) or 0))
    if len(grades) > MOST_GRADES:
        raise InputError(
            f"The file has {len(grades)} grades, and the limit is {MOST_GRADES}. Group them with --grades."
        )
    return RatingScale(grades, {}, bare.defaults, bare.withdrawals)


def moodys_defaults(ratings: Sequence[str]) -> tuple[str, ...]:
    """Ca and C, if these are Moody's ratings and nothing else marks a default."""
    if not is_moodys(ratings) or any(map(is_default, ratings)):
        return ()
    return tuple(sorted(rating for rating in ratings if label_key(rating) in ("ca", "c")))


def states_of(cells: Cells, header: str, scale: RatingScale) -> Ints:
    """Each row's state. Refuses a rating that the scale does not have."""
    states: pl.Series = scale.states(cells.frame[header])
    known = f"not among the grades {listing(scale.grades, 25)}" if scale.grades else "no agency's rating"
    cells.refuse(
        header,
        states.is_null(),
        f"{known}. Correct it, list the scale best first with --grades, or name it in --default-ratings "
        "or --withdrawn-ratings.",
    )
    return states.to_numpy()
