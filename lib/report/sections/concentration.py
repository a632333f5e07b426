"""What the terminal and the report show of name concentration."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from ...formats import amount, level_label, number, percent
from ..blocks import ACCENT, ALERT, GOOD, MUTED, PRIMARY, Chart, Headline, Section, Table, Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...concentration.result import Concentration

_SHOWN, _CHARTED, _LISTED = 10, 15, 30  # borrowers in the terminal, the chart and the report
_FAR_OFF = 1.25  # the ratio of first-order to exact that is worth a verdict


def section(result: Concentration) -> Section:
    level, exact = level_label(result.settings.level), result.exact
    fine, herfindahl = result.fine_grained, result.herfindahl
    model = "CreditMetrics" if result.settings.model == "mtm" else "CreditRisk+"
    headlines = [
        Headline(
            "Granularity adjustment",
            percent(exact.var, 3),
            f"of exposure at VaR {level}, or {amount(exact.var * result.exposure)}",
            "ga.exact",
        ),
        Headline(
            "Herfindahl index",
            f"{herfindahl:.4f}",
            f"{result.borrowers.height:,} borrower(s), like {1 / herfindahl:,.1f} of equal size",
            "herfindahl",
        ),
        Headline("Adjustment to ES", percent(exact.es, 3), "of exposure", "ga_es.exact"),
        Headline(
            f"{model} VaR {level}",
            percent(result.var, 3),
            f"{percent(fine.var, 3)} if fine-grained; one year, on {result.pds}",
            "loss.var",
        ),
        Headline(
            f"{model} ES {level}", percent(result.es, 3), f"{percent(fine.es, 3)} if fine-grained", "loss.es"
        ),
    ]
    basis = (
        f"These figures rest on one-factor {model} and {result.pds}, over one year, with a "
        f"{'random' if result.settings.lgd_dispersion else 'fixed'} LGD. Capital and its bridge have "
        "their own model, PDs and horizon, so their VaR and their step for name concentration differ."
    )
    blocks: list[Table | Chart | Verdict | str] = [*_verdict(result), basis, _methods(result)]
    blocks.append(Chart("The tail with and without concentration", partial(_draw_tail, result)))
    if count := result.what_if.height:
        blocks.append(_what_if(result, "What if one borrower changed", 0, _SHOWN))
        height = 1.2 + 0.22 * min(count, _CHARTED)
        blocks.append(
            Chart("Change in the adjustment, in basis points", partial(_draw_effects, result), height=height)
        )
        if count > _SHOWN:
            title = "What if: the next borrowers (all are in concentration_borrowers.csv)"
            blocks.append(_what_if(result, title, _SHOWN, _LISTED))
    if result.new_loans is not None:
        blocks.append(_new_loans(result.new_loans))
    assumptions = (*_model_notes(result), *result.assumptions)
    return Section("Name concentration", headlines, blocks, result.warnings, assumptions)


def _verdict(result: Concentration) -> list[Verdict]:
    if result.first_order is None or result.exact.var < 1e-3:
        return []
    ratio = result.first_order / result.exact.var
    if 1 / _FAR_OFF < ratio < _FAR_OFF:
        return []
    size = f"{ratio:.1f} times" if ratio > 1 else f"only {percent(ratio, 0)} of"
    return [Verdict(f"The first-order formula gives {size} the exact charge for name concentration.")]


def _methods(result: Concentration) -> Table:
    exact, sampled = result.exact, result.sampled
    is_clear_of_zero = abs(exact.var) > 10 * exact.var_error + 1e-9

    def row(method: str, var: float | None, error: float | None = None, *es: float) -> list[str]:
        ratio = f"{var / exact.var:.2f}" if var is not None and is_clear_of_zero else "-"
        shortfall = [percent(es[0], 3), _error(es[1])] if es else ["-", "-"]
        return [method, percent(var, 3), _error(error), ratio, *shortfall]

    rows = [row("Exact", exact.var, exact.var_error, exact.es, exact.es_error)]
    notes = ["Shares of exposure. The exact method's error is numerical."]
    if sampled:
        rows.append(row("Importance sampling", sampled.var, sampled.var_error, sampled.es, sampled.es_error))
        notes.append(f"Sampling has the standard error of {result.scenarios:,} scenarios.")
    if result.neural is not None:
        rows.append(row("Neural network", result.neural, result.neural_error))
        notes.append("The network's is its mean error on generated test books.")
    if result.settings.model == "mtm":
        rows.append(row("First order (Gordy-Marrone)", result.first_order))
    else:
        rows.append(row("First order (Gordy-Lütkebohmert)", result.first_order))
        rows.append(row("Simplified first order (S&P)", result.simplified))
    if result.first_order is None:
        notes.append("There is no first-order value, since the loss does not rise with the factor.")
    header = ["Method", "To VaR", "Error", "Over exact", "To ES", "Error"]
    return Table("The adjustment by method", header, rows, " ".join(notes))


def _error(error: float | None) -> str:
    return "-" if error is None else f"±{percent(error, 4)}"


def _points(changes: pl.Series) -> list[str]:
    """In basis points, with three digits for the largest."""
    largest = float(np.abs(changes.fill_null(0.0).to_numpy()).max())
    decimals = int(np.clip(-2 - np.floor(np.log10(max(largest, 1e-9))), 1, 4))
    return ["-" if c is None else f"{round(1e4 * c, decimals) + 0.0:+,.{decimals}f}" for c in changes]


def _change_titles(result: Concentration) -> dict[str, str]:
    increase = f"{100 * result.settings.increase:g}% more"
    return {"increase": increase, "downgrade": "Downgraded", "removal": "Removed"}


def _what_if(result: Concentration, title: str, start: int, stop: int) -> Table:
    tried, titles = result.what_if, _change_titles(result)
    columns = {
        "Borrower": tried["obligor"].to_list(),
        "Grade": tried["grade"].to_list(),
        "PD": [percent(pd) for pd in tried["pd"]],
        "Of exposure": [percent(share) for share in tried["share"]],
        "Of Herfindahl": [percent(part, 1) for part in tried["share"] ** 2 / result.herfindahl],
        "Contribution": _points(tried["contribution"]),
        **{text: _points(tried[change]) for change, text in titles.items()},
    }
    note = (
        f"Of the {tried.height:,} largest borrower(s), those that contribute most to the exact VaR "
        "adjustment, with its change in each case. The last four columns are in basis points of exposure, "
        f"and a change is good to {number(max(1e4 * result.what_if_error, 0.01), 1)} or better. "
        "A removal can raise the adjustment, since it leaves the others a larger share. "
        "The worst grade has no downgrade."
    )
    rows = list(zip(*columns.values(), strict=True))[start:stop]
    return Table(title, list(columns), rows, "" if start else note, detail=start > 0)


def _new_loans(offers: pl.DataFrame) -> Table:
    rows = [
        [obligor or "All together", amount(exposure), percent(adjustment, 3), change]
        for (obligor, exposure, adjustment, _), change in zip(
            offers.rows(), _points(offers["change"]), strict=True
        )
    ]
    return Table("With each new loan", ["Borrower", "Exposure", "Adjustment", "Change (basis points)"], rows)


def _model_notes(result: Concentration) -> list[str]:
    settings = result.settings
    spread = settings.lgd_dispersion
    lgd = f"LGD is beta-distributed, with dispersion {spread:g}." if spread else "LGD is fixed."
    if settings.model == "actuarial":
        return [
            f"One-year default losses under CreditRisk+, factor precision {settings.factor_precision:g}.",
            lgd,
        ]
    curve = "a Svensson curve" if settings.svensson else f"a flat rate of {percent(settings.rate)}"
    return [
        "One-year losses against expected value under CreditMetrics. Exposures are market values.",
        f"Loans are valued as bullet bonds on {curve}, with a Sharpe ratio of {settings.sharpe_ratio:g}.",
        lgd,
    ]


def _draw_tail(result: Concentration, figure: Figure) -> None:
    axes = figure.subplots()
    chances, losses, fine = result.tail
    axes.semilogy(100 * losses, chances, color=PRIMARY, label="This book")
    axes.semilogy(100 * fine, chances, color=MUTED, label="Infinitely fine-grained")
    ends = [100 * result.fine_grained.var, 100 * result.var]
    axes.plot(ends, [1 - result.settings.level] * 2, "o-", color=ACCENT, label="Granularity adjustment")
    axes.yaxis.set_major_formatter(lambda chance, _: f"{100 * chance:.3g}%")
    axes.yaxis.set_minor_formatter(lambda *_: "")
    axes.set(xlabel="Loss, % of exposure", ylabel="Chance of a greater loss")
    axes.legend()


def _draw_effects(result: Concentration, figure: Figure) -> None:
    top = result.what_if.head(_CHARTED)
    panels, places = figure.subplots(1, 3, sharey=True), np.arange(top.height)
    for axes, (change, title) in zip(panels, _change_titles(result).items(), strict=True):
        points = 1e4 * top[change].fill_null(0.0).to_numpy()
        axes.barh(places, points, color=[ALERT if point > 0 else GOOD for point in points])
        axes.axvline(0, color=MUTED, linewidth=0.8)
        axes.set_xlabel(title)
    panels[0].set_yticks(places, [label[:28] for label in top["obligor"]])
    panels[0].invert_yaxis()
