"""A task for each analysis of the registry. Each runs its section of a study that its arguments describe."""

import json
import textwrap
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from prefect import Task

from ..lib.analysis import Context, Result
from ..lib.errors import InputError, ObligorWarning
from ..lib.io.digest import digest_of
from ..lib.io.faults import listing
from ..lib.io.frames import saved_input
from ..lib.io.plain import plain
from ..lib.io.settings import day_of, validated
from ..lib.io.study_file import with_paths
from ..lib.registry import ANALYSES, Analysis
from ..lib.report.sections import section_of
from ..lib.runs.edges import inputs_used, sections_used
from ..lib.runs.inputs import NAMED
from ..lib.runs.named import named_sources
from ..lib.runs.plan import named_files, section_key
from ..schemas.settings.book import BookSettings
from ..schemas.settings.inputs import Inputs
from ..schemas.settings.study import Study
from .nodes import Input, Outcome
from .services.session import current_session
from .services.stopping import stoppable
from .steps import kept, log, node_value, step

if TYPE_CHECKING:
    from ..lib.climate.result import SstResult
    from ..lib.concentration.result import Concentration
    from ..lib.defaults.analysis import DefaultsResult
    from ..lib.loans.analysis import LoansResult
    from ..lib.migration.result import Calibration
    from ..lib.portfolio.bridge.result import BridgeResult
    from ..lib.portfolio.deals.result import PriceResult
    from ..lib.portfolio.result import CapitalResult
    from ..lib.recovery.dependence.analysis import DependenceResult
    from ..lib.recovery.workouts.analysis import RecoveryResult
    from ..lib.stress.result import StressResult
    from ..lib.valuation.result import ValuationResult

Made = TypeVar("Made", bound=Result)
Value = TypeVar("Value")
Node: TypeAlias = Input | Outcome[Result]

_PARAMETERS = """
Parameters
----------
given
{given}
study
    A study from which to take the settings, the seed and `[book]`.
as_of, seed
    By default those of what it is given.
settings
    Keys of `[{section}]` and of `[book]`.
"""
_tasks: dict[str, Task[..., Any]] = {}


def task_for(section: str) -> Task[..., Outcome[Result]]:
    """The task that runs a section of a study."""
    if section not in ANALYSES:
        raise InputError(f"There is no section {section!r}. Give one of {listing([*ANALYSES], 40)}.")
    return _tasks.get(section) or _task(section, section, f"Run the analysis of `[{section}]`.")


def _task(verb: str, section: str, purpose: str) -> Task[..., Any]:
    analysis = ANALYSES[section]

    def run(
        *given: Node | None,
        study: Study | None = None,
        as_of: date | str | None = None,
        seed: int | None = None,
        **settings: Any,
    ) -> Outcome[Result]:
        files: list[Input] = []
        settings = {key: _as_sources(value, files) for key, value in settings.items()}
        named = [
            settings.pop(key) for key, value in [*settings.items()] if isinstance(value, Input | Outcome)
        ]
        stated = named_sources(getattr(study, section, None))
        others = []
        for node in (node for node in (*given, *named) if node is not None):
            if isinstance(node, Input) and (node.kind, node.sources[0]) in stated:
                files.append(node)
            elif isinstance(node, Input) and node.kind in NAMED:
                raise InputError(f"Give {node.name} to {verb} by its keyword, as in {node.kind}=FILE.")
            else:
                others.append(node)
        nodes = _accepted(verb, analysis, others)
        offered = _inherited(analysis, nodes) | nodes
        own = _study(analysis, offered, study, seed, settings)
        used = [(Input, name) for name in inputs_used(own, analysis.name)]
        uses = [*used, *((Outcome, name) for name in sections_used(own, analysis.name))]
        if idle := [name for kind, name in nodes if (kind, name) not in uses]:
            raise InputError(f"With these arguments {verb} has no use for {listing(idle)}. Leave it out.")
        chosen = [offered[use] for use in uses]
        return _analyse(analysis, own, _date([*chosen, *files], day_of(as_of)), chosen)

    takes = [f"Validated inputs ({', '.join(analysis.inputs)})"] * bool(analysis.inputs)
    takes += [f"outcomes of {', '.join(f'[{name}]' for name in analysis.builds_on)}"] * bool(
        analysis.builds_on
    )
    given = textwrap.indent(textwrap.fill(f"{' and '.join(takes)}, in any order.", 96), "    ")
    run.__name__ = run.__qualname__ = verb
    run.__doc__ = f"{purpose}\n{_PARAMETERS.format(given=given, section=section)}"
    _tasks[section] = step()(run)
    return _tasks[section]


