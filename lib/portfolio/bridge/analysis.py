"""The `[bridge]` analysis: Basel's assumptions give way to those of `[capital]`, one at a time.

The one-factor steps are exact. All others run on the same factor draws, and those that change only LGD on
the same defaults too, so that a step's standard error is that of a paired difference.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ....schemas.settings.bridge import BridgeSettings
from ....schemas.settings.capital import CapitalSettings
from ...analysis import Context
from ...credit.asset_classes import RETAIL, is_one_of
from ...credit.basel import Irb
from ...credit.distribution import LossDistribution
from ...credit.lgd import LgdLaw
from ...credit.obligors import Obligors
from ...errors import InputError
from ...notes import Note
from ..conditional.planning import conditional_plan
from ..conditional.sampler import focused
from ..engine import MANY_DRIVERS, ScenarioPlan, plan_for, run, usual_scenarios
from ..models.copula import Copula
from ..models.fitted import Fitted, segment_column
from ..result import CapitalResult
from ..specification import DefaultRisk, LossModel, Specification
from ..study import specification_of
from ..walk import Figure, walk
from .granular import GranularBook
from .result import BridgeResult, Step


def analyse(settings: BridgeSettings, context: Context) -> BridgeResult:
    capital = context.result("capital", CapitalResult)
    final = specification_of(capital.settings if capital else CapitalSettings(), context)
    return bridge(final, capital, settings, context)


def bridge(
    final: Specification, capital: CapitalResult | None, settings: BridgeSettings, context: Context
) -> BridgeResult:
    """With `capital`, the result of `final`, the bridge ends at its very figures."""
    if final.portfolio is None:
        raise InputError(
            'The bridge starts from the IRB capital of a book. Add portfolio = "FILE" under [inputs].'
        )
    model, level, warnings = final.build(), settings.level, final.warnings
    assert model.default_risk is not None
    if model.sampler.shape.drivers > MANY_DRIVERS:
        raise InputError(
            f"{final.portfolio.path} has {model.sampler.shape.drivers:,} different sets of sector "
            f"weights, and the bridge takes at most {MANY_DRIVERS:,}. Round them, or leave out the bridge."
        )
    plan = _plan(model, settings, capital, context)

    def solve(key: str, stage: LossDistribution | GranularBook | LossModel) -> LossDistribution:
        if isinstance(stage, LossDistribution):
            return stage
        sampler = focused(stage, plan.focus) if isinstance(stage, LossModel) else stage
        return run(sampler, plan, context.executor, f"Bridge: {key.replace('_', ' ')}")

    steps, basel = _basel_steps(model.default_risk, level)
    steps += [Step(*step) for step in walk(basel, _stages(final, model.default_risk, level), solve, level)]

    if final.period != "year":
        warnings.append(
            Note(
                "horizon-differs",
                f"The fitted model's horizon is one {final.period} and Basel's is a year, so the step to the "
                "fitted cycle is largely a change of horizon. Fit to yearly periods to compare like with "
                "like.",
            )
        )
    fitted = final.model if isinstance(final.model, Fitted) else None
    has_sectors = (
        fitted is None
        or fitted.correlation is not None
        or segment_column(final.portfolio, fitted.model) == "sector"
    )
    return BridgeResult(
        level=level,
        scenarios=plan.scenarios,
        fitted=fitted is not None,
        has_sectors=has_sectors,
        start=f"{model.default_risk.obligors.book.formula} formula on {final.irb_pds}",
        end=f"{final.model.title} on {final.pds}, over one {final.period}",
        steps=tuple(steps),
        expected_loss=float(model.expected.sum()),
        assumptions=model.assumptions,
        warnings=(*warnings, *model.default_risk.warnings, *model.warnings),
    )


def _plan(
    model: LossModel, settings: BridgeSettings, capital: CapitalResult | None, context: Context
) -> ScenarioPlan:
    """Capital's own scenarios where they will do, so that the bridge ends at its very figures."""
    theirs = capital.plan if capital else None
    if capital and theirs and settings.scenarios is None and settings.level <= capital.settings.levels[-1]:
        return theirs
    scenarios = settings.scenarios or (theirs.scenarios if theirs else usual_scenarios(model.sampler))
    if capital is None or capital.settings.conditional:
        return conditional_plan(model, scenarios, context.seed, [settings.level], context.executor)[0]
    sampler = model.sampler
    return plan_for(sampler, scenarios, context.seed).tuned(sampler, [settings.level], context.executor)


