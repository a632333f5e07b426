"""The `[stress]` section: link a history to the economy, and project it and a book along scenarios."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...schemas.settings.stress import StressSettings
from ..analysis import Context
from ..credit.book import Book
from ..credit.book_file import read_portfolio
from ..credit.covariates import Covariates, read_covariates
from ..credit.lgd import FitsLgd, LgdLaw
from ..credit.scenarios import Scenario, beyond_history, read_scenarios
from ..errors import InputError
from ..formats import number
from ..io.faults import listing, quoted
from ..io.periods import period_label
from ..notes import Note
from ..numerics.arrays import Floats, Ints
from ..numerics.nearest import Loss, nearest_point
from .backtest import project_past
from .book import StressedBook, stressed_book
from .drivers import chosen_drivers, column_named, describe
from .history import RateHistory, read_history
from .link import fit_link
from .projection import USUAL_YEARS, Projector, project
from .provisions import Accounts
from .result import ScenarioResult, StressResult
from .reverse import FARTHEST, NAME, NORMAL_SHOCKS, EconomyLaw, Reverse

_MOST_CELLS = 100_000_000
_MOST_SHOCKS = 400  # of a reverse stress
_BOOK_KEYS = (
    *("balance_sheet", "book_pds", "write_off", "collateral_index", "levels", "discount_rate", "schedule"),
    *("lgd", "collateral", "staging", "shortfall", "workout"),
)


def analyse(settings: StressSettings, context: Context) -> StressResult:
    inputs, recovery = context.inputs, context.result("recovery", FitsLgd)
    name = settings.link or ("ratings" if inputs.history is None and inputs.ratings else "history")
    history = read_history(context.source(name), settings, context.as_of)
    if (economy := settings.covariates or inputs.covariates) is None:
        raise InputError("A stress test needs the history of the economy. Give it with --covariates FILE.")
    book = None if inputs.portfolio is None else read_portfolio(inputs.portfolio)
    law = recovery.lgd_law if recovery else None
    return stress_test(history, read_covariates(economy), book, settings, context, law)


def stress_test(
    history: RateHistory,
    covariates: Covariates,
    portfolio: Book | None,
    settings: StressSettings,
    context: Context,
    lgd_law: LgdLaw | None = None,
) -> StressResult:
    if not len(history.periods):
        raise InputError(f"No period of the history had ended by {context.as_of}. Give a later --as-of.")
    notes, parts = [*history.warnings, *covariates.warnings], covariates.parts_of(history.unit)
    scenarios = _scenarios(settings, covariates, (int(history.periods[-1]) + 1) * parts, notes)
    covariates = covariates.until(context.as_of)
    if not len(covariates.periods):
        raise InputError(f"No period of the covariates had ended by {context.as_of}. Give a later --as-of.")
    scenarios = [scenario.dated(covariates) for scenario in scenarios]
    drivers, about_drivers = chosen_drivers(settings.drivers, covariates, scenarios)
    index = settings.collateral_index and column_named(settings.collateral_index, covariates)
    given, settings = settings, settings.model_copy(update={"collateral_index": index})
    needed = [driver.variable for driver in drivers] + [index] * bool(index and portfolio)
    economies = {scenario.name: scenario.after(covariates, map(str, needed)) for scenario in scenarios}
    start = int(scenarios[0].path.periods[0] if scenarios else covariates.periods[-1] + 1)
    periods = _periods(scenarios, start, parts, history, settings)

    link = fit_link(history.between(-np.inf, periods[0] - 1), covariates, drivers, settings, context.seed)
    notes += [*about_drivers, *link.warnings]
    backtests = tuple(
        project_past(when, history, covariates, drivers, settings, context.seed) for when in settings.backtest
    )
    if portfolio is None and (
        idle := [k for k in _BOOK_KEYS if getattr(given, k) != getattr(StressSettings(), k)]
    ):
        notes.append(Note("idle-setting", f"With no portfolio, these have no effect: {', '.join(idle)}."))
    if not scenarios and settings.reverse is None:
        text = "A backtest alone does not use the book. Give --scenario FILE to project it."
        notes += [Note("idle-setting", text)] * (portfolio is not None)
        return StressResult(given, link, periods[:0], periods[:0], {}, None, backtests, None, tuple(notes))

    notes += _about_the_start(history, int(periods[0]))
    projector = Projector.of(link, periods, settings.paths, context.seed)
    law = None if settings.reverse is None else EconomyLaw.of(covariates, drivers, index, start)
    size = 0 if law is None else (int(periods[-1] + 1) * parts - start) * len(law.mean)
    today = projector.today(
        law.scenario(np.zeros(size)).after(covariates, ()) if law else economies[scenarios[0].name]
    )
    book = (
        None if portfolio is None else stressed_book(portfolio, projector, today, settings, context, lgd_law)
    )
    reverse = None
    if law is not None and settings.reverse is not None:
        scenario, distance = _reversed(settings.reverse, law, size, covariates, projector, book)
        scenarios, reverse = [*scenarios, scenario], Reverse(settings.reverse, distance)
        economies[NAME] = scenario.after(covariates, ())
        notes.append(NORMAL_SHOCKS)

    accounts, found = book and Accounts(book, today), {}
    for scenario in scenarios:
        economy = economies[scenario.name]
        shifts, values = projector.shifts(economy), link.values(economy, int(periods[-1]))[-len(periods) :]
        projected = accounts.project(economy, shifts) if accounts else None
        found[scenario.name] = ScenarioResult(scenario.path, values, project(projector, shifts), projected)
        notes += [
            *scenario.path.warnings,
            *beyond_history(scenario.name, [*map(describe, drivers)], link.past, values),
        ]
    facts = book.terms.portfolio.facts() | {"pds": book.pds} if book else None
    notes += book.warnings if book else ()
    opening = accounts.opening_loans if accounts else None
    return StressResult(
        given, link, periods, projector.year_ends, found, reverse, backtests, facts, tuple(notes), opening
    )


def _scenarios(
    settings: StressSettings, covariates: Covariates, after: int, notes: list[Note]
) -> list[Scenario]:
    """Those of the files, or else the covariates from the period `after` on."""
    scenarios = read_scenarios(settings.scenario)
    if settings.reverse is not None and NAME in [scenario.name for scenario in scenarios]:
        raise InputError(f"--reverse adds a scenario named {NAME!r}, and one is given already. Rename it.")
    if scenarios or settings.reverse is not None or settings.backtest:
        return scenarios
    if not (ahead := covariates.periods >= after).any():
        raise InputError(
            "There is no scenario, and the covariates end with the history. Give --scenario FILE, or add the "
            "coming periods to the covariates."
        )
    text = f"The scenario is the covariates from {period_label(after, covariates.unit)} on."
    notes.append(Note("scenario-assumed", text))
    path = replace(covariates, periods=covariates.periods[ahead], values=covariates.values[ahead])
    return [Scenario("covariates", path)]


def _periods(
    scenarios: Sequence[Scenario], start: int, parts: int, history: RateHistory, settings: StressSettings
) -> Ints:
    """Of the history's length. `start` is in the covariates' periods, of which `parts` make one."""
    if late := [scenario.name for scenario in scenarios if scenario.path.periods[0] != start]:
        raise InputError(
            f"{listing(late)} and {quoted(scenarios[0].name)} start in different periods. Align them."
        )
    lengths = {
        scenario.name: int(scenario.path.periods[-1] + 1) // parts - start // parts for scenario in scenarios
    }
    if settings.periods is None and len(set(lengths.values())) > 1:
        raise InputError(f"The scenarios differ in length. Give --periods {min(lengths.values())} or fewer.")
    count = settings.periods or min(lengths.values(), default=USUAL_YEARS * history.per_year)
    for name in (name for name, length in lengths.items() if length < max(count, 1)):
        raise InputError(
            f"The scenario {quoted(name)} covers {lengths[name]} whole period(s) of the history's length. "
            "Extend it, or give fewer --periods."
        )
    cells = settings.paths * count * len(history.segments)
    if max(cells, settings.paths * len(history.segments) ** 2 * (history.moves is not None)) > _MOST_CELLS:
        raise InputError(f"Paths times periods times segments exceed {_MOST_CELLS:,}. Give fewer --paths.")
    return np.arange(start // parts, start // parts + count)


def _about_the_start(history: RateHistory, first: int) -> list[Note]:
    last, start = history.label(history.periods[-1]), history.label(first)
    if history.periods[-1] >= first:
        text = (
            f"The history runs to {last}, but the projection starts in {start}. It is fitted only up to then."
        )
        return [Note("history-cut", text)]
    text = (
        f"The history ends in {last}, {first - 1 - history.periods[-1]:,} period(s) before the projection "
        f"starts in {start}. It is carried there along the covariates, and knows nothing of the losses in "
        "between."
    )
    return [Note("stale-history", text)] * int(history.periods[-1] < first - 1)


def _reversed(
    target: float,
    law: EconomyLaw,
    size: int,
    covariates: Covariates,
    projector: Projector,
    book: StressedBook | None,
) -> tuple[Scenario, float]:
    if size > _MOST_SHOCKS:
        raise InputError(
            f"Reverse stress takes at most {_MOST_SHOCKS} periods times variables. Give fewer --periods."
        )
    fixed = None
    if book is not None and book.settings.collateral_index is None:
        fixed = book.by_state(book.severities(covariates)[1])

    def loss(shocks: Floats, using: Projector) -> float:
        economy = law.scenario(shocks).after(covariates, ())
        shifts = using.shifts(economy)
        if book is None:
            return float(using.accumulated(shifts)[:, -1].mean(axis=0) @ using.weights)
        weights = book.by_state(book.severities(economy)[1]) if fixed is None else fixed
        return float((book.marginal_pd(shifts).mean(axis=0) * weights).sum())

    def losses(using: Projector) -> Loss:
        return lambda points: np.array([loss(shocks, using) for shocks in points])

    found = nearest_point(losses(projector), target, np.eye(size), FARTHEST, losses(projector.thinned()))
    if found is None:
        raise InputError(
            f"No economy within {FARTHEST:g} standard deviations has an expected loss of {number(target)}. "
            f"On its expected path it is {number(loss(np.zeros(size), projector))}. Give --reverse a loss "
            "nearer to that."
        )
    return law.scenario(found[0]), found[1]
