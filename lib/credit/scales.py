"""Rating scales: which grade a rating belongs to, and which symbols mean default or withdrawal.

The long-term scales of S&P, Fitch, Moody's and DBRS share one ladder of 21 notches, so `Baa2`, `BBB`
and `bbb (sf)` are the same rating. Any other scale is a list of its grades, best first.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from ..io.cells import label_key

LETTERS = ("AAA", "AA", "A", "BBB", "BB", "B", "CCC")
MOODYS_LETTERS = ("Aaa", "Aa", "A", "Baa", "Ba", "B", "Caa")
NOTCHES = ("AAA", *(letter + sign for letter in LETTERS[1:] for sign in ("+", "", "-")), "CC", "C")
MOODYS_NOTCHES = ("Aaa", *(letter + digit for letter in MOODYS_LETTERS[1:] for digit in "123"), "Ca", "C")
WITHDRAWN = -1  # the state of a withdrawn rating

_DEFAULT_WORDS = {"def", "default", "defaults", "defaulted"}
_DEFAULTS = {"d", "sd", "rd", "dd", "ddd", "sd/d", "d/sd", *_DEFAULT_WORDS}
_WITHDRAWALS = {"nr", "n.r.", "wr", "wd", "withdrawn", "withdrawal", "not rated", "unrated", "pif"}
_NOTCH = {
    **{name.lower(): i for names in (NOTCHES, MOODYS_NOTCHES) for i, name in enumerate(names)},
    **{name.lower(): 3 * i - 1 for i, name in enumerate(MOODYS_LETTERS) if i},
    **dict.fromkeys(("cc+", "cc-"), NOTCHES.index("CC")),
}
# The names of a last grade that gathers every rating from CCC+ down: Cs, CCC/C, Caa-C, Caa.C.
_ALL_CS = re.compile(r"cs|(ccc|caa)(\W+|_|to)(cc?|ca)(\W+c)?|ccc(and|&|or)(below|lower)")
# And of one that gathers the two ratings below CCC-: Ca-C, CC/C.
_LOWEST_CS = re.compile(r"(cc|ca)(\W+|_|to)c")
# Provisional, unsolicited, structured-finance and watch marks, which leave the notch as it is.
# So does the -PD of Moody's probability of default ratings, but their /LD is a default on some of the debt.
_MARKS = re.compile(r"^\(p\)|(\((sf|hyb|exp|p|u)\)|/?\*[+-]?|sf|pi|prelim|u|-pd)+$")
_DBRS_SIGNS = {"(high)": "+", "(h)": "+", "(low)": "-", "(l)": "-"}


def notch(rating: str) -> int | None:
    """The place on the agencies' ladder, from 0 (AAA) to 20 (C); None for any other symbol."""
    key = _MARKS.sub("", label_key(rating).replace(" ", ""))
    for word, sign in _DBRS_SIGNS.items():
        key = key.replace(word, sign)
    if _ALL_CS.fullmatch(key):
        return _NOTCH["ccc"]
    return _NOTCH["cc"] if _LOWEST_CS.fullmatch(key) else _NOTCH.get(key)


def _family(place: int) -> int:
    """The same number for the notches of one letter grade, and the next after CCC's for CC and C."""
    return (place + 2) // 3


def _letter(place: int) -> int:
    """A notch's position in `LETTERS`. CC and C count as CCC."""
    return min(_family(place), len(LETTERS) - 1)


def is_default(rating: str) -> bool:
    key = _MARKS.sub("", label_key(rating)).strip()
    return key in _DEFAULTS or (key.endswith("/ld") and notch(key.removesuffix("/ld")) is not None)


def is_withdrawn(rating: str) -> bool:
    return _MARKS.sub("", label_key(rating)).strip() in _WITHDRAWALS


def default_states(states: Sequence[str]) -> list[str]:
    """Which of a matrix's `states` mean default. Beside E, D+, D- or Default, D is an in-house grade."""
    d_is_a_grade = any(label_key(state) in {"e", "d+", "d-", *_DEFAULT_WORDS} for state in states)
    return [state for state in states if is_default(state) and not (d_is_a_grade and label_key(state) == "d")]


