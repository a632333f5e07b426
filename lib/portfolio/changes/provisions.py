"""The steps of ECL, facility by facility, from the tables of two runs.

ECL is taken as exposure times LGD times the PD over the stage's horizon, and each step moves its own factor.
What that leaves of a facility's change goes to the last of the steps that could have caused it.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...credit.scales import match_ratings
from ...numerics.arrays import Bools, Floats, Ints
from .books import Match


@dataclass(frozen=True)
class LoanProvisions:
    """In the order of the book's rows."""

    stage: Ints
    ecl: Floats
    ecl_12m: Floats
    ecl_lifetime: Floats
    pd_12m: Floats
    pd_lifetime: Floats
    grades: tuple[str, ...]
    cumulative_pd: Floats  # (grades, periods)


def ecl_steps(
    match: Match, a: LoanProvisions, b: LoanProvisions, touched: Mapping[str, Ints], moved: str | None
) -> dict[str, Floats]:
    """Per step, each facility's change. `moved` is the step in which the PD curves changed, if they did."""
    kept, in_b = match.kept, match.in_b
    steps = {key: np.zeros(len(match)) for key in (*touched, "cycle", "model")}
    steps["repaid"][touched["repaid"]] = -a.ecl[touched["repaid"]]
    is_new = match.of_b >= len(match.a)
    steps["new"][match.of_b[is_new]] = b.ecl[is_new]

    def ratio(column: str) -> Floats:
        old, new = match.a.numbers(column, 1.0)[kept], match.b.numbers(column, 1.0)[in_b]
        known = (old > 0) & np.isfinite(new) & (match.a.has(column) == match.b.has(column))
        return np.asarray(np.divide(new, old, out=np.ones(len(kept)), where=known))

    was, now = a.stage[kept], b.stage[in_b]
    flips, has = (was == 3) != (now == 3), {key: np.isin(kept, rows) for key, rows in touched.items()}
    size, lgd = np.where(has["exposure"], ratio("ead") / match.fx, 1.0), ratio("lgd")
    short, long = (
        ecl[kept] * _rerated(match, a, pd[kept])
        for ecl, pd in ((a.ecl_12m, a.pd_12m), (a.ecl_lifetime, a.pd_lifetime))
    )
    # A facility that had no exposure has no rate of loss to scale, so all of its ECL is from exposure.
    drawn = (match.a.numbers("ead")[kept] == 0) & has["exposure"]
    final, scale = b.ecl[in_b], size * match.fx
    values = {"exposure": a.ecl[kept] * size, "fx": a.ecl[kept] * scale}
    values["pd"] = np.where(flips | (was == 3), a.ecl[kept], np.where(was == 1, short, long)) * scale
    values["defaults"] = np.where(flips, final / np.where(lgd > 0, lgd, 1.0), values["pd"])
    values["lgd"] = np.where(flips, final, values["defaults"] * lgd)
    restaged = ~flips & (was != now)
    values["stage"] = np.where(restaged, np.where(now == 1, short, long) * scale * lgd, values["lgd"])
    before = a.ecl[kept]
    for key, value in values.items():
        after = np.where(drawn, final, value)
        steps[key][kept], before = after - before, after

    left = np.where(np.isclose(final, before, 1e-10, 0), 0.0, final - before)
    causes = {key: has[key] for key in ("exposure", "pd", "lgd")} | {"terms": _has_new_terms(match)}
    cause = np.full(len(kept), "model", dtype=object)
    for key, rows in causes.items():
        cause[rows] = key
    if moved is not None:  # what the new curves do at the old terms is known, and the rest is the terms'
        curves = np.where(now == 3, 0.0, before * (_recurved(match, a, b) - 1)) * ~flips * ~drawn
        own = np.where(causes["terms"], curves, left)
        steps[moved][kept], left = own, left - own
    for key in set(cause):
        steps[key][kept] += left * (cause == key)
    return steps


def _has_new_terms(match: Match) -> Bools:
    found = np.zeros(len(match.kept), dtype=bool)
    for name in ("maturity", "coupon", "schedule"):
        if match.a.has(name) and match.b.has(name):
            old, new = match.a.frame[name].gather(match.kept), match.b.frame[name].gather(match.in_b)
            found |= old.ne_missing(new).to_numpy()
        else:
            found |= match.a.has(name) != match.b.has(name)
    return found


def _grades(match: Match, grades: tuple[str, ...]) -> tuple[Ints, Ints]:
    """Of the kept facilities at both dates, or -1 for all where that is not known."""
    found = []
    for book, rows in ((match.a, match.kept), (match.b, match.in_b)):
        grade = np.full(len(rows), -1)
        if book.has(book.rating_column):
            grade = match_ratings(book.frame[book.rating_column], grades).fill_null(-1).to_numpy()[rows]
        found.append(np.where(grade < len(grades), grade, -1))
    return found[0], found[1]


def _at_horizon(curves: Floats, grade: Ints, pd: Floats, other: Floats, other_grade: Ints) -> Floats:
    """The `other` curve's PD over the given one, at the horizon at which the grade's curve reaches `pd`."""
    ratios, periods = np.ones(len(pd)), min(curves.shape[1], other.shape[1])
    known = (grade >= 0) & (other_grade >= 0) & (pd > 0)
    for old, new in np.unique(np.column_stack([grade, other_grade])[known], axis=0):
        rows = known & (grade == old) & (other_grade == new)
        ours, theirs = (np.append(0.0, curve[:periods]) for curve in (curves[old], other[new]))
        reached = np.minimum(pd[rows], ours[-1])
        ratios[rows] = np.interp(reached, ours, theirs) / np.maximum(reached, 1e-300)
    return ratios


def _rerated(match: Match, a: LoanProvisions, pd: Floats) -> Floats:
    old, new = _grades(match, a.grades)
    return _at_horizon(a.cumulative_pd, old, pd, a.cumulative_pd, np.where(old == new, -1, new))


def _recurved(match: Match, a: LoanProvisions, b: LoanProvisions) -> Floats:
    pd = np.where(b.stage == 1, b.pd_12m, b.pd_lifetime)[match.in_b]
    back = _at_horizon(
        b.cumulative_pd, _grades(match, b.grades)[1], pd, a.cumulative_pd, _grades(match, a.grades)[1]
    )
    return np.asarray(np.divide(1, back, out=np.ones(len(back)), where=back > 0))
