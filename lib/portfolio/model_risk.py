"""The same book under the models that might have been chosen instead of a fitted one."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...schemas.settings.capital import CapitalSettings
from ..analysis import Context
from ..credit.basel import Irb
from ..credit.distribution import LossDistribution
from ..credit.models import Estimated, parameter_draws
from ..credit.uncertainty_gap import WIDE_GAP, UncertaintyGap
from ..errors import InputError
from ..formats import amount, level_key, level_label, percent
from ..io.faults import listing
from ..notes import Note, Notes
from .models.copula import Copula
from .models.fitted import Fitted, fit_to
from .specification import LossModel, Specification
from .study import fitted_models

_SCENARIOS = 20_000  # with importance sampling, for an error near 1%
DEFAULTS_ONLY = "defaults_only"
TITLES = {
    "with_uncertainty": "With parameter uncertainty",
    "at_estimates": "Without parameter uncertainty",
    "through_the_cycle": "Through the cycle",
    "keep_variance": "Sectors that keep the fitted variance",
    DEFAULTS_ONLY: "Defaults only",
    "defaults": "The default model",
    "calibrate": "The migration model",
    "basel_correlation": "Basel's correlation",
}
_RIVALS = ("defaults", "calibrate", "basel_correlation")  # which are compared on defaults alone


@dataclass(frozen=True)
class Rival:
    figures: dict[str, Any]  # a distribution's summary, with `economic_capital` and `var_gap` by level
    against: str  # "headline", or "defaults_only" for a model that cannot revalue loans


@dataclass(frozen=True)
class ModelRisk:
    rivals: Mapping[str, Rival]
    warnings: Notes

    def figures(self) -> dict[str, Any]:
        return {name: rival.figures | {"against": rival.against} for name, rival in self.rivals.items()}

    def like_for_like(self, level: float, headline: float) -> dict[str, float]:
        """Each rival's capital. One that cannot revalue loans gets the `headline`'s charge for migration."""
        own = {name: r.figures["economic_capital"][level_key(level)] for name, r in self.rivals.items()}
        migration = headline - own.pop(DEFAULTS_ONLY, headline)
        return {name: own[name] + migration * (self.rivals[name].against == DEFAULTS_ONLY) for name in own}


def model_risk(
    specification: Specification,
    model: LossModel,
    headline: LossDistribution,
    settings: CapitalSettings,
    context: Context,
    solve: Callable[[LossModel, int, str], LossDistribution],
) -> ModelRisk | None:
    """None unless the headline rests on a fit. `solve` takes a number of scenarios and a label."""
    if not (settings.model_risk and isinstance(specification.model, Fitted)):
        return None
    levels, laws, rivals = settings.levels, {"headline": headline}, {}
    notes: list[Note] = []
    said = {note.code for note in specification.warnings}
    for name, case in _cases(specification, specification.model, model, context):
        try:
            built = _built(case, specification.model)
        except InputError as error:
            text = f"The range of rival models leaves out {_inline(name)}, so it may be too narrow. {error}"
            notes.append(Note("rival-left-out", text))
            continue
        notes += [note.about(f"Under {_inline(name)}") for note in case.warnings if note.code not in said]
        law = laws[name] = solve(built, min(settings.scenarios or _SCENARIOS, _SCENARIOS), TITLES[name])
        against = DEFAULTS_ONLY if name in _RIVALS and DEFAULTS_ONLY in laws else "headline"
        expected, base = float(built.expected.sum()), laws[against]
        more = {
            "el": expected,
            "economic_capital": {level_key(q): law.var(q) - expected for q in levels},
            "var_gap": {
                level_key(q): law.var(q) / base.var(q) - 1 if base.var(q) > 0 else None for q in levels
            },
        }
        rivals[name] = Rival(law.summary(levels) | more, against)
    warnings = (*_wide_gaps(rivals, laws, levels[-1]), *notes)
    if "with_uncertainty" in laws:
        gap = UncertaintyGap.of(False, headline, laws["with_uncertainty"], levels)
        warnings = (*gap.warnings("the book", "Fit the model with --uncertainty."), *warnings)
    return ModelRisk(rivals, warnings) if rivals else None


def _built(case: Specification, headline: Fitted) -> LossModel:
    """Refuses a fit that cannot be compared with the headline's."""
    if isinstance(rival := case.model, Fitted) and rival.name != headline.name:
        if rival.period != headline.period:
            raise InputError(f"Its horizon is a {rival.period}, and the headline's is a {headline.period}.")
        if case.portfolio is not None and fit_to(case.portfolio, rival.fit) == 0:
            raise InputError(f"No column of the book has its segments, {listing(rival.fit.segments)}.")
    return case.build()


def _inline(name: str) -> str:
    return TITLES[name].replace("The ", "the ") if name in _RIVALS else f"the rival '{TITLES[name]}'"


def _cases(
    final: Specification, fitted: Fitted, model: LossModel, context: Context
) -> Iterator[tuple[str, Specification]]:
    if isinstance(fit := fitted.fit, Estimated):
        carried = parameter_draws(fit) > 0
        if parameter_draws(other := fit.with_uncertainty(not carried)) != parameter_draws(fit):
            name = "at_estimates" if carried else "with_uncertainty"
            yield name, replace(final, model=replace(fitted, fit=other))
        if not fitted.through_the_cycle:
            yield "through_the_cycle", replace(final, model=replace(fitted, through_the_cycle=True))
    if final.portfolio is None or (risk := model.default_risk) is None:
        return
    if fitted.splits(final.portfolio) and not fitted.keeps_variance:
        yield "keep_variance", replace(final, model=replace(fitted, keeps_variance=True))
    if final.curves is not None:
        yield DEFAULTS_ONLY, (final := replace(final, curves=None))
    book = risk.obligors.book
    for name, fit in fitted_models(context).items():
        if name != fitted.name and fit is not fitted.fit:
            yield name, replace(final, model=replace(fitted, fit=fit, name=name))
    # Basel's correlation is that of the yearly PD, whatever the horizon.
    loading = np.sqrt(Irb.of(book, book.pd, risk.lgd, floored=False).correlation)
    book = book.with_numbers("pd", risk.pd[risk.obligors.owner]).with_numbers("loading", loading)
    yield "basel_correlation", replace(final, portfolio=book, model=Copula(), matrix=None)


def _wide_gaps(rivals: Mapping[str, Rival], laws: Mapping[str, LossDistribution], level: float) -> Notes:
    wide = []
    for name in (name for name in _RIVALS if name in rivals):
        theirs, ours = laws[name].var(level), laws[rivals[name].against].var(level)
        if max(theirs, ours) > (1 + WIDE_GAP) * min(theirs, ours) > 0:
            side = "more" if theirs > ours else "less"
            wide.append(
                f"{amount(theirs)} under {_inline(name)} ({percent(abs(theirs / ours - 1), 0)} {side})"
            )
    if not wide:
        return ()
    only = " from defaults alone" * (DEFAULTS_ONLY in laws)
    text = (
        f"The choice of model matters: the {level_label(level)} VaR{only} is {amount(ours)} here, and "
        f"{' and '.join(wide)}. The standard errors do not cover that."
    )
    return (Note("model-risk", text),)
