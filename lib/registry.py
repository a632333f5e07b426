"""Every analysis that a study can run. Importing this loads none of them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib import import_module

from ..schemas.settings.base import Settings
from ..schemas.settings.inputs import Inputs
from ..schemas.settings.study import Study
from .analysis import Context, Result
from .errors import InputError
from .io.columns_read import each_once, recording
from .notes import Spelling
from .numerics.blas import one_blas_thread


@dataclass(frozen=True)
class Analysis:
    """An analysis sees only the inputs and results listed here, which therefore make its cache key."""

    name: str  # of its study section, JSON key and zarr group
    module: str  # under `lib`, with `analyse(settings, context)`
    inputs: tuple[str, ...]
    builds_on: tuple[str, ...] = ()  # used where the study has them

    def visible(self, inputs: Inputs) -> Inputs:
        return Inputs(**{name: getattr(inputs, name) for name in self.inputs})

    def run(self, settings: Settings, context: Context) -> Result:
        results = {name: result for name, result in context.results.items() if name in self.builds_on}
        limited = replace(context, inputs=self.visible(context.inputs), results=results)
        with recording() as tables:
            result: Result = import_module(f".{self.module}", __package__).analyse(settings, limited)
        return replace(result, columns_read=each_once(tables))


_BOOK = ("portfolio", "fx", "correlation", "matrix", "curves")
_MODELS = ("defaults", "calibrate", "loans", "recovery", "dependence")

# Each comes after those it builds on.
ANALYSES: Mapping[str, Analysis] = {
    analysis.name: analysis
    for analysis in (
        Analysis("loans", "loans.analysis", ("loans",)),
        Analysis("recovery", "recovery.workouts.analysis", ("recoveries",), ("loans",)),
        Analysis("dependence", "recovery.dependence.analysis", ("pairs",), ("loans",)),
        Analysis("defaults", "defaults.analysis", ("history", "covariates"), ("loans",)),
        Analysis("calibrate", "migration.analysis", ("ratings", "history", "covariates")),
        Analysis("capital", "portfolio.analysis", _BOOK, _MODELS),
        Analysis(
            "valuation",
            "valuation.analysis",
            ("portfolio", "fx", "correlation", "matrix"),
            ("calibrate", "recovery"),
        ),
        Analysis(
            "stress",
            "stress.analysis",
            ("history", "ratings", "covariates", "portfolio", "fx"),
            ("recovery",),
        ),
        Analysis("concentration", "concentration.analysis", ("portfolio", "fx", "matrix"), ("calibrate",)),
        Analysis("bridge", "portfolio.bridge.analysis", _BOOK, (*_MODELS, "capital")),
        Analysis("price", "portfolio.deals.analysis", ("deals", "limits", *_BOOK), (*_MODELS, "capital")),
        Analysis("backtest", "backtest.analysis", ("forecasts",), ("defaults", "calibrate")),
        Analysis("backtest_pd", "backtest.ratings.analysis", ("outcomes",)),
        Analysis("sst", "climate.analysis", ("grid", "points")),
    )
}


def planned(study: Study) -> list[Analysis]:
    """The study's analyses, in an order in which they can run."""
    analyses = [analysis for name, analysis in ANALYSES.items() if getattr(study, name) is not None]
    if not analyses:
        raise InputError(f"The study has nothing to run. Add one of the sections {', '.join(ANALYSES)}.")
    return analyses


@one_blas_thread()
def run_inline(study: Study, context: Context, spelling: Spelling = "study") -> dict[str, Result]:
    """Run a study in this process, with no server, cache or tracking."""
    results: dict[str, Result] = {}
    for analysis in planned(study):
        results[analysis.name] = analysis.run(
            getattr(study, analysis.name), replace(context, results=results)
        )
    return {name: result.spelled(spelling) for name, result in results.items()}
