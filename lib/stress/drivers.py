"""Which functions of the economy drive losses, and their values.

The default rule looks at the columns' names and never at the losses. It takes unemployment and its yearly
change, and the yearly growth of GDP, of house prices and of commercial property prices, each with its sign.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...schemas.settings.stress import Driver, Sign, Transform
from ..credit.covariates import Covariates
from ..credit.scenarios import Scenario, position_of
from ..errors import InputError
from ..io.cells import label_key
from ..io.faults import listing, quoted
from ..io.periods import PER_YEAR, PeriodUnit
from ..notes import Note, Notes
from ..numerics.arrays import Floats, Ints

_MOST_UNKNOWN = 3  # columns that are taken as they come, beside known ones
_MOST_DRIVERS = 12
_ALREADY_A_CHANGE = re.compile(r"growth|change|return|diff|delta|yoy|qoq|gap")


@dataclass(frozen=True)
class _Kind:
    pattern: str
    sign: Sign = "free"
    is_index: bool = False  # it may come as a level that trends, or as a rate of growth
    rank: int = 0  # 0 is always taken, 1 where the file has none of rank 0, and 2 only when named


# The first that matches a column's name counts.
_KINDS = (
    _Kind(r"nominal", rank=2),
    _Kind(r"unemp|jobless|\bunrate\b", "positive"),
    _Kind(r"\br?gdp|gross domestic", "negative", True),
    _Kind(r"commercial (real|prop)|\bcre\b|\bcrepi\b", "negative", True),
    _Kind(r"(house|home|housing|residential|property).*price|\bhpi\b", "negative", True),
    _Kind(r"spread|volatility|\bvix\b", "positive", rank=1),
    _Kind(r"stock|equit|dow jones|share price|disposable income", "negative", True, 1),
    _Kind(r"inflation|\bcpi\b|\bhicp\b|treasury|yield|(mortgage|prime|interest|policy|swap) rate", rank=2),
)


def describe(driver: Driver) -> str:
    how = {
        "level": "",
        "change": ", yearly change",
        "growth": ", yearly growth",
        "average": ", yearly average",
    }
    return f"{driver.variable}{how[driver.transform]}" + f", lag {driver.lag}" * bool(driver.lag)


def chosen_drivers(
    given: Sequence[Driver], covariates: Covariates, scenarios: Sequence[Scenario]
) -> tuple[tuple[Driver, ...], Notes]:
    """`given` under the file's own spelling, or else the default rule's choice."""
    if given:
        named = tuple(d.model_copy(update={"variable": column_named(d.variable, covariates)}) for d in given)
        if len({describe(driver) for driver in named}) < len(named):
            raise InputError("Two drivers have the same variable, transform and lag. Give each once.")
        return named, ()
    words = {name: re.sub(r"[\W_]+", " ", label_key(name)) for name in covariates.names}
    kinds = {name: next((k for k in _KINDS if re.search(k.pattern, words[name])), None) for name in words}
    shared = [name for name in kinds if all(scenario.column(name) is not None for scenario in scenarios)]
    ranks = {name: kind.rank for name in shared if (kind := kinds[name])}
    unknown, best = [name for name in shared if name not in ranks], min(ranks.values(), default=2)
    taken = [name for name, rank in ranks.items() if rank == best < 2]
    taken = taken + unknown * (len(unknown) <= _MOST_UNKNOWN) if taken else shared
    drivers = tuple(
        driver
        for name in taken
        for driver in _usual(
            name, words[name], kinds[name], covariates.values[:, covariates.names.index(name)]
        )
    )
    if not 1 <= len(drivers) <= _MOST_DRIVERS:
        raise InputError(
            f"The covariates and the scenarios share {len(shared)} variable(s), of "
            f"{listing(covariates.names)}. Name the columns alike, and choose 1 to {_MOST_DRIVERS} with "
            "--drivers NAME."
        )
    notes = []
    if lacking := [n for n, kind in kinds.items() if n not in shared and (kind is None or kind.rank <= best)]:
        notes.append(Note("driver-left-out", f"Left out {listing(lacking)}, which a scenario does not give."))
    if ignored := [name for name in unknown if name not in taken]:
        text = (
            f"Left out {listing(ignored)}, which are no usual supervisory variables. --drivers NAME chooses."
        )
        notes.append(Note("driver-left-out", text))
    return drivers, tuple(notes)


def _usual(name: str, words: str, kind: _Kind | None, values: Floats) -> list[Driver]:
    if kind is None:
        return [Driver(variable=name)]
    is_change = bool(_ALREADY_A_CHANGE.search(words))
    transforms: list[Transform] = ["level"]
    if kind.is_index:
        known = values[np.isfinite(values)]
        is_level = not is_change and len(known) > 0 and known.min() > 0 and known.max() > 25
        transforms = ["growth" if is_level else "average"]
    elif kind.rank == 0 and not is_change:
        transforms.append("change")
    return [Driver(variable=name, transform=transform, sign=kind.sign) for transform in transforms]


def column_named(variable: str, covariates: Covariates) -> str:
    if (position := position_of(variable, covariates.names)) is None:
        raise InputError(
            f"The covariates have no column {quoted(variable)}. Use one of {listing(covariates.names, 30)}."
        )
    return covariates.names[position]


def series_of(driver: Driver, covariates: Covariates) -> Covariates:
    """The driver before its lag, over every period that the covariates span."""
    periods = np.arange(covariates.periods[0], covariates.periods[-1] + 1)
    values, year = np.full(len(periods), np.nan), PER_YEAR.get(covariates.unit, 1)
    values[covariates.periods - periods[0]] = covariates.values[:, covariates.names.index(driver.variable)]
    if driver.transform == "growth":
        if (values <= 0).any():
            raise InputError(
                f"{quoted(driver.variable)} is taken as an index, but is not always above zero. Give it in "
                "the same units in all files, or choose another transform with --drivers NAME:average."
            )
        values = 100 * np.log(values)
    padded = np.append(np.full(year, np.nan), values)
    if driver.transform == "average":
        values = np.convolve(padded[1:], np.full(year, 1 / year), "valid")
    elif driver.transform != "level":
        values = values - padded[:-year]
    return Covariates(periods, covariates.unit, (describe(driver),), values[:, None])


def first_period(drivers: Sequence[Driver], covariates: Covariates, periods: Ints, unit: PeriodUnit) -> int:
    """The first of the consecutive `periods` in which every driver has begun."""
    early = (series_of(driver, covariates).periods_before(periods, unit, driver.lag) for driver in drivers)
    return int(periods[0]) + max(early)


def driver_values(
    drivers: Sequence[Driver], covariates: Covariates, periods: Ints, unit: PeriodUnit
) -> Floats:
    """(periods, drivers)."""
    return np.hstack([series_of(driver, covariates).aligned(periods, unit, driver.lag) for driver in drivers])
