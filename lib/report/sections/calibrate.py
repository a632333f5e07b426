"""What a calibration shows in the terminal and the report."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...formats import number, percent
from ...io.periods import PER_YEAR
from ...migration.fitting import LAPLACE_TOLERANCE, Fit
from ...migration.pooled import PooledMatrix
from ...migration.result import Calibration, Projection
from ...numerics.arrays import Floats
from ..blocks import Chart, Headline, Section, Table, Verdict
from . import calibrate_charts as charts
from .uncertainty import gap_table

_TITLE = "Rating migration"
_NAMES = {"default-only": "default-only probit", "two-factor": "two-factor probit", "logit": "logit"}
_MANY = ("threshold", "intercept", "move loading")
_WIDEST = 9  # grades that fit a terminal

Block = Table | Chart | Verdict | str


def section(result: Calibration) -> Section:
    history, fit, projection = result.history, result.fit, result.projection
    span = f"{history.labels[0]} to {history.labels[-1]}, " if len(history) > 1 else ""
    data = [
        Headline(
            "Periods",
            number(history.observed_periods),
            f"{span}{history.total_defaults:,} defaults",
            "periods",
        )
    ]
    if fit is None or projection is None:
        verdict = Verdict("Too few periods to fit a credit cycle: only the pooled matrix is given.")
        return Section(_TITLE, data, [verdict, _pd_table(result), *_pooled(result)], result.warnings)

    now, usual = map(result.average_pd, (projection.point_in_time, projection.through_the_cycle))
    headlines = [
        Headline(
            "Next period's PD",
            percent(now),
            f"of the last cohort; {percent(usual)} through the cycle",
            "next_pd",
        ),
        Headline(
            "Asset correlation",
            percent(fit.asset_correlations[0], 1),
            _about_correlation(result, fit, projection),
        ),
        Headline("Log-likelihood", f"{fit.loglik:,.3f}", _NAMES[fit.name], "loglik"),
        *data,
    ]
    main, by_move = _parameters(fit, projection)
    blocks: list[Block] = [_method(fit, result), main, _pd_table(result), *gap_table(projection.gap)]
    blocks += [*_model_blocks(result, fit, projection), *_pooled(result), by_move]
    return Section(_TITLE, headlines, blocks, result.warnings, _assumptions(result, fit))


def _about_correlation(result: Calibration, fit: Fit, projection: Projection) -> str:
    found, subject = projection.asset_correlations[0], "a typical move" if fit.name == "logit" else "defaults"
    interval = f"95% interval {percent(found.low, 1)} to {percent(found.high, 1)}"
    if result.covariates is None:
        return f"of {subject}; {interval}"
    return f"of {subject}, given the covariates; {interval}; {percent(found.total, 1)} in total"


def _method(fit: Fit, result: Calibration) -> str:
    how = "the particle filter" if fit.method == "particle" else "the Laplace approximation"
    stepwise = ", stepwise" if result.settings.stepwise else ""
    text = f"The {_NAMES[fit.name]} model converged by {how}{stepwise}."
    if fit.laplace_error is not None:
        gap = f"{abs(fit.laplace_error):.3f}"
        rule = f", which takes over above {LAPLACE_TOLERANCE}" if result.settings.method == "auto" else ""
        text += f" At its maximum, the Laplace log-likelihood is {gap} from the particle filter's{rule}."
    if fit.loglik_error is not None:
        text += f" The log-likelihood has a Monte Carlo error of {fit.loglik_error:.2g}."
    return text


def _parameters(fit: Fit, projection: Projection) -> list[Table]:
    tables = []
    for title, many in (("Parameters", False), ("Parameters of each move", True)):
        rows = [
            [f"{e.kind}: {e.name}", f"{e.value:.4f}", "-" if np.isnan(e.error) else f"{e.error:.4f}"]
            for e in sorted(fit.estimates, key=lambda e: e.kind)
            if (e.kind in _MANY) == many
        ]
        if not many:
            rows += [
                [f"asset correlation: {name}, 95%", f"{found.low:.4f}\u2013{found.high:.4f}", ""]
                for name, found in zip(fit.model.factor_names, projection.asset_correlations, strict=True)
            ]
        if fit.name == "logit" and not many:
            named = zip(fit.model.factor_names, fit.loadings, strict=True)
            rows += [[f"typical loading: {name}", f"{loading:.4f}", "-"] for name, loading in named]
        tables.append(Table(title, ["Parameter", "Estimate", "Standard error"], rows, detail=many))
    return tables


def _pd_table(result: Calibration) -> Table:
    totals, cohort = result.counts.sum(axis=0), result.cohort
    columns = {
        "Grade": list(result.grades),
        "Obligors": [number(size) for size in totals.sum(axis=1)],
        "Defaults": [number(count) for count in totals[:, -1]],
        "Cohort": _percents(cohort.estimate[:, -1], 3),
        "95% interval": [_interval(cohort, row, -1) for row in range(len(totals))],
    }
    if result.duration is not None:
        columns["Duration"] = _percents(result.duration.estimate[:, -1], 3)
    if result.projection is not None:
        columns["Long run"] = _percents(result.projection.through_the_cycle[:, -1], 3)
        columns["Next"] = _percents(result.projection.point_in_time[:, -1], 3)
    how = "and allows for the cycle" if result.history.observed_periods > 1 else "for this period alone"
    note = f"Obligors are summed over periods. The interval is the cohort PD's, {how}."
    return Table(
        f"PD per {_period(result)}, in percent",
        list(columns),
        list(zip(*columns.values(), strict=True)),
        note,
    )


def _model_blocks(result: Calibration, fit: Fit, projection: Projection) -> list[Block]:
    history, grades, per_year = result.history, result.grades, PER_YEAR.get(result.history.unit)
    blocks: list[Block] = [
        Chart(
            "The credit cycle",
            partial(charts.draw_cycle, history, fit),
            "Smoothed factors with 68% and 95% bands, in standard deviations. High is bad.",
            1.2 + 1.5 * fit.cycle.shape[1],
        ),
        Chart(
            "Default rate of all cohorts",
            partial(charts.draw_default_rates, history, projection.fitted),
            height=2.6,
        ),
    ]
    if fit.model.has_migrations:
        matrices = {
            "Point in time": projection.point_in_time,
            "Through the cycle": projection.through_the_cycle,
        }
        blocks.append(_heat_maps("Fitted transition matrices", matrices, grades))
        blocks.append(_matrix("Point-in-time matrix", result, projection.point_in_time))
        blocks.append(
            replace(_matrix("Through-the-cycle matrix", result, projection.through_the_cycle), detail=True)
        )
    curves = projection.cumulative_pd, projection.long_run_cumulative_pd
    note = "Solid from today's state of the cycle, dashed through the cycle."
    blocks.append(
        Chart("PD term structures", partial(charts.draw_term_structures, *curves, grades, per_year), note)
    )
    years = sorted(
        {year for year in (1, 2, 3, 5, 10, 20) if year < result.settings.horizon} | {result.settings.horizon}
    )
    at = np.array(years) * (per_year or 1) - 1
    rows = [[grade, *_percents(curve[at])] for grade, curve in zip(grades, curves[0].T, strict=True)]
    title = f"Cumulative PD from today by {'year' if per_year else 'period'}, in percent"
    return [*blocks, Table(title, ["Grade", *map(str, years)], rows)]


def _pooled(result: Calibration) -> list[Block]:
    if result.migrations is None:
        return []
    pooled = {
        name: found for name, found in (("Cohort", result.cohort), ("Duration", result.duration)) if found
    }
    blocks: list[Block] = [
        _heat_maps("Pooled matrices", {name: p.estimate for name, p in pooled.items()}, result.grades)
    ]
    if result.fit is None:
        blocks.append(_matrix("Cohort matrix", result, result.cohort.estimate))
    for name, found in pooled.items():
        table = _matrix(f"{name} matrix: 95% intervals", result, found.estimate)
        rows = [
            [grade, *(_interval(found, i, j) for j in range(len(table.header) - 1))]
            for i, grade in enumerate(result.grades)
        ]
        blocks.append(replace(table, rows=rows, detail=True))
    return blocks


def _heat_maps(title: str, matrices: dict[str, Floats], grades: tuple[str, ...]) -> Chart:
    note = "In percent, shaded on a log scale. A blank move has probability zero."
    return Chart(
        title, partial(charts.draw_heat_maps, matrices, grades), note, min(5.0, 1.4 + 0.27 * len(grades))
    )


def _matrix(title: str, result: Calibration, matrix: Floats) -> Table:
    rows = [[grade, *_percents(row)] for grade, row in zip(result.grades, matrix, strict=True)]
    return Table(f"{title}, in percent", ["From", *result.states(matrix)], rows, detail=len(rows) > _WIDEST)


def _percents(fractions: Floats, decimals: int = 2) -> list[str]:
    return [f"{100 * fraction:.{decimals}f}" for fraction in fractions]


def _interval(pooled: PooledMatrix, row: int, column: int) -> str:
    return f"{100 * pooled.lower[row, column]:.2f}\u2013{100 * pooled.upper[row, column]:.2f}"


def _period(result: Calibration) -> str:
    return result.history.unit if result.history.unit in PER_YEAR else "period"


def _assumptions(result: Calibration, fit: Fit) -> list[str]:
    settings = result.settings
    stated = [
        "Given the factors, obligors move independently, and only the present grade matters.",
        f"Probabilities are per {_period(result)}. They allow for doubt about today's factors, but not "
        "about the parameters.",
    ]
    if settings.uncertainty:
        stated.append(
            "Capital and the backtest carry the parameters' uncertainty, which moves their mean PDs a "
            "little. Valuation is at the estimates."
        )
    if result.duration is not None:
        stated.append("A rating stands until the next action, and a withdrawal says nothing about credit.")
    if not fit.model.has_migrations:
        stated.append("In the term structures an obligor keeps its grade until it defaults.")
    if result.covariates is not None:
        stated.append(f"Macro series lead by {settings.lag} period(s). Loadings are per standard deviation.")
    if settings.pd_floor:
        stated.append(f"Long-run PDs are raised to at least {percent(settings.pd_floor, 3)} after the fit.")
    return stated
