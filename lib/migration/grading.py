"""The scale that a file's ratings and the settings call for."""

from collections.abc import Sequence

import polars as pl

from ...schemas.settings.calibrate import MOST_GRADES, CalibrateSettings
from ..credit.scales import (
    RatingScale,
    agency_grades,
    default_states,
    is_default,
    is_moodys,
    is_withdrawn,
    notch,
)
from ..errors import InputError
from ..io.cells import Cells, label_key
from ..io.faults import listing
from ..numerics.arrays import Ints


def choose_scale(ratings: Sequence[str], settings: CalibrateSettings, ordered: bool = False) -> RatingScale:
    """Without `settings.grades` each agency symbol is a grade. Other symbols are grades only if `ratings`
    are `ordered`, best first, since nothing else tells their order."""
    given, defaults, withdrawals = settings.grades, settings.default_ratings, settings.withdrawn_ratings
    if isinstance(given, dict):
        return RatingScale(tuple(given), given, defaults, withdrawals)
    others = [*defaults, *withdrawals, *filter(is_withdrawn, ratings)]
    others += default_states(ratings) if ordered else filter(is_default, ratings)
    not_grades = set(map(label_key, others))
    performing = [rating for rating in ratings if label_key(rating) not in not_grades]
    if isinstance(given, tuple):
        grades = given
    elif given is not None:
        grades = agency_grades(performing, notches=given == "notches")
    elif ordered and any(notch(rating) is None for rating in performing):
        grades = tuple(performing)
    else:  # two spellings of one notch, such as Baa2 and BBB, are one grade under the first
        by_notch = {place: rating for rating in performing[::-1] if (place := notch(rating)) is not None}
        grades = tuple(by_notch[place] for place in sorted(by_notch))
    if len(grades) > MOST_GRADES:
        raise InputError(
            f"The file has {len(grades)} grades, and the limit is {MOST_GRADES}. Group them with --grades."
        )
    return RatingScale(grades, {}, defaults, withdrawals)


def moodys_defaults(ratings: Sequence[str]) -> tuple[str, ...]:
    """Ca and C, if these are Moody's ratings and nothing else marks a default."""
    if not is_moodys(ratings) or any(map(is_default, ratings)):
        return ()
    return tuple(sorted(rating for rating in ratings if notch(rating) in (notch("Ca"), notch("C"))))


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
