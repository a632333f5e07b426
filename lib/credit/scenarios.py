"""Macro scenarios in natural units, for stress tests, capital and expected credit loss alike."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np

from ...schemas.settings.base import Source
from ...schemas.tables.scenarios import ScenarioSchema
from ..errors import InputError
from ..io.cells import Cells, label_key, name_key
from ..io.faults import listing, quoted
from ..io.matrix import parse_block
from ..io.periods import PER_YEAR, period_label
from ..io.table import open_cells, read_table
from ..notes import Note, Notes
from ..numerics.arrays import Floats
from .covariates import MOST_SERIES, Covariates
from .default_counts import series_headers

MOST_SCENARIOS, MOST_PERIODS = 50, 360
FAR = 2.0  # standard deviations beyond a history's extremes


@dataclass(frozen=True)
class Scenario:
    """A named path of the economy over consecutive periods, in the units of the covariates."""

    name: str
    path: Covariates
    step: str | None = None  # year, quarter or month, where the header of its periods says so

    def dated(self, past: Covariates) -> "Scenario":
        """Periods numbered from 1 are those that follow the covariates, whatever the as-of date."""
        path, about = self.path, f"The scenario {quoted(self.name)}"
        if path.unit != "index" or past.unit == "index":
            return self
        if path.periods[0] != 1 or self.step not in (None, past.unit):
            raise InputError(
                f"{about} numbers its {self.step or 'period'}s from {path.periods[0]}, and the covariates "
                f"come by {past.unit}. Give it dates, or number the coming {past.unit}s from 1."
            )
        periods = past.periods[np.isfinite(past.values).any(axis=1)].max(initial=0) + path.periods
        first = period_label(int(periods[0]), past.unit)
        text = f"{about} has no dates, so its periods are taken as the {past.unit}s from {first} on."
        notes = (*path.warnings, *[Note("scenario-dated", text)] * (self.step is None))
        return replace(self, path=replace(path, periods=periods, unit=past.unit, warnings=notes))

    def column(self, variable: str) -> Floats | None:
        """A variable's values, by its name in any spelling."""
        position = position_of(variable, self.path.names)
        return None if position is None else self.path.values[:, position]

    def after(self, past: Covariates, needed: Iterable[str]) -> Covariates:
        """The past up to the scenario's start and then the scenario, with the past's columns."""
        path, about = self.path, f"The scenario {quoted(self.name)}"
        if path.unit != past.unit:
            raise InputError(
                f"{about} comes by {path.unit} and the covariates by {past.unit}. Give both by one period."
            )
        before, first = past.periods < path.periods[0], period_label(int(path.periods[0]), path.unit)
        if path.periods[0] - 1 not in past.periods:
            raise InputError(
                f"{about} starts in {first}, but the covariates have no row for the period before. Make it "
                "start where they end, give a later --as-of, or number its periods from 1 so that it follows "
                "any date."
            )
        for name in needed:
            if (values := self.column(name)) is None:
                raise InputError(
                    f"{about} has no column {quoted(name)}, only {listing(path.names, 20)}. Add it."
                )
            for period in path.periods[np.isnan(values)][:1]:
                when = period_label(int(period), path.unit)
                raise InputError(f"{about} has no value of {quoted(name)} for {when}. Fill it in.")
        absent = np.full(len(path.periods), np.nan)
        ahead = np.column_stack([absent if (c := self.column(name)) is None else c for name in past.names])
        periods, values = (
            np.append(past.periods[before], path.periods),
            np.vstack([past.values[before], ahead]),
        )
        return Covariates(periods, past.unit, past.names, values)


@runtime_checkable
class FollowsScenarios(Protocol):
    """A result whose model has macro series among its factors."""

    def factors_under(self, scenario: Scenario) -> tuple[dict[str, float], Notes]:
        """The values of next period's standard normal draws, by name, that the scenario amounts to."""