def _basel_steps(risk: DefaultRisk, level: float) -> tuple[list[Step], LossDistribution]:
    """From IRB capital to the quantile of the loss in the model behind it, which is also returned."""
    book, pd = risk.obligors.book, risk.irb_pd
    ead, loans = book.numbers("ead"), np.arange(len(book))
    bare = Irb.of(book, pd, risk.lgd, floored=False)
    loading = np.sqrt(bare.correlation)
    hazards = Copula().hazards(Obligors(book.with_numbers("loading", loading), loans, loans, pd, book.grade))
    basel = GranularBook.of(hazards, ead * risk.lgd, level).on_one_factor()
    first = float(risk.irb.capital(level).sum())
    capital, unexpected = (
        float((ead * bare.k(level, years))[~book.in_default].sum()) for years in (None, 1.0)
    )
    expected = float((ead * risk.lgd * pd).sum())
    steps = [Step("irb", Figure(first))]
    if risk.irb.floors or book.has("elbe"):
        steps.append(Step("floors", Figure(capital, change=capital - first)))
    if not is_one_of(book.classes, *RETAIL).all():
        steps.append(Step("maturity", Figure(unexpected, change=unexpected - capital)))
    steps.append(
        Step("expected_loss", Figure(unexpected + expected, change=expected), Figure(basel.es(level)))
    )
    return steps, basel


def _stages(
    final: Specification, risk: DefaultRisk, level: float
) -> Iterator[tuple[str, LossDistribution | GranularBook | LossModel]]:
    """Each assumption in which `final` departs from Basel, with the book once it has been adopted."""
    if isinstance(final.model, Fitted) and (plain := final.model.at_estimates()) is not final.model:
        yield from _stages(replace(final, model=plain), risk, level)
        yield "parameters", final.build()
        return
    model, lgd = final.model, final.lgd
    normal = replace(model, degrees_of_freedom=None) if isinstance(model, Copula) else model
    book = risk.obligors.book
    if final.uses_matrix:  # whose PDs must stay while the curves are left out
        book = book.with_numbers("pd", book.pd)
    stage = Specification(book.with_numbers("lgd", risk.lgd), normal, rules=final.rules)
    grouped = stage
    if risk.ties.covers is not None:
        grouped = replace(
            stage, portfolio=book.with_numbers("lgd", risk.lgd).with_numbers("guaranteed", 0 * risk.lgd)
        )
    simple = replace(grouped, rules=final.rules.model_copy(update={"group_correlation": None})).build()
    assert simple.default_risk is not None
    granular = GranularBook.of(simple.default_risk.hazards, simple.default_risk.severity.given_default, level)
    yield "cycle", granular.on_one_factor()
    if not granular.has_one_factor():
        yield "sectors", granular
    yield "names", simple
    if risk.hazards.group is not None:
        yield "groups", grouped.build()
    if risk.ties.covers is not None:
        yield "guarantees", stage.build()
    stage = replace(stage, model=model)
    if isinstance(model, Copula) and model.degrees_of_freedom is not None:
        yield "tails", stage.build()
    if lgd is not None:
        independent = lgd.independent() if isinstance(lgd, LgdLaw) else lgd
        yield "recovery", replace(stage, lgd=independent).build()
    if isinstance(lgd, LgdLaw) and lgd.is_linked:
        yield "wrong_way", replace(final, curves=None, portfolio=book).build()
    if final.curves is not None:
        yield "migration", final.build()
