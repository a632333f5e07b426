"""The `[capital]` analysis."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from ...schemas.settings.capital import CapitalSettings
from ..analysis import Context, Memo, no_memo
from ..credit.asset_classes import RETAIL, is_one_of
from ..credit.distribution import LossDistribution
from ..credit.irb import USUAL_MATURITY
from ..credit.lgd import LgdLaw
from ..formats import level_label, percent
from ..io.faults import quoted
from ..notes import Note
from .allocation import Allocation, allocate, facility_table, grouping_columns, ranked
from .conditional.contributions import contributions
from .conditional.planning import conditional_plan
from .conditional.sampler import focused
from .conditional.shares import Contributions
from .engine import Focused, Sampler, ScenarioPlan, plan_for, run, usual_scenarios
from .model_risk import model_risk
from .models.creditrisk import CreditRiskPlus
from .models.creditrisk_lattice import Lattice
from .models.fitted import Fitted
from .result import BookFigures, CapitalResult, CaseFigures
from .reverse import reverse_stress
from .specification import LossModel, Specification
from .stresses import in_deviations
from .study import specification_of

_LEAST_TAIL_SCENARIOS = 30
_OVERSHOOT = 1.15  # of the scenarios that a target error seems to need, so that one more round is enough


@dataclass(frozen=True)
class _Solver:
    """Turns loss models into distributions: on `plan`, or on a lattice if there is none."""

    plan: ScenarioPlan | None
    executor: Executor | None

    def distribution(self, model: LossModel, label: str) -> LossDistribution:
        if self.plan is None:
            return _lattice(model).distribution()
        return run(focused(model, self.plan.focus), self.plan, self.executor, label)

    def contributions(self, model: LossModel, law: LossDistribution, level: float) -> Contributions:
        if self.plan is None:
            return Contributions.exact(_lattice(model).contributions(law, level))
        sampler = focused(model, self.plan.focus)
        return contributions(model, sampler, self.plan, law, level, self.executor, self.plan.sobol)

    def aimed_at(self, model: LossModel, levels: tuple[float, ...]) -> "_Solver":
        if self.plan is None or self.plan.proposal is None:
            return self
        return replace(self, plan=self.plan.tuned(focused(model, self.plan.focus), levels, self.executor))


def analyse(settings: CapitalSettings, context: Context) -> CapitalResult:
    return capital(specification_of(settings, context), settings, context, context.memo)


def capital(
    specification: Specification, settings: CapitalSettings, context: Context, memo: Memo = no_memo
) -> CapitalResult:
    """`settings` say how to compute and what to report; the model is the specification's.

    Give a `memo` only if the specification follows from the settings and the context alone.
    """
    level = settings.contribution_level or settings.levels[-1]
    levels = tuple(sorted({*settings.levels, level}))
    model, period = specification.build(), specification.period
    # Whatever can be refused is built before the long work starts.
    cases = [in_deviations(case, model.factors.names, context) for case in settings.stress]
    stressed = {case.name: specification.build(case) for case, _ in cases}
    by = grouping_columns(specification.portfolio, settings.by) if specification.portfolio else []
    reverse = None if settings.reverse is None else reverse_stress(model, settings.reverse)

    exact = _on_lattice(specification, settings)
    base = exact, settings.model_dump(mode="json", exclude={"by", "stress", "reverse", "contributions"})

    def base_case() -> tuple[ScenarioPlan | None, LossDistribution]:
        if exact:
            return None, _lattice(model).distribution()
        plan, sampler = _planned(model, levels, settings, context)
        return _run_to_target(sampler, plan, settings, context.executor)

    plan, distribution = memo("the base case", base, base_case)
    solver = _Solver(plan, context.executor)

    def beside(case: LossModel, label: str, aimed: bool) -> CaseFigures:
        law = (solver.aimed_at(case, levels) if aimed else solver).distribution(case, label)
        return CaseFigures.of(law, distribution, levels)

    tables: dict[str, pl.DataFrame] = {}
    allocation = None
    if settings.contributions:
        risk = memo("contributions", base, partial(solver.contributions, model, distribution, level))
        if model.default_risk is not None:
            allocation = allocate(model, risk, by)
            tables = allocation.tables
        elif isinstance(specification.model, Fitted):
            columns = {"el": model.expected, "var": risk.values[:, 0], "es": risk.values[:, 1]}
            table, each = (
                pl.DataFrame({"segment": specification.model.model.segments, **columns}),
                np.arange(len(risk.values)),
            )
            errors = risk.standard_errors(lambda figure: figure, [each])[0]
            tables = {"segment": ranked(table, capital=columns["var"] - columns["el"], **errors)}
    stresses = {
        case.name: memo(
            f"the stress {quoted(case.name)}",
            (base, case.model_dump()),
            partial(beside, stressed[case.name], case.name, True),
        )
        for case, _ in cases
    }
    if reverse is not None and reverse.target <= distribution.var(levels[-1]):
        reverse = reverse.measured_on(distribution)
    elif reverse is not None:
        aimed = solver.aimed_at(model, (levels[-1], max(levels[-1], reverse.level)))
        reverse = reverse.measured_on(aimed.distribution(model, "Reverse stress"))
    wrong_way = None
    if model.default_risk and isinstance(law := specification.lgd, LgdLaw) and law.is_linked:
        independent = replace(specification, lgd=law.independent()).build()
        wrong_way = memo("independent LGD", base, partial(beside, independent, "Independent LGD", False))

    def briefly(rival: LossModel, scenarios: int, label: str) -> LossDistribution:
        brief = settings.model_copy(update={"scenarios": scenarios, "plain": False})

        def simulated() -> LossDistribution:
            own_plan, own_sampler = _planned(rival, levels, brief, context)
            return run(own_sampler, own_plan, context.executor, label)

        return memo(f"the rival {quoted(label)}", base, simulated)

    rivals = model_risk(specification, model, distribution, settings, context, briefly)

    return CapitalResult(
        settings=settings,
        specification=specification,
        seed=context.seed,
        model=specification.model.name,
        model_title=specification.model.title,
        pds=specification.pds,
        period=period,
        distribution=distribution,
        plan=plan,
        expected_loss=float(model.expected.sum()),
        book=_book_figures(model, specification, allocation),
        contribution_level=level,
        contributions=tables,
        facilities=facility_table(model, allocation) if model.default_risk else None,
        stresses=stresses,
        independent_lgd=wrong_way,
        model_risk=rivals,
        assumptions=model.assumptions,
        conventions=_conventions(specification),
        warnings=(
            *specification.warnings,
            *(model.default_risk.warnings if model.default_risk else ()),
            *(note for _, notes in cases for note in notes),
            *_model_diagnostics(model, stressed),
            *(rivals.warnings if rivals else ()),
            *_sampling_diagnostics(distribution, settings),
        ),
        reverse=reverse,
    )


def _on_lattice(specification: Specification, settings: CapitalSettings) -> bool:
    """CreditRisk+ is exact wherever it can be, unless a setting asks for simulation."""
    model = specification.model
    return (
        isinstance(model, CreditRiskPlus)
        and model.correlation is None
        and specification.lgd is None
        and not any(case.fix or case.shift for case in settings.stress)
        and settings.exact
        and not settings.plain
    )


def _lattice(model: LossModel) -> Lattice:
    assert model.default_risk is not None
    return Lattice.of(
        model.default_risk.hazards,
        model.default_risk.severity.given_default,
        model.default_risk.obligors.in_default,
    )


def _planned(
    model: LossModel, levels: tuple[float, ...], settings: CapitalSettings, context: Context
) -> tuple[ScenarioPlan, Sampler | Focused]:
    scenarios = settings.scenarios or usual_scenarios(model.sampler)
    if settings.conditional and not settings.plain:
        return conditional_plan(model, scenarios, context.seed, levels, context.executor)
    plan = plan_for(model.sampler, scenarios, context.seed, settings.plain)
    return plan if settings.plain else plan.tuned(model.sampler, levels, context.executor), model.sampler


def _run_to_target(
    sampler: Sampler | Focused, plan: ScenarioPlan, settings: CapitalSettings, executor: Executor | None
) -> tuple[ScenarioPlan, LossDistribution]:
    distribution, target = run(sampler, plan, executor), settings.relative_error
    while target and plan.scenarios < settings.max_scenarios:
        growth = max(
            (_relative_error(distribution, settings.levels) / target) ** 2,
            _LEAST_TAIL_SCENARIOS / distribution.tail_scenarios(settings.levels[-1]),
        )
        if growth <= 1:
            break
        needed = int(plan.scenarios * min(_OVERSHOOT * growth, 20))
        plan = replace(plan, scenarios=min(needed, settings.max_scenarios))
        distribution = run(sampler, plan, executor, "Refining", begun=distribution)
    return plan, distribution


def _relative_error(distribution: LossDistribution, levels: tuple[float, ...]) -> float:
    pairs = [(distribution.var_se(q), distribution.var(q)) for q in levels]
    pairs += [(distribution.es_se(q), distribution.es(q)) for q in levels]
    return max(error / max(abs(value), error) if error > 0 else 0.0 for error, value in pairs)


def _book_figures(
    model: LossModel, specification: Specification, allocation: Allocation | None
) -> BookFigures | None:
    if model.default_risk is None:
        return None
    obligors, irb = model.default_risk.obligors, model.default_risk.irb
    is_open = specification.lgd is not None or model.default_risk.ties.covers is not None
    in_default, ead = obligors.book.in_default, obligors.book.numbers("ead")
    return BookFigures(
        obligors=obligors.book.frame["obligor"].n_unique(),
        loans=len(obligors.book),
        exposure=float(ead.sum()),
        irb_capital=float(irb.capital().sum()),
        irb_el=float((irb.el_rate * irb.ead).sum()),
        rwa_by_class=irb.rwa_by_class(),
        floors={name: int((binds & (irb.ead > 0)).sum()) for name, binds in irb.floors.items()},
        in_default={
            "loans": int(in_default.sum()),
            "exposure": float(ead[in_default].sum()),
            "el": float(model.default_risk.by_loan(model.expected)[in_default].sum()),
            "recovery_risk": allocation.recovery_risk if allocation and is_open else None,
        },
        formula=obligors.book.formula,
        irb_pds=specification.irb_pds,
        facts=obligors.book.facts(),
        unchanged_value=model.unchanged_value,
    )


def _conventions(specification: Specification) -> tuple[str, ...]:
    period, book = specification.period, specification.book
    notes = [f"The horizon is one {period}."]
    if isinstance(specification.model, Fitted):
        notes = [f"The horizon is one period of the fitted history, which counts as a {period}."]
    if book is not None:
        maturity = "its maturities" if book.has("maturity") else f"a maturity of {USUAL_MATURITY} years"
        maturity = "no maturity adjustment" if is_one_of(book.classes, *RETAIL).all() else maturity
        floors = "the floors of Basel III" if book.rules.rules == "basel3" else "no regulatory floors"
        in_default = "It is zero at a PD of 1, where all loss is expected."
        in_default = "In default it is the LGD less the elbe." if book.has("elbe") else in_default
        notes.append(
            f"IRB capital is the {book.formula} formula on {specification.irb_pds} over a year, with "
            f"{maturity} and {floors}. {in_default}"
        )
        if book.has("guaranteed"):
            notes.append("IRB capital gives no credit for guarantees.")
    return tuple(notes)


def _model_diagnostics(model: LossModel, stressed: dict[str, LossModel]) -> list[Note]:
    """A stress is named only if the base case is beyond doubt."""
    return list(model.warnings) or [
        text.about(f"Under the stress {quoted(name)}")
        for name, case in stressed.items()
        for text in case.warnings
    ]


def _sampling_diagnostics(distribution: LossDistribution, settings: CapitalSettings) -> list[Note]:
    if distribution.exact:
        return []
    diagnostics, level, target = [], settings.levels[-1], settings.relative_error
    if (count := distribution.tail_scenarios(level)) < _LEAST_TAIL_SCENARIOS:
        diagnostics.append(
            Note(
                "few-tail-scenarios",
                f"In effect only {count:.0f} scenarios reach the {level_label(level)} VaR, too few to trust "
                "it or its standard error. Raise --scenarios.",
            )
        )
    if target and (error := _relative_error(distribution, settings.levels)) > target:
        diagnostics.append(
            Note(
                "tolerance-missed",
                f"The relative error is still {percent(error, 3)} after {len(distribution):,} scenarios, "
                f"above the {percent(target, 3)} asked for. Accept that, or raise max_scenarios under "
                "[capital].",
                "max_scenarios",
            )
        )
    return diagnostics