def position_of(variable: str, names: Sequence[str]) -> int | None:
    for key in (str, label_key, name_key):
        found = [i for i, name in enumerate(names) if key(name) == key(variable)]
        if len(found) == 1:
            return found[0]
    return None


def beyond_history(name: str, variables: Sequence[str], past: Floats, ahead: Floats) -> Notes:
    """A warning if the scenario's values (periods, variables) lie far outside those that were fitted."""
    low, high, spread = past.min(axis=0), past.max(axis=0), np.maximum(past.std(axis=0), 1e-12)
    excess = np.maximum(ahead - high, low - ahead) / spread
    parts = [
        f"{variables[j]} reaches {ahead[excess[:, j].argmax(), j]:.3g} against {low[j]:.3g} to {high[j]:.3g}"
        for j in np.flatnonzero(excess.max(axis=0) > FAR).tolist()
    ]
    text = (
        f"The scenario {quoted(name)} lies more than {FAR:g} standard deviations outside the fitted history: "
        f"{'; '.join(parts)}. The figures are extrapolated. Check that both files have the same units."
    )
    return (Note("outside-history", text),) * bool(parts)


def read_scenarios(sources: Iterable[Source]) -> list[Scenario]:
    """A scenario is named by its file's scenario column, or else by the file's stem."""
    files = (open_cells(source, ScenarioSchema) for source in sources)
    scenarios = [scenario for cells in files for scenario in scenarios_from(cells)]
    keys = [label_key(scenario.name) for scenario in scenarios]
    if twice := [s.name for s, key in zip(scenarios, keys, strict=True) if keys.count(key) > 1]:
        raise InputError(f"Two scenarios are named {quoted(twice[0])}. Give each once, or rename one.")
    if len(scenarios) > MOST_SCENARIOS:
        raise InputError(f"There are {len(scenarios):,} scenarios. The limit is {MOST_SCENARIOS}.")
    return scenarios


def read_scenario(source: Source, name: str) -> Scenario:
    """The file's only scenario, or else the one called `name`."""
    scenarios = read_scenarios([source])
    names = [scenario.name for scenario in scenarios]
    position = 0 if len(names) == 1 else position_of(name, names)
    if position is None:
        raise InputError(
            f"{source.path} holds the scenarios {listing(names)}. Use one of these names for {quoted(name)}."
        )
    return scenarios[position]


def scenarios_from(cells: Cells) -> list[Scenario]:
    source, table = cells.source, read_table(cells, ScenarioSchema)
    assert table.unit is not None
    named = "scenario" in table.frame.columns
    table.refuse_repeats("period", *["scenario"] * named)
    variables = series_headers(table)
    if not 1 <= len(variables) <= MOST_SERIES:
        raise InputError(
            f"{source.path} has {len(variables)} variables beside its periods. Give 1 to {MOST_SERIES}."
        )
    periods, values = table.frame["period"].to_numpy(), parse_block(cells, variables)
    labels = tuple(table.further.get(name, name) for name in variables)
    names = table.frame["scenario"].to_numpy() if named else np.full(len(periods), source.path.stem)
    step = next((unit for unit in PER_YEAR if unit in name_key(table.headers["period"])), None)
    scenarios = []
    for name in dict.fromkeys(names.tolist()):
        rows = np.flatnonzero(names == name)
        rows = rows[np.argsort(periods[rows])]
        about = f"{source.path}: the scenario {quoted(name)}"
        for period in periods[rows][:-1][np.diff(periods[rows]) > 1][:1]:
            raise InputError(f"{about} has no row for {period_label(int(period) + 1, table.unit)}. Add it.")
        if len(rows) > MOST_PERIODS:
            raise InputError(f"{about} has {len(rows):,} periods. The limit is {MOST_PERIODS}.")
        path = Covariates(periods[rows], table.unit, labels, values[rows], tuple(table.warnings))
        scenarios.append(Scenario(name, path, step))
    return scenarios
