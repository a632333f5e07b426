"""How a fitted default model is shown."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...defaults.fit import PoissonFit
from ...formats import level_key, level_label, number, percent
from ...numerics.arrays import Floats
from ..blocks import ACCENT, MUTED, PRIMARY, Chart, Headline, Section, Table, Verdict
from .uncertainty import gap_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...defaults.analysis import DefaultsResult

_DYNAMICS = {"iid": "independent", "ar1": "AR(1)"}
_INTEGRATION = {"quadrature": "adaptive quadrature", "grid": "a grid filter", "laplace": "Laplace's method"}
_MOST_IN_MATRIX = 12


def section(result: DefaultsResult) -> Section:
    fit, history, level = result.model, result.history, result.settings.levels[-1]
    kind = f"{fit.factors} {_DYNAMICS[fit.dynamics]} factor{'s' * (fit.factors > 1)}"
    observed = np.array(history.labels)[history.observed.any(axis=1)]
    headlines = [
        Headline(
            "Next period's defaults",
            number(result.forecast.mean, 3),
            f"expected in {fit.next_period}; {number(result.baseline.mean, 3)} at long-run rates",
            "forecast.el",
        ),
        Headline(
            f"Defaults at {level_label(level)}",
            number(result.forecast.var(level)),
            f"{number(result.baseline.var(level))} under the classical baseline",
            f"forecast.var.{level_key(level)}",
        ),
        Headline("Log-likelihood", f"{fit.loglik:,.2f}", kind, "loglik"),
        Headline(
            "Defaults observed",
            f"{history.total_defaults:,}",
            f"{len(observed):,} periods, {observed[0]} to {observed[-1]}",
            "total_defaults",
        ),
    ]
    note = "Above: each factor given the whole history, with a 90% band. A high factor means more defaults."
    blocks: list[Table | Chart | Verdict] = [
        Chart("The credit cycle", partial(_draw_cycle, fit), note, height=4.4),
        _segment_table(fit),
        *_shared_table(fit),
        _forecast_table(result),
        *gap_table(result.gap),
        *_selection_table(fit),
        *_correlation_table(fit),
        *map(Verdict, _persistence_hint(fit)),
    ]
    method = "Saidane's local EM" if fit.method == "em" else "marginal maximum likelihood"
    assumptions = [
        f"Default counts are Poisson given {kind}, fitted by {method}; the likelihood is computed by "
        f"{_INTEGRATION[fit.integration]}.",
        f"The forecast {'carries' if fit.uncertain else 'ignores'} parameter uncertainty.",
        "Cohorts keep their latest sizes."
        if fit.has_cohorts
        else "There are no cohort sizes, so the population at risk is taken as constant.",
    ]
    if fit.has_cohorts:
        until = "until it defaults" if result.settings.exposure == "time-at-risk" else "for the whole period"
        assumptions.append(
            f"An obligor's PD is 1 - exp(-rate), in the forecast as in capital. The fit counts it {until}."
        )
    return Section("Default model", headlines, blocks, result.warnings, assumptions)


def _estimate(fit: PoissonFit, name: str, index: int | tuple[int, int]) -> str:
    text = f"{getattr(fit.parameters, name)[index]:.3f}"
    if fit.standard_errors is None:
        return text
    error = getattr(fit.standard_errors, name)[index]
    return f"{text} ({error:.3f})" if np.isfinite(error) else f"{text} (-)"


def _segment_table(fit: PoissonFit) -> Table:
    history, factors = fit.history, range(fit.factors)
    totals, rates = np.nansum(history.defaults, axis=0), history.mean_rates
    rows = [
        [
            name,
            number(totals[row]),
            percent(rates[row], 3) if fit.has_cohorts else number(rates[row], 3),
            _estimate(fit, "intercepts", row),
            *(_estimate(fit, "loadings", (row, factor)) for factor in factors),
        ]
        for row, name in enumerate(fit.segments)
    ]
    loadings = ["Loading"] if fit.factors == 1 else [f"Loading {factor + 1}" for factor in factors]
    header = [
        "Segment",
        "Defaults",
        "Default rate" if fit.has_cohorts else "Per period",
        "Intercept",
        *loadings,
    ]
    note = "On the log of the default rate."
    if fit.standard_errors is not None:
        note += " Standard errors in brackets."
    return Table("Segments", header, rows, note)


def _shared_table(fit: PoissonFit) -> list[Table]:
    rows = [
        [f"Autocorrelation of {'the ' * (fit.factors == 1)}{name}", _estimate(fit, "autocorrelation", index)]
        for index, name in enumerate(fit.factor_names[: fit.factors] if fit.dynamics == "ar1" else ())
    ]
    rows += [
        [f"{name}, per standard deviation", _estimate(fit, "coefficients", i)]
        for i, name in enumerate(fit.covariates)
    ]
    return [Table("Common to all segments", ["Parameter", "Estimate"], rows)] if rows else []


def _forecast_table(result: DefaultsResult) -> Table:
    laws = result.forecast, result.best, result.baseline
    rows = [
        [
            level_label(level),
            *(number(at(level), 3) for law in laws for at in (law.var, law.es)),
        ]
        for level in result.settings.levels
    ]
    header = ["Level", "VaR", "ES", "Best VaR", "Best ES", "Classical VaR", "Classical ES"]
    note = (
        "Each default counts as one. 'Best' is the recommended forecast of the total, which uses no "
        "covariates and which capital does not simulate. The classical baseline has independent defaults at "
        "long-run rates."
    )
    return Table(f"Total defaults in {result.model.next_period}", header, rows, note)


def _selection_table(fit: PoissonFit) -> list[Table]:
    rows = [
        [
            str(c.factors),
            number(c.loglik, 6),
            number(c.bic, 6),
            c.failure or "chosen" * (c.factors == fit.factors),
        ]
        for c in fit.candidates
    ]
    return (
        [Table("Number of factors", ["Factors", "Log-likelihood", "BIC", ""], rows)] if len(rows) > 1 else []
    )


def _correlation_table(fit: PoissonFit) -> list[Table]:
    def table(title: str, values: Floats, decimals: int, note: str) -> Table:
        names = columns = list(fit.segments)
        if max(map(len, names)) > 10:
            columns = [f"({place})" for place in range(1, len(names) + 1)]
            names = [f"{column} {name}" for column, name in zip(columns, names, strict=True)]
        rows = [[name, *(percent(v, decimals) for v in row)] for name, row in zip(names, values, strict=True)]
        return Table(title, ["", *columns], rows, note, detail=True)

    if len(fit.segments) > _MOST_IN_MATRIX:
        return []
    tables = []
    if (between_obligors := fit.default_correlations()) is not None:
        tables.append(table("Implied default correlations", between_obligors, 3, "Between two obligors."))
    if len(fit.segments) > 1:
        implied = fit.count_correlations()
        mixed = np.where(np.tri(len(implied), dtype=bool), implied, fit.history.correlations())
        tables.append(
            table("Correlations of default counts", mixed, 0, "Implied below the diagonal, observed above.")
        )
    return tables


def _persistence_hint(fit: PoissonFit) -> list[str]:
    cycle = fit.cycle[:, 0] - fit.cycle[:, 0].mean()
    if fit.dynamics == "ar1" or cycle.std() < 0.05:
        return []
    persistence = cycle[1:] @ cycle[:-1] / (cycle @ cycle)
    if persistence < 2 / np.sqrt(len(cycle)):
        return []
    return [
        f"The fitted factor persists (autocorrelation {persistence:.2f}), which this forecast ignores. "
        'Try --dynamics ar1 or, in a study, dynamics = "ar1".'
    ]


def _draw_cycle(fit: PoissonFit, figure: Figure) -> None:
    history, times = fit.history, fit.history.times
    upper, lower = figure.subplots(2, sharex=True)
    for name, path, spread in zip(fit.factor_names, fit.cycle.T, fit.cycle_sd.T, strict=False):
        (line,) = upper.plot(times, path, linewidth=1.4, label=name.capitalize())
        upper.fill_between(
            times,
            path - 1.645 * spread,
            path + 1.645 * spread,
            color=line.get_color(),
            alpha=0.15,
            linewidth=0,
        )
    upper.axhline(0, color=MUTED, linewidth=0.7)
    upper.set_ylabel("Standard deviations")
    if fit.factors > 1:
        upper.legend(ncols=fit.factors, frameon=False)
    width = 0.75 * (times[1] - times[0])
    lower.bar(times, history.totals, width, color=PRIMARY, alpha=0.45, linewidth=0, label="Observed")
    lower.plot(
        times,
        np.where(np.isnan(history.totals), np.nan, fit.fitted.sum(axis=1)),
        color=ACCENT,
        linewidth=1.3,
        label="Fitted",
    )
    lower.set_ylabel("Defaults")
    lower.locator_params(axis="x", integer=True)
    lower.legend(ncols=2, frameon=False)
