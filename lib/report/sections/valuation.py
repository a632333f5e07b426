"""What the terminal and the report show of a valuation."""

from functools import partial

import numpy as np

from ...formats import amount, level_key, level_label, number, percent
from ...valuation import experiment
from ...valuation.comparison import GridAccuracy
from ...valuation.result import BookValuation, ValuationResult
from ..blocks import Chart, Headline, Section, Table, Verdict
from . import valuation_charts as charts
from .ecl import about_ecl, ecl_headlines, provision_tables

_METHODS = {
    "polynomial": "Polynomial, all factors",
    "bayes1": "Bayes, 1 factor",
    "bayes2": "Bayes, 2 factors",
    "pca1": "PCA, 1 component",
    "pca2": "PCA, 2 components",
}


def section(result: ValuationResult) -> Section:
    comparison, top = result.comparison, result.settings.levels[-1]
    error = comparison.worst_errors(comparison.chosen)[1:]
    accuracy = Headline(
        f"Grid error in VaR {level_label(top)}",
        percent(error[-1]),
        "against nested simulation",
        f"error.default.{level_key(top)}",
    )
    pd_errors = {_METHODS[method]: errors for method, errors in comparison.pd_errors.items()}
    chart = Chart(
        "Held-out error in cumulative PD", partial(charts.draw_pd_errors, pd_errors), "Mean over the grades."
    )
    blocks: list[Table | Chart | Verdict]
    if (book := result.book) is None:
        title = "Valuation grids against nested simulation"
        blocks = [*_ranking(comparison, result.settings.start), _accuracy(result), _by_rating(comparison)]
        return Section(title, [accuracy], [*blocks, chart], result.warnings, _setup(result))
    curves = book.provisions.cumulative_pd, result.grid.grades, result.grid.periods_per_year
    weighted = "Weighted over the macro scenarios." if result.settings.macro else ""
    blocks = [
        _capital(book, result.settings.levels),
        Chart("Chance of a greater loss", partial(charts.draw_tails, book.losses, top)),
        *provision_tables(book.provisions, result.grid.grades),
        Chart("Cumulative PD from today", partial(charts.draw_cumulative_pd, *curves), weighted),
        _accuracy(result),
        chart,
    ]
    if book.secured_loans and not result.settings.collateral.haircut:
        text = "Collateral is valued with no haircut, so the losses on secured loans may be far too low."
        blocks.insert(0, Verdict(text))
    headlines = [*_headlines(book, top, result.settings.horizon), accuracy]
    return Section("Lifetime loss valuation", headlines, blocks, result.warnings, _assumptions(result, book))


def _headlines(book: BookValuation, level: float, years: int) -> list[Headline]:
    total = book.losses.total
    return [
        *ecl_headlines(book.provisions),
        Headline(
            f"Lifetime-value capital {level_label(level)}",
            amount(total.var(level) - total.mean),
            f"a cross-check: VaR less expected loss, {years}-year horizon",
            f"capital.{level_key(level)}",
        ),
    ]


def _ranking(comparison: GridAccuracy, start: str) -> list[Verdict]:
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


def _measures(comparison: GridAccuracy) -> list[str]:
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


def _by_rating(comparison: GridAccuracy) -> Table:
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
    return Table("Lifetime-value capital", ["", "Default", "Migration", "Total"], rows, note)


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
        *about_ecl(settings),
        "Loss is measured from each loan's value at the horizon with its rating unchanged and the economy on "
        "its expected path. Stage 3 loans are provided for and left out of capital.",
        f"Each of {book.sectors} sectors has its own copy of the cycle, correlated as the matrix says. "
        "sectors = false puts all loans on one cycle."
        if book.sectors > 1
        else "All loans share one cycle.",
        *book.facts["policies"].values(),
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
        lines.append(f"{unsecured:,} loan(s) take their LGD from {source}, with no link to the cycle.")
    return lines