def _analyse(analysis: Analysis, study: Study, as_of: date | None, used: list[Node]) -> Outcome[Result]:
    session, section = current_session(), analysis.name
    earlier = {node.section: node for node in used if isinstance(node, Outcome)}
    digests = named_files(study, section)
    digests |= {path: sha for node in used if isinstance(node, Input) for path, sha in node.digests.items()}
    keys = {name: outcome.key for name, outcome in earlier.items()}
    keyed = partial(section_key, study, section, as_of, digests, keys, executor=session.executor)
    key = stoppable(keyed)  # with a date it reads the inputs, which may be large

    def memo(name: str, settings: object, compute: Callable[[], Value]) -> Value:
        # Of the files that the section's settings name, those count that the part's settings name too.
        text = json.dumps(plain(settings))
        files = [digest for path, digest in digests.items() if json.dumps(str(path)) in text]
        value, cached = kept(
            section, digest_of(keyed(own_settings=False), name, text, files), digests, compute
        )
        if cached:
            log(f"Taken from the cache: {name}.")
        return value

    def compute() -> Result:
        inputs = Inputs(**{name: getattr(study.inputs, name) for name in inputs_used(study, analysis.name)})
        context = Context.of(
            study.model_copy(update={"inputs": inputs}), as_of, session.executor, session.workspace
        )
        results = {name: outcome.computed for name, outcome in earlier.items()}
        return analysis.run(getattr(study, section), replace(context, results=results, memo=memo))

    result, cached = node_value(section, key, digests, compute)
    outcome = Outcome(
        section,
        result,
        study,
        as_of,
        used=tuple(used),
        digests=digests,
        key=key,
        cached=cached,
        spelling=session.spelling,
    )
    shown = section_of(outcome.result)
    figures = "; ".join(f"{item.label}: {item.value}" for item in shown.headlines)
    log(f"[{section}] {shown.title}{', from the cache' * cached}. {figures}", outcome.warnings)
    if session.is_python:
        for note in outcome.warnings:
            # The caller's line may be in another thread, and one of ours would tell them nothing.
            warning = ObligorWarning(str(note), note.code, note.setting)
            warnings.warn_explicit(warning, ObligorWarning, f"[{section}]", 0, __name__)
    return outcome


def _as_sources(value: Any, files: list[Input]) -> Any:
    """A setting in which each ingested file stands as its source, and joins `files`."""
    if isinstance(value, Input) and value.kind in NAMED:
        _require_valid(value)
        files.append(value)
        return value.sources[0]
    if type(value) is dict:
        return {key: _as_sources(item, files) for key, item in value.items()}
    return [_as_sources(item, files) for item in value] if type(value) in (list, tuple) else value


def _require_valid(given: Input) -> None:
    if not given.is_valid:
        raise InputError(f"{given.name} has not been validated. Pass it through tasks.validate first.")


def _place(node: Node) -> tuple[type, str]:
    """An input and a section may share a name, as `loans` does."""
    return (Input, node.kind) if isinstance(node, Input) else (Outcome, node.section)


def _takes(analysis: Analysis, node: Node) -> bool:
    return node.kind in analysis.inputs if isinstance(node, Input) else node.section in analysis.builds_on


def _accepted(verb: str, analysis: Analysis, given: Iterable[object]) -> dict[tuple[type, str], Node]:
    nodes: dict[tuple[type, str], Node] = {}
    for node in given:
        if not isinstance(node, Input | Outcome):
            raise InputError(
                f"{verb} cannot take a {type(node).__name__}. Give what another task returned: for a file or "
                "a frame, tasks.validate(tasks.ingest(KIND, FILE))."
            )
        if not _takes(analysis, node):
            known = listing([*analysis.inputs, *(f"[{name}]" for name in analysis.builds_on)], 20)
            raise InputError(f"{verb} has no use for {_place(node)[1]}. It takes {known}.")
        if isinstance(node, Input):
            _require_valid(node)
        if nodes.setdefault(_place(node), node) is not node:
            raise InputError(f"{verb} was given {_place(node)[1]} twice. Give one.")
    return nodes


