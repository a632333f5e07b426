"""Capital's stress cases: scenarios in natural units become values of the factors."""

from ...schemas.settings.capital import Stress
from ..analysis import Context
from ..credit.scenarios import FollowsScenarios, read_scenario
from ..errors import InputError
from ..io.faults import quoted
from ..notes import Note, Notes

_IMPLAUSIBLE = 5.0  # standard deviations


def in_deviations(case: Stress, factors: tuple[str, ...], context: Context) -> tuple[Stress, Notes]:
    """The case with its scenario among `fix`. `factors` are the names that a stress may give."""
    notes = tuple(
        Note(
            "extreme-factor",
            f"The stress {quoted(case.name)} moves {quoted(name)} by {value:g} standard deviations, far "
            "beyond any history. fix and shift are never in natural units: for those, give the stress a "
            "scenario file.",
        )
        for name, value in (case.fix | case.shift).items()
        if abs(value) > _IMPLAUSIBLE
    )
    if case.scenario is None:
        return case, notes
    refusal = InputError(
        f"The stress {quoted(case.name)} has a scenario in natural units, so capital must use the model of "
        "[calibrate], fitted with covariates. Use that model, or project the scenario with [stress]."
    )
    if (fitted := context.result("calibrate", FollowsScenarios)) is None:
        raise refusal
    draws, about = fitted.factors_under(read_scenario(case.scenario, case.name))
    if not set(draws) <= set(factors):
        raise refusal
    if both := sorted(draws.keys() & (case.fix | case.shift).keys()):
        raise InputError(
            f"The stress {quoted(case.name)} has {quoted(both[0])} in its scenario too. Keep one."
        )
    fix = dict(case.fix)
    # Where each sector has its own copy of the cycle, all live in the one economy.
    sectors = [name.removesuffix(f" {factors[0]}") for name in factors if name.endswith(f" {factors[0]}")]
    for name, value in draws.items():
        fix |= dict.fromkeys([f"{sector} {name}" for sector in sectors] or [name], value)
    return case.model_copy(update={"fix": fix, "scenario": None}), (*notes, *about)
