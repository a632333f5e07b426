"""What a section really uses, of all the inputs and results that the registry allows it.

A run does not wait for what the settings leave idle, fail with it, or compute again when it changes.
A section without a rule here uses everything that it is allowed.
"""

from collections.abc import Callable, Mapping

from ...schemas.settings.capital import CapitalSettings
from ...schemas.settings.study import Study
from ...schemas.settings.valuation import ValuationSettings
from ..errors import InputError
from ..registry import ANALYSES, planned

Idle = Mapping[str, object]  # an input's or a section's name -> true if it is idle


def _of_capital(study: Study) -> Idle:
    settings = study.capital or CapitalSettings()
    fits = [name for name in ("calibrate", "defaults") if getattr(study, name) is not None]
    law = settings.lgd_law or ("recovery" if study.dependence is None else "dependence")
    return {
        "loans": study.inputs.portfolio,
        "curves": settings.migration is False,
        "matrix": settings.model in fits or (settings.model is None and fits),
        **{name: settings.model not in (None, name) for name in fits},
        **{name: settings.lgd_dispersion is not None or name != law for name in ("recovery", "dependence")},
    }


def _of_price(study: Study) -> Idle:
    """The result of `[capital]`, or a stored run, has the book and its model."""
    is_stored = study.price is not None and study.price.run is not None
    if not is_stored and study.capital is None:
        return _of_capital(study)
    price = ANALYSES["price"]
    kept = ("deals", "limits", "fx", *["capital"] * (not is_stored))
    return {name: name not in kept for name in (*price.inputs, *price.builds_on)}


def _of_valuation(study: Study) -> Idle:
    no_book = study.inputs.portfolio is None
    settings = study.valuation or ValuationSettings()
    given_pds = settings.pd_curves or (study.calibrate is None and study.inputs.matrix)
    return {
        "calibrate": settings.pd_curves,
        "matrix": no_book or settings.pd_curves or study.calibrate,
        "recovery": no_book,
        "correlation": no_book or given_pds or not settings.sectors,
    }


def _of_stress(study: Study) -> Idle:
    link = (study.stress and study.stress.link) or ("history" if study.inputs.history else "ratings")
    return {
        "history": link != "history",
        "ratings": link != "ratings",
        "covariates": study.stress and study.stress.covariates,
        "recovery": not study.inputs.portfolio,
    }


_RULES: Mapping[str, Callable[[Study], Idle]] = {
    "recovery": lambda study: {"loans": study.inputs.recoveries},
    "dependence": lambda study: {"loans": study.inputs.pairs},
    "defaults": lambda study: {"loans": study.inputs.history},
    "calibrate": lambda study: {"history": study.inputs.ratings},
    "capital": _of_capital,
    "bridge": _of_capital,
    "price": _of_price,
    "valuation": _of_valuation,
    "stress": _of_stress,
    "concentration": lambda study: {
        "calibrate": not (study.concentration and study.concentration.fitted_matrix)
    },
    "backtest": lambda study: dict.fromkeys(("defaults", "calibrate"), study.inputs.forecasts),
}


def inputs_used(study: Study, section: str) -> list[str]:
    idle = _idle(study, section)
    return [name for name in ANALYSES[section].inputs if getattr(study.inputs, name) and name not in idle]


def sections_used(study: Study, section: str) -> list[str]:
    idle = _idle(study, section)
    return [name for name in ANALYSES[section].builds_on if getattr(study, name) and name not in idle]


def narrowed(study: Study, name: str) -> Study:
    """The study with only the section `name` and those that it uses."""
    if getattr(study, name) is None:
        raise InputError(f"The study {study.name!r} has no [{name}] section. Add one.")
    kept = {name}
    for analysis in reversed(planned(study)):
        if analysis.name in kept:
            kept.update(sections_used(study, analysis.name))
    return study.model_copy(update={other: None for other in ANALYSES if other not in kept})


def _idle(study: Study, section: str) -> set[str]:
    rule = _RULES.get(section)
    return {name for name, is_idle in rule(study).items() if is_idle} if rule else set()
