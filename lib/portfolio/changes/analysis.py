"""Walks from one run's specification to another's, one kind of change at a time.

The two ends are the runs' own figures. A stage between them is simulated only if it changes what the engine
sees, so a step with no cause is exactly zero, and the steps add up to the change with no remainder.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from ...analysis import Context
from ...credit.book import Book
from ...credit.distribution import LossDistribution
from ...credit.irb import RWA_PER_CAPITAL
from ...credit.obligors import first_rows
from ...errors import InputError
from ...formats import level_label
from ...io.content import content_digest
from ...notes import Note
from ...numerics.arrays import Floats, Ints
from ...numerics.chunks import seeded_rng
from .. import analysis
from ..allocation import grouping_columns
from ..models.fitted import Fitted
from ..snapshot import Snapshot
from ..specification import LossModel, Specification
from ..walk import walk
from .books import Match
from .provisions import LoanProvisions, ecl_steps
from .result import Explanation

# The settings of [capital] that decide a figure without being part of the specification.
_OF_SAMPLING = {"scenarios", "levels", "plain", "conditional", "relative_error", "max_scenarios", "exact"}
_NO_LOSS = LossDistribution.from_atoms([0.0], [1.0])


@dataclass(frozen=True)
class Side:
    """One of the two runs."""

    name: str
    run: Snapshot
    provisions: LoanProvisions | None = None


@dataclass(frozen=True)
class _Stage:
    specification: Specification | None  # None for a book with no loans
    facility: Ints  # of each row

    @cached_property
    def model(self) -> LossModel | None:
        return None if self.specification is None else self.specification.build()

    @cached_property
    def digest(self) -> str:
        """Of all that the engine sees."""
        if self.model is None or self.specification is None or (risk := self.model.default_risk) is None:
            return ""
        hazards, ladders, covers = risk.hazards, self.model.ladders, risk.ties.covers
        probes = seeded_rng(0, "probes").standard_normal((4, hazards.draws))
        values, scale = hazards.factors.drivers(probes)
        parts: list[object] = [
            self.model.expected,
            hazards.threshold,
            hazards.slope,
            values[hazards.driver],
            scale,
        ]
        parts += [risk.severity.moments(risk.severity.state_count - 1), risk.obligors.accounts]
        parts += [hazards.group is not None and first_rows(pl.DataFrame({"group": hazards.group}))[1]]
        parts += [ladders and ladders.losses, ladders and ladders.threshold, covers and covers.guarantor_slot]
        return content_digest([parts, hazards.link, hazards.group_correlation])


@dataclass(frozen=True)
class _Solved:
    law: LossDistribution
    el: float
    capital: Floats  # per facility


def explain(
    first: Side, second: Side, by: Sequence[str], context: Context, refitted: bool = True
) -> Explanation:
    """`refitted` says that the runs' fits have the same settings, so that only the data part them."""
    a, b, level = first.run, second.run, second.run.level
    assert a.specification.book is not None and b.specification.book is not None
    _require_one_unit(a.specification.book, b.specification.book)
    match = Match.of(a.specification.book, b.specification.book)
    labels, notes = match.labels(), [*match.warnings, *_about_levels(first, second)]
    groupings = grouping_columns(Book(labels, match.b.path), by)
    start = _Stage(a.specification, np.arange(len(match.a)))
    stages, touched = _stages(match, start, b.specification, refitted, notes)

    def spread(values: Floats, facility: Ints) -> Floats:
        return np.asarray(np.bincount(facility, values, len(match)), dtype=np.float64)

    def simulated(stage: _Stage, like: Snapshot) -> _Solved:
        if stage.specification is None:
            return _Solved(_NO_LOSS, 0.0, np.zeros(len(match)))
        brief = {"contributions": True, "contribution_level": level, "by": ("obligor",), "stress": ()}
        settings = like.settings.model_copy(update=brief | {"model_risk": False, "reverse": None})
        result = analysis.capital(stage.specification, settings, replace(context, seed=like.seed))
        assert result.facilities is not None
        capital = spread(result.facilities["capital"].to_numpy(), stage.facility)
        return _Solved(result.distribution, result.expected_loss, capital)

    def stored(run: Snapshot, facility: Ints) -> _Solved:
        if run.capital is not None and run.level == level:
            return _Solved(run.distribution, run.expected_loss, spread(run.capital, facility))
        shares = simulated(_Stage(run.specification, facility), run).capital
        total = run.distribution.var(level) - run.expected_loss
        return _Solved(run.distribution, run.expected_loss, shares * total / (shares.sum() or 1.0))

    # The later run's own figure ends the last step that has a cause, unless it was sampled differently.
    digests = [start.digest, *(stage.digest for stage in stages.values())]
    caused = [key for key, old, new in zip(stages, digests, digests[1:], strict=False) if old != new]
    sampling = [(run.seed, run.settings.model_dump(include=_OF_SAMPLING)) for run in (a, b)]
    last = caused[-1] if caused and sampling[0] == sampling[1] else "model"
    solved = [stored(a, start.facility)]

    def solve(key: str, stage: _Stage) -> LossDistribution:
        if key == last:
            solved.append(stored(b, match.of_b))
        else:
            solved.append(simulated(stage, a) if key in caused else solved[-1])
        return solved[-1].law

    errors = {key: var.change_error for key, var, _ in walk(a.distribution, stages.items(), solve, level)}
    rwa = [spread(a.rwa, start.facility), *(spread(_rwa(stage), stage.facility) for stage in stages.values())]
    rwa[-1] = spread(b.rwa, match.of_b)
    moves = {
        "capital": dict(zip(stages, np.diff([each.capital for each in solved], axis=0), strict=True)),
        "rwa": dict(zip(stages, _changes(np.array(rwa)), strict=True)),
    }
    capital = [each.law.var(level) - each.el for each in solved]
    ends = [{"capital": capital[at], "rwa": float(run.rwa.sum())} for at, run in ((0, a), (-1, b))]
    if first.provisions and second.provisions:
        old, new = first.provisions, second.provisions
        periods = min(old.cumulative_pd.shape[1], new.cumulative_pd.shape[1])
        same = old.grades == new.grades and np.allclose(
            old.cumulative_pd[:, :periods], new.cumulative_pd[:, :periods], 1e-9, 0
        )
        moves["ecl"] = ecl_steps(match, old, new, touched, None if same else "cycle" if refitted else "model")
        ends = [end | {"ecl": float(side.ecl.sum())} for end, side in zip(ends, (old, new), strict=True)]
    steps = {
        key: {name: float(move[key].sum()) for name, move in moves.items()}
        | {"capital": float(change), "capital_se": errors[key]}
        | ({"facilities": len(touched[key])} if key in touched else {})
        for key, change in zip(stages, np.diff(capital), strict=True)
    }
    tables = dict(_table_by(labels, grouping, [*stages], moves) for grouping in groupings)
    facilities = _facility_table(labels, [*stages], moves, touched)
    return Explanation(
        (first.name, second.name), level, ends[0], ends[1], steps, tables, facilities, tuple(notes)
    )


