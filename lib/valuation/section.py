"""What the terminal and the report show of a valuation."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..analysis import level_key
from ..report.blocks import (
    ACCENT,
    GOOD,
    MUTED,
    PRIMARY,
    Chart,
    Headline,
    Section,
    Table,
    Verdict,
    amount,
    level_label,
    number,
    percent,
)
from . import experiment
from .comparison import Comparison
from .result import BookValuation, ValuationResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHODS = {
    "polynomial": "Polynomial, all factors",
    "bayes1": "Bayes, 1 factor",
    "bayes2": "Bayes, 2 factors",
    "pca1": "PCA, 1 component",
    "pca2": "PCA, 2 components",
}
_DOUBTFUL_ERROR = 0.02


def valuation_section(result: ValuationResult) -> Section:
    comparison, top = result.comparison, result.settings.levels[-1]
    error = comparison.worst_errors(comparison.chosen)[1:]
    accuracy = Headline(
        f"Grid error in VaR {level_label(top)}",
        percent(error[-1]),
        "against nested simulation",
        f"error.default.{level_key(top)}",
    )
    warnings = list(result.warnings)
    if error.max() > _DOUBTFUL_ERROR:
        warnings.append(
            f"The grid's VaR is up to {percent(error.max(), 1)} from that of nested simulation. "
            'Under [valuation.grid], give method = "best", or raise paths and check_paths.'
        )
    chart = Chart(
        "Held-out error in cumulative PD", partial(_draw_pd_errors, result), "Mean over the grades."
    )
    blocks: list[Table | Chart | Verdict]
    if result.book is None:
        blocks = [
            *_ranking(comparison, result.settings.start),
            _accuracy(result),
            _by_rating(comparison),
            chart,
        ]
        return Section(
            "Valuation grids against nested simulation", [accuracy], blocks, warnings, _setup(result)
        )
    book, total = result.book, result.book.losses.total
    headlines = [
        Headline(
            f"Capital {level_label(top)}, with migration",
            amount(total.var(top) - total.mean),
            f"VaR less expected loss, {result.settings.horizon}-year horizon",
            f"capital.{level_key(top)}",
        ),
        Headline(
            "IFRS 9 expected credit loss",
            amount(book.total("ecl")),
            f"{_share(book.total('ecl'), book.total('ead'))} of exposure",
            "ecl.total",
        ),
        Headline(
            "Value of the book", amount(book.total("value")), f"exposure {amount(book.total('ead'))}", "value"
        ),
        accuracy,
    ]
    blocks = [
        _capital(book, result.settings.levels),
        Chart("Chance of a greater loss", partial(_draw_tails, book, top)),
        *_provisions(book, result.grid.grades),
        Chart(
            "Cumulative PD from today", partial(_draw_pd, book, result), "Weighted over the macro scenarios."
        ),
        _accuracy(result),
        chart,
    ]
    return Section("Lifetime loss valuation", headlines, blocks, warnings, _assumptions(result, book))


def _share(part: float, whole: float) -> str:
    return percent(part / whole if whole else None)


def _ranking(comparison: Comparison, start: str) -> list[Verdict]:
    if not {"bayes2", "pca2"} <= set(comparison.estimates):
        return []
    bayes, pca = (np.abs(comparison.errors(method)[:, 1:]) for method in ("bayes2", "pca2"))
    return [
        Verdict(
            f"Two-factor Bayes is nearer than two-factor PCA in {(bayes < pca).sum()} of {bayes.size} VaR "
            f"figures from a {start} start, with a mean error of {percent(bayes.mean())} against "
            f"{percent(pca.mean())}."
        )
    ]


def _measures(comparison: Comparison) -> list[str]:
    return ["EL", *(f"VaR {level_label(level)}" for level in comparison.levels)]


def _accuracy(result: ValuationResult) -> Table:
    comparison, grid = result.comparison, result.settings.grid
    rows = [
        [
            _METHODS[method] + (" (used)" if method == comparison.chosen else ""),
            *map(percent, [errors.mean(), *comparison.worst_errors(method)]),
        ]
        for method, errors in comparison.pd_errors.items()
    ]
    what = "The worst rating" if result.book is None else "The book without single-name risk"
    note = (
        f"{what}, on {result.grid.check_scenarios:,} held-out scenarios of {grid.check_paths:,} paths. "
        f"The grid has {result.grid.points:,} points of {grid.paths:,} paths."
    )
    return Table(
        "Relative error against nested simulation", ["Method", "PD", *_measures(comparison)], rows, note
    )


def _by_rating(comparison: Comparison) -> Table:
    rows = []
    for i, rating in enumerate(comparison.series):
        rows.append([rating, "Nested simulation", *map(number, comparison.nested[i])])
        for method in comparison.estimates:
            rows.append(["", _METHODS[method], *(f"{error:+.2%}" for error in comparison.errors(method)[i])])
    header = ["Rating", "Method", *_measures(comparison)]
    return Table("Loss of a unit loan, and each method's error", header, rows, detail=True)


def _capital(book: BookValuation, levels: tuple[float, ...]) -> Table:
    losses, total, top = book.losses, book.losses.total, levels[-1]
    laws, tail = (losses.default, losses.migration, total), total.euler_weights("es", top)
    rows = [
        ["Expected loss", *(amount(law.mean) for law in laws)],
        *([f"VaR {level_label(level)}", *(amount(law.var(level)) for law in laws)] for level in levels),
        [f"Standard error of VaR {level_label(top)}", *(amount(law.var_se(top)) for law in laws)],
        [f"Capital {level_label(top)}", *(amount(law.var(top) - law.mean) for law in laws)],
        [f"Contribution to ES {level_label(top)}", *(amount(float(tail @ law.losses)) for law in laws)],
    ]
    note = "VaR and capital are those of each loss alone, so they do not add up. The contributions do."
    return Table("Economic capital", ["", "Default", "Migration", "Total"], rows, note)


def _provisions(book: BookValuation, grades: tuple[str, ...]) -> list[Table]:
    provisions = book.provisions
    orders = {"stage": ["1", "2", "3"], "grade": [*grades, "D"]}
    tables = []
    for by, order in orders.items():
        sums = {str(key): figures for key, *figures in provisions.totals(by).iter_rows()}
        sums["All"] = [provisions.loans.height, *map(book.total, ("ead", "ecl", "value"))]
        rows = [
            [key, f"{loans:,}", amount(ead), amount(ecl), _share(ecl, ead), amount(value)]
            for key in [*order, "All"]
            if key in sums
            for loans, ead, ecl, value in [sums[key]]
        ]
        header = [by.capitalize(), "Loans", "Exposure", "ECL", "Coverage", "Value"]
        tables.append(Table(f"Expected credit loss by {by}", header, rows, detail=by == "grade"))
    if len(provisions.weights) > 1:
        rows = [
            [name, percent(w, 1), amount(provisions.ecl_by_scenario[name])]
            for name, w in provisions.weights.items()
        ]
        tables.append(Table("Expected credit loss by macro scenario", ["Scenario", "Weight", "ECL"], rows))
    return tables


def _model_line(result: ValuationResult) -> str:
    grid = result.grid
    if grid.model == "paper":
        return (
            "The four-factor logit model of He, Khedher and Spreij, with loadings of our own, and 120 "
            f"periods of generated migrations. Scenarios start {result.settings.start}."
        )
    return (
        f"Ratings move by the calibrated {grid.model} model with {grid.factors} factor(s), whose "
        f"probabilities also serve as risk-neutral ones. Scenarios start {result.settings.start}."
    )


def _setup(result: ValuationResult) -> list[str]:
    return [
        _model_line(result),
        f"Each rating holds unit bullet loans with {experiment.PERIODS} periods left at the horizon and a "
        f"loan-to-value of {experiment.LTV:g}. Only the loss after the horizon counts.",
    ]


def _assumptions(result: ValuationResult, book: BookValuation) -> list[str]:
    settings, collateral = result.settings, result.settings.collateral
    unsecured = book.provisions.loans.height - book.secured_loans
    lines = [
        _model_line(result),
        f"Cash flows are discounted at {', '.join(map(percent, np.atleast_1d(settings.discount_rate)))}, and "
        "expected credit loss at each loan's coupon.",
        "Loss is measured from each loan's value at the horizon with its rating unchanged and the economy on "
        "its expected path. Stage 3 loans are provided for and left out of capital.",
    ]
    if book.secured_loans:
        lines.append(
            f"{book.secured_loans:,} loan(s) take their LGD from ltv and one index of collateral prices, "
            f"with a volatility of {percent(collateral.volatility, 1)} a period, a haircut of "
            f"{percent(collateral.haircut, 0)} and a correlation of {collateral.correlation:g} with the "
            "credit cycle."
        )
    if unsecured:
        source = "the recovery model" if book.lgd_from_recovery else "the lgd column"
        lines.append(f"{unsecured:,} loan(s) take their LGD from {source}.")
    return lines


def _draw_pd_errors(result: ValuationResult, figure: Figure) -> None:
    axes = figure.subplots()
    for method, errors in result.comparison.pd_errors.items():
        periods = np.arange(1, errors.shape[1] + 1)
        axes.semilogy(periods, np.maximum(100 * errors.mean(axis=0), 1e-4), ".-", label=_METHODS[method])
    axes.set(xlabel="Periods after the horizon", ylabel="Mean relative error (%)")
    axes.grid(True)
    figure.legend(loc="outside right center")


def _draw_pd(book: BookValuation, result: ValuationResult, figure: Figure) -> None:
    axes, curves = figure.subplots(), book.provisions.cumulative_pd
    years = np.arange(1, curves.shape[1] + 1) / result.grid.periods_per_year
    lines = axes.plot(years, np.where(curves > 0, 100 * curves, np.nan).T)
    axes.set(xlabel="Years", ylabel="Cumulative PD (%)", yscale="log" if curves.any() else "linear")
    axes.grid(True)
    figure.legend(lines, result.grid.grades, loc="outside right center", ncols=1 + len(curves) // 13)


def _draw_tails(book: BookValuation, level: float, figure: Figure) -> None:
    axes, losses = figure.subplots(), book.losses
    laws = {
        "Total": (losses.total, PRIMARY),
        "Default": (losses.default, ACCENT),
        "Migration": (losses.migration, GOOD),
    }
    for name, (law, colour) in laws.items():
        chances = np.geomspace(0.9, (1 - level) / 10, 150)
        axes.semilogy([law.var(1 - chance) for chance in chances], 100 * chances, color=colour, label=name)
    axes.axhline(100 * (1 - level), color=MUTED, linestyle=":")
    axes.xaxis.set_major_formatter(lambda value, _: amount(value))
    axes.set(xlabel="Loss at the horizon", ylabel="Chance (%)")
    axes.grid(True)
    axes.legend()