def _inherited(analysis: Analysis, nodes: Mapping[tuple[type, str], Node]) -> dict[tuple[type, str], Node]:
    """As in a study, a bridge sees the book and the models of its capital without being told again."""
    found: dict[tuple[type, str], Node] = {}
    for outcome in (node for node in nodes.values() if isinstance(node, Outcome)):
        found |= {_place(node): node for node in outcome.used if _takes(analysis, node)}
    return found


def _study(
    analysis: Analysis,
    nodes: Mapping[tuple[type, str], Node],
    base: Study | None,
    seed: int | None,
    settings: Mapping[str, Any],
) -> Study:
    """The study of this one section: with its inputs, and the settings of the outcomes that it is given."""
    section = analysis.name
    files = [node for node in nodes.values() if isinstance(node, Input)]
    earlier = [node for node in nodes.values() if isinstance(node, Outcome)]
    origin = base or (earlier[-1].study if earlier else Study(name=section))
    fields = type(getattr(validated(Study, {"name": section, section: {}}), section)).model_fields
    settings = saved_input(section, dict(settings), current_session().workspace)
    of_book = {
        key: value for key, value in settings.items() if key in BookSettings.model_fields.keys() - fields
    }
    own = {key: value for file in files for key, value in file.settings.items() if key in fields}
    own |= {key: value for key, value in settings.items() if key not in of_book and value is not None}
    stated = getattr(base, section, None)
    given = {
        "name": section,
        "seed": origin.seed if seed is None else seed,
        "inputs": {file.kind: getattr(file.inputs, file.kind) for file in files},
        "book": dict(origin.book) | of_book,
        **dict.fromkeys(ANALYSES),
        **{outcome.section: getattr(outcome.study, outcome.section) for outcome in earlier},
        section: stated if stated and not own else dict(stated or ()) | own,
    }
    return with_paths(validated(Study, given), Path.absolute)


def _date(nodes: Iterable[Node], asked: date | None) -> date | None:
    """An undated file can be cut at any date. A model that was fitted to all the data cannot."""
    dates = {node.as_of for node in nodes if node.as_of or isinstance(node, Outcome)}
    dates |= {asked} if asked else set()
    if len(dates) > 1:
        found = " and ".join(sorted(str(day or "no date") for day in dates))
        raise InputError(f"The arguments are as of {found}. Give every ingest of the flow the same as_of.")
    return next(iter(dates), None)


read_loans: "Task[..., Outcome[LoansResult]]" = _task(
    "read_loans", "loans", "Turn loan files into a default history, workouts and a live book."
)
fit_recovery: "Task[..., Outcome[RecoveryResult]]" = _task(
    "fit_recovery", "recovery", "Fit the law of LGD to workouts."
)
fit_dependence: "Task[..., Outcome[DependenceResult]]" = _task(
    "fit_dependence", "dependence", "Fit the joint law of PD and LGD."
)
fit_defaults: "Task[..., Outcome[DefaultsResult]]" = _task(
    "fit_defaults", "defaults", "Fit the Poisson factor model to a default history."
)
fit_migration: "Task[..., Outcome[Calibration]]" = _task(
    "fit_migration", "calibrate", "Fit a transition model to a rating or default history."
)
simulate: "Task[..., Outcome[CapitalResult]]" = _task(
    "simulate", "capital", "Simulate a book's loss under a fitted model, or else under a copula."
)
valuation: "Task[..., Outcome[ValuationResult]]" = _task(
    "valuation", "valuation", "Value a book under a migration model: capital and expected credit loss."
)
measure_concentration: "Task[..., Outcome[Concentration]]" = _task(
    "measure_concentration", "concentration", "Measure what VaR and ES owe to a book's largest names."
)
bridge: "Task[..., Outcome[BridgeResult]]" = _task(
    "bridge", "bridge", "Go from IRB capital to the simulated figure, one assumption at a time."
)
price: "Task[..., Outcome[PriceResult]]" = _task(
    "price", "price", "Price new deals against a book's capital, and check limits."
)
backtest: Task[..., Outcome[Result]] = _task(
    "backtest", "backtest", "Backtest fitted models in rolling windows, or a file of forecasts."
)
backtest_pd: Task[..., Outcome[Result]] = _task(
    "backtest_pd", "backtest_pd", "Test a rating system's PDs against the defaults that followed."
)
stress: "Task[..., Outcome[StressResult]]" = _task(
    "stress", "stress", "Project default rates, and a book's losses, along macro scenarios."
)
sst: "Task[..., Outcome[SstResult]]" = _task("sst", "sst", "Forecast sea-surface temperature extremes.")