def _require_one_unit(a: Book, b: Book) -> None:
    old, new = (book.ledger and book.ledger.currency for book in (a, b))
    if old and new and old != new:
        raise InputError(f"One run is in {old} and the other in {new}. Run both with the same --currency.")
    if a.money.factor(b.money) != 1:
        raise InputError(f"One run is in {a.money} and the other in {b.money}. Run both in the same unit.")


def _about_levels(first: Side, second: Side) -> Iterator[Note]:
    a, b = first.run, second.run
    if b.level not in (a.level, *a.settings.levels):
        text = f"{first.name} did not report capital at {level_label(b.level)}, so it is computed."
        yield Note("level-differs", text)
    if a.specification.period != b.specification.period:
        text = f"The model step changes the horizon to a {b.specification.period}."
        yield Note("horizon-differs", text)


def _stages(
    match: Match, start: _Stage, final: Specification, refitted: bool, notes: list[Note]
) -> tuple[dict[str, _Stage], dict[str, Ints]]:
    """Each step's stage, and the facilities that it changed."""
    earlier = start.specification
    assert earlier is not None and earlier.portfolio is not None and final.portfolio is not None
    stages, touched, previous, refusal = dict[str, _Stage](), dict[str, Ints](), start, None
    book = replace(final.portfolio.unresolved(), rows=None, asset_class=earlier.portfolio.asset_class)

    def take(key: str, stage: _Stage) -> None:
        nonlocal previous, refusal
        try:
            _ = stage.model
        except InputError as error:
            refusal = refusal or (key, str(error).splitlines()[-1].strip())
        else:
            if refusal is not None:
                text = f"The step {key!r} includes those from {refusal[0]!r} on, which cannot stand alone: "
                notes.append(Note("steps-merged", text + refusal[1]))
            previous, refusal = stage, None
        stages[key] = previous

    for state in match.states():
        touched[state.key], book = state.touched, replace(book, frame=state.frame)
        if len(state.touched):
            take(state.key, _Stage(replace(earlier, portfolio=book) if len(book) else None, state.facility))
        stages.setdefault(state.key, previous)
    old, new = earlier.model, final.model
    stages["cycle"] = previous
    if refitted and isinstance(old, Fitted) and isinstance(new, Fitted) and old.name == new.name:
        take(
            "cycle", _Stage(replace(earlier, portfolio=book, model=replace(old, fit=new.fit)), state.facility)
        )
    book = replace(book, asset_class=final.portfolio.asset_class)
    take("model", _Stage(replace(final, portfolio=book), state.facility))
    return stages, touched


