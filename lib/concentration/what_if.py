"""How the exact adjustment moves when one borrower changes (section 5.1 of Lütkebohmert and Sester).

Each change is valued on the book's own grid, so that most numerical error cancels from the difference,
and against the convolution of all other names, which halving the list yields for every borrower at
little more than the cost of the book. Every adjustment is a fraction of the changed book's exposure.
"""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from ...schemas.settings.concentration import ConcentrationSettings
from ..credit.matrices import TransitionMatrix
from ..numerics.arrays import Floats, Ints
from ..numerics.chunks import map_chunks, split
from .convolution import Grid, PartialSum, convolve
from .exact import Solution, fine_grained_var, solve, solve_on
from .loans import Loans, by_borrower, downgraded, names_of
from .names import Names

CHANGES = ("downgrade", "increase", "removal")
_MOST_POINTS = 4096
_UPHEAVAL = 0.3  # a change of total exposure by this share needs a grid of its own


@dataclass(frozen=True)
class Problem:
    loans: Loans
    matrix: TransitionMatrix
    settings: ConcentrationSettings

    def names(self) -> Names:
        return names_of(self.loans, self.matrix, self.settings)

    def adjustment(self) -> float:
        names, level = self.names(), self.settings.level
        return solve(names, level, self.settings.tolerance).tail.var - fine_grained_var(names, level)

    def changed(self, change: str, borrower: int) -> "Problem":
        loans, own = self.loans, self.loans.borrower == borrower
        theirs = loans.take(np.flatnonzero(own))
        if change == "downgrade":
            theirs = downgraded(theirs, self.matrix)
        elif change == "increase":
            theirs = replace(theirs, exposure=theirs.exposure * (1 + self.settings.increase))
        else:
            theirs = theirs.take(np.arange(0))
        return replace(self, loans=loans.take(np.flatnonzero(~own)).joined(theirs))


@dataclass(frozen=True)
class Effects:
    borrowers: Ints
    changes: Floats  # (borrowers, CHANGES); NaN where the change is impossible
    contributions: Floats  # Euler's, read from the increase: over all borrowers they sum to the adjustment
    error: float


@dataclass(frozen=True)
class _Job:
    problem: Problem
    names: Names
    lower: Names  # every name a grade lower
    borrowers: Loans
    chosen: Ints
    rest: PartialSum  # of the names not chosen
    grid: Grid
    error: float


def what_if(problem: Problem, names: Names, base: Solution, executor: Executor | None = None) -> Effects:
    """Downgrade, raise and remove each of the largest borrowers in turn."""
    settings, borrowers = problem.settings, by_borrower(problem.loans, problem.settings)
    by_size = np.argsort(-borrowers.exposure, kind="stable")
    chosen = by_size[: settings.what_if]
    if not len(chosen):
        return Effects(chosen, np.empty((0, len(CHANGES))), np.empty(0), 0.0)
    lower = replace(problem, loans=downgraded(problem.loans, problem.matrix)).names()
    span, lower_span = (np.ptp(each.bounds(), axis=0)[chosen] for each in (names, lower))
    room = float(np.maximum(lower_span - span, settings.increase * span).max())
    grid = replace(base.grid, period=base.grid.period + room, points=min(base.grid.points, _MOST_POINTS))
    error = base.tail.error if grid.points == base.grid.points else max(base.tail.error, 2 * grid.step)
    rest = convolve(names.take(by_size[len(chosen) :]), grid, executor)
    job = _Job(problem, names, lower, borrowers, chosen, rest, grid, max(error, settings.tolerance))

    chunks = split(len(chosen), max(16, len(chosen) // 32))
    values = np.concatenate(list(map_chunks(_value_chunk, job, chunks, executor, "What-if")))
    unchanged, _ = _adjustment(rest + convolve(names.take(chosen), grid), job)
    growth = settings.increase * borrowers.exposure[chosen] / borrowers.exposure.sum()
    contributions = (values[:, CHANGES.index("increase")] * (1 + growth) - unchanged) / settings.increase
    return Effects(chosen, values - unchanged, contributions, error)


def _value_chunk(job: _Job, rows: range) -> Floats:
    outside = job.rest + convolve(job.names.take(np.delete(job.chosen, rows)), job.grid)
    pairs = _all_but_one(outside, job.chosen[rows], job)
    return np.array([[_value(job, others, name, change) for change in CHANGES] for name, others in pairs])


def _all_but_one(outside: PartialSum, inside: Ints, job: _Job) -> Iterator[tuple[int, PartialSum]]:
    """Each name of `inside`, with the sum of `outside` and the other names."""
    if len(inside) == 1:
        yield int(inside[0]), outside
        return
    left, right = np.array_split(inside, 2)
    for half, other in ((left, right), (right, left)):
        yield from _all_but_one(outside + convolve(job.names.take(other), job.grid), half, job)


def _value(job: _Job, others: PartialSum, name: int, change: str) -> float:
    row, share = slice(name, name + 1), job.borrowers.exposure[name] / job.borrowers.exposure.sum()
    increase = job.problem.settings.increase
    if change == "downgrade":
        if job.borrowers.grade[name] == len(job.problem.matrix.grades) - 1:
            return np.nan
        total, growth = others + convolve(job.lower.take(row), job.grid), 0.0
    elif change == "increase":
        raised = job.names.take(row).scaled(1 + increase)
        total, growth = others + convolve(raised, job.grid), increase * share
    elif len(job.names) == 1:
        return np.nan
    else:
        total, growth = others, -share
    value, error = _adjustment(total, job)
    if error > 4 * job.error or abs(growth) > _UPHEAVAL:
        return job.problem.changed(change, name).adjustment()
    return value / (1 + float(growth))


def _adjustment(total: PartialSum, job: _Job) -> tuple[float, float]:
    """With the quadrature's error. One node is the factor's quantile."""
    level = job.problem.settings.level
    tail = solve_on(total, job.grid, level).tail
    return tail.var - float(total.mean[np.abs(job.grid.scores - ndtri(level)).argmin()]), tail.var_error


def with_new_loans(problem: Problem, new: Loans, executor: Executor | None = None) -> Floats:
    """The adjustment with each new loan alone and, if there are several, with all of them."""
    rows = np.arange(len(new.borrower))
    offers = [new.take(rows[i : i + 1]) for i in rows] + [new] * (len(rows) > 1)
    return np.array(list(map_chunks(_value_offer, problem, offers, executor, "New loans")))


def _value_offer(problem: Problem, offer: Loans) -> float:
    return replace(problem, loans=problem.loans.joined(offer)).adjustment()
