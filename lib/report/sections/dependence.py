"""The report section of `[dependence]`."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from ...formats import number, percent
from ...io.periods import period_label
from ...recovery.dependence.analysis import misfit
from ...recovery.dependence.checks import Check
from ...recovery.dependence.cycle_link import CycleLink
from ...recovery.dependence.model import DependenceFit
from ...recovery.workouts.law import quantile_position
from ..blocks import ACCENT, MUTED, Chart, Headline, Section, Table, Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...recovery.dependence.analysis import DependenceResult

_TICKS = 5  # at most, on an axis
_ABOVE: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1)}  # a legend that hides nothing


def section(result: DependenceResult) -> Section:
    fit, settings = result.pooled.fit, result.settings
    moments, (low, high) = fit.law.moments, fit.correlation_interval
    note = f"{low:.3f} to {high:.3f}; {_rho(fit.sample.correlation)} in the {fit.pairs:,} pairs"
    if math.isnan(moments.correlation):
        note = "PD or LGD is the same in every pair"
    headlines = [
        Headline("PD-LGD correlation", _rho(moments.correlation), note, "correlation"),
        Headline("Mean PD", percent(moments.mean_pd), metric="mean_pd"),
        Headline("Mean LGD", percent(moments.mean_lgd, 1), metric="mean_lgd"),
    ]
    blocks: list[Table | Chart | Verdict | str] = [
        Chart("The next pair", partial(_draw, fit), "Shades are the probability of each pair of levels."),
        _fits(result),
        *_validation(result),
    ]
    if cycle := fit.cycle:
        low, high = cycle.slope_interval
        note = f"per standard deviation of the cycle; {100 * low:+.1f} to {100 * high:+.1f}"
        headlines.append(Headline("Rise of LGD", f"{100 * cycle.slope:+.1f} points", note, "cycle.slope"))
        note = (
            f"One dot per {result.cycle_unit} of default, sized by its defaults. Their "
            f"{cycle.counts.sum():,} LGDs have a mean of {percent(cycle.mean_lgd, 1)} and a standard "
            f"deviation of {percent(cycle.sd_lgd, 1)}."
        )
        blocks.insert(0, Chart("Realised LGD against the cycle", partial(_draw_cycle, cycle), note))
    if fault := misfit(fit, settings.scale):
        blocks.insert(0, Verdict(fault, "bad"))
    if result.pairs.effects:
        rows = [[name, f"{pd:+.3f}", f"{lgd:+.3f}"] for name, (pd, lgd) in result.pairs.effects.items()]
        note = "Per standard deviation. The pairs are these models' fitted values, not observed PDs and LGDs."
        blocks.append(
            Table("Loan-level models", ["Effect of", "Log default hazard", "Logit LGD"], rows, note, True)
        )
    assumptions = [
        f"Pairs within a class are exchangeable. The urns start from {fit.prior} priors, and "
        "dependence can only be positive.",
        "For capital, LGD follows the cycle as realised LGD has, and never exceeds the worst seen."
        if settings.wrong_way == "cycle"
        else "For capital, the link between PD and LGD across loans is taken to hold across scenarios.",
    ]
    return Section("PD-LGD dependence", headlines, blocks, result.warnings, assumptions)


def _rho(correlation: float) -> str:
    return "-" if math.isnan(correlation) else f"{correlation:.3f}"


def _fits(result: DependenceResult) -> Table:
    rows = []
    for name, each in result.every_fit:
        fit, law = each.fit, each.in_sample.predicted
        figures = (
            percent(law.mean_pd),
            percent(law.mean_lgd, 1),
            _rho(law.correlation),
            _rho(fit.sample.correlation),
        )
        chains = f"{fit.r_hat:.3f}", number(round(fit.effective_draws))
        rows.append([name, number(fit.pairs), fit.scale, *figures, _p_values(each.in_sample), *chains])
    header = ["Class", "Pairs", "Scale", "Mean PD", "Mean LGD", "Correlation", "In pairs", "p"]
    note = "p is of the Kolmogorov-Smirnov tests of PD / LGD. Draws are the effective ones."
    return Table("The predictive law, by class", [*header, "R-hat", "Draws"], rows, note)


def _p_values(check: Check) -> str:
    return f"{check.pd_p_value:.2f} / {check.lgd_p_value:.2f}"


def _validation(result: DependenceResult) -> list[Table]:
    rows = []
    for name, each in result.every_fit:
        if found := each.out_of_sample:
            shown = (("mean_pd", percent), ("mean_lgd", partial(percent, decimals=1)), ("correlation", _rho))
            cells = [
                show(getattr(side, key)) for key, show in shown for side in (found.predicted, found.observed)
            ]
            rows.append([name, number(found.pairs), *cells, _p_values(found)])
    first, unit = result.validation_from, result.pairs.unit
    held = "a random set" if first is None or unit is None else f"from {period_label(first, unit)}"
    header = ["Class", "Pairs", "Mean PD", "Observed", "Mean LGD", "Observed", "Correlation", "Observed", "p"]
    return [Table(f"Out of sample: {held}", header, rows)] if rows else []


def _draw_cycle(cycle: CycleLink, figure: Figure) -> None:
    axes, law = figure.add_subplot(), cycle.law
    sizes = 6 + 90 * cycle.counts / cycle.counts.max()
    axes.scatter(cycle.factor, 100 * cycle.mean_lgds, sizes, alpha=0.6, label="Realised")
    factor = ndtri(law.state_probabilities.cumsum() - law.state_probabilities / 2)
    axes.plot(factor, 100 * law.probabilities @ law.values, color=ACCENT, label="Fitted")
    axes.legend(ncols=2, **_ABOVE)
    axes.set(xlabel="The period's factor, in standard deviations (high is bad)", ylabel="Mean LGD, %")


def _draw(fit: DependenceFit, figure: Figure) -> None:
    left, right = figure.subplots(1, 2)
    law = fit.law
    rows, columns = (quantile_position(marginal, 0.9995) + 1 for marginal in law.marginals)
    shown = law.probabilities[:rows, :columns]
    left.imshow(shown.T, origin="lower", aspect="auto", cmap="Blues", interpolation="nearest")
    expected = shown @ np.arange(columns) / np.where(shown.sum(axis=1) > 1e-3, shown.sum(axis=1), np.nan)
    left.plot(expected, color=ACCENT, label="Mean LGD level")
    left.legend(**_ABOVE)
    for axis, levels, count in ((left.xaxis, law.pd, rows), (left.yaxis, law.lgd, columns)):
        ticks = np.arange(0, count, math.ceil(count / _TICKS))  # evenly spaced, so that none can overlap
        axis.set_ticks(ticks, [number(100 * value, 2) for value in levels.values[ticks]])
    left.set(xlabel="PD, %", ylabel="LGD, %")
    right.plot(fit.trace[..., 0].T, linewidth=0.6)
    right.axhline(fit.sample.correlation, color=MUTED, linestyle="--", label="In the pairs")
    right.legend(**_ABOVE)
    right.set(xlabel="Draw of each chain", ylabel="Correlation")