def _rwa(stage: _Stage) -> Floats:
    if stage.model is None or stage.model.default_risk is None:
        return np.zeros(0)
    return RWA_PER_CAPITAL * stage.model.default_risk.irb.capital()


def _changes(values: Floats) -> Floats:
    """From row to row, without rounding errors."""
    return np.where(np.isclose(values[1:], values[:-1], 1e-12, 0), 0.0, np.diff(values, axis=0))


Moves = dict[str, dict[str, Floats]]  # measure -> step -> each facility's change


def _table_by(
    labels: pl.DataFrame, columns: tuple[str, ...], steps: list[str], moves: Moves
) -> tuple[str, pl.DataFrame]:
    name = "_and_".join(columns)
    name += "_" * (name in ("step", *moves))
    keys = labels.select(
        pl.concat_str(pl.col(columns).cast(pl.String).fill_null("(blank)"), separator=" / ").alias(name)
    )
    first, group = first_rows(keys)
    sums = {
        measure: np.column_stack([np.bincount(group, move[step]) for step in steps]).ravel()
        for measure, move in moves.items()
    }
    table = keys[first.repeat(len(steps))].with_columns(step=pl.Series(steps * len(first)), **sums)
    return name, table.filter(np.any([*sums.values()], axis=0))


def _facility_table(
    labels: pl.DataFrame, steps: list[str], moves: Moves, touched: dict[str, Ints]
) -> pl.DataFrame:
    """Each facility that moved, with the steps that changed it, and its part in every step."""
    every = np.arange(labels.height)
    causes = [pl.when(pl.Series(np.isin(every, rows))).then(pl.lit(key)) for key, rows in touched.items()]
    totals = {measure: np.sum([move[step] for step in steps], axis=0) for measure, move in moves.items()}
    parts = {
        f"{measure}_{step}": move[step]
        for measure, move in moves.items()
        for step in steps
        if move[step].any()
    }
    table = labels.select(name for name in ("facility", "obligor") if name in labels.columns).with_columns(
        changed=pl.concat_str(causes, separator=", ", ignore_nulls=True), **totals, **parts
    )
    order = np.lexsort((-np.abs(totals.get("ecl", totals["rwa"])), -np.abs(totals["capital"])))
    moved: Ints = order[np.any([every < 0, *parts.values()], axis=0)[order]]
    return table[moved]