def is_moodys(ratings: Iterable[str]) -> bool:
    """Whether any symbol is one that only Moody's uses."""
    symbols = (_MARKS.sub("", label_key(rating)).strip() for rating in ratings)
    return any(re.fullmatch(r"(aa?|b)[123]|(baa?|caa)[123]?|ca", symbol) for symbol in symbols)


def match_grade(rating: str, grades: Sequence[str]) -> int | None:
    """The position of `rating` among performing `grades`; `len(grades)` for default; else None.

    A grade of the same name wins. Otherwise it is the nearest notch of the same letter, so BBB- and
    Baa2 fall in BBB. CC and C fall in a last grade called CCC, Cs or Caa-C if they have none of their own.
    """
    keys = [label_key(grade) for grade in grades]
    if label_key(rating) in keys:
        return keys.index(label_key(rating))
    if is_default(rating):
        return len(grades)
    place, places = notch(rating), [p for grade in grades if (p := notch(grade)) is not None]
    if place is None or len(places) < len(grades):  # an in-house scale may reuse an agency's symbols
        return None

    def distance(i: int) -> tuple[bool, int, int]:
        return _family(places[i]) != _family(place), abs(places[i] - place), -places[i]

    near = [i for i, p in enumerate(places) if _letter(p) == _letter(place)]
    return min(near, key=distance, default=None)


def match_ratings(ratings: pl.Series, grades: Sequence[str]) -> pl.Series:
    """`match_grade` for a column, with null where a rating has no grade."""
    return _look_up(ratings, lambda rating: match_grade(rating, grades))


def _look_up(ratings: pl.Series, position: Callable[[str], int | None]) -> pl.Series:
    found = {rating: position(rating) for rating in ratings.drop_nulls().unique()}
    return ratings.replace_strict(found, default=None, return_dtype=pl.Int64)


@dataclass(frozen=True)
class RatingScale:
    """Performing grades, best first. `members` puts ratings in grades of another name."""

    grades: tuple[str, ...]
    members: Mapping[str, Sequence[str]] = field(default_factory=dict)
    defaults: tuple[str, ...] = ()  # beside D, SD and RD
    withdrawals: tuple[str, ...] = ()  # beside NR, WR and WD

    def state(self, rating: str) -> int | None:
        """The grade's position, `len(grades)` for default, `WITHDRAWN`, or None if unknown."""
        key = label_key(rating)
        if key in map(label_key, self.defaults):
            return len(self.grades)
        if key in map(label_key, self.withdrawals):
            return WITHDRAWN
        found = self._group(rating) if self.members else match_grade(rating, self.grades)
        return WITHDRAWN if found is None and is_withdrawn(rating) else found

    def states(self, ratings: pl.Series) -> pl.Series:
        return _look_up(ratings, self.state)

    def _group(self, rating: str) -> int | None:
        """The grade that lists `rating` or the nearest notch of its letter, or else has its name."""
        listed = [(name, i) for i, grade in enumerate(self.grades) for name in self.members[grade]]
        listed += [(grade, i) for i, grade in enumerate(self.grades) if label_key(grade) == label_key(rating)]
        at = match_grade(rating, [name for name, _ in listed])
        if at is None:
            return None
        return listed[at][1] if at < len(listed) else len(self.grades)


def agency_grades(ratings: Iterable[str], notches: bool = False) -> tuple[str, ...]:
    """The letter grades, or the notches, that `ratings` occupy, in the agency's own spelling."""
    ratings = list(ratings)
    places = {place for rating in ratings if (place := notch(rating)) is not None}
    if notches:
        return tuple((MOODYS_NOTCHES if is_moodys(ratings) else NOTCHES)[place] for place in sorted(places))
    letters = MOODYS_LETTERS if is_moodys(ratings) else LETTERS
    return tuple(letters[i] for i in sorted({_letter(place) for place in places}))
