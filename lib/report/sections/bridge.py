"""What the terminal and the report show of `[bridge]`: the table of steps and the waterfall."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from ...formats import amount, level_label
from ...portfolio.bridge.result import BridgeResult
from ...portfolio.walk import Figure
from ..blocks import Chart, Headline, Section, Table
from .capital import with_error
from .waterfall import draw_waterfall

if TYPE_CHECKING:
    from matplotlib import figure as mpl

# Key -> the step's name, and what changes in it.
_STEPS = {
    "irb": ("Basel IRB capital", "One factor, Basel's correlations, no single name matters, fixed LGD."),
    "floors": (
        "Floors out",
        "The book's own PD, LGD and EAD return, and capital for loans in default leaves.",
    ),
    "maturity": ("Maturity adjustment out", "Basel's allowance for downgrades leaves."),
    "expected_loss": ("Expected loss in", "Capital covers unexpected loss only, and VaR the whole loss."),
    "cycle": ("Fitted cycle", "The model's PDs and dependence replace Basel's, still on one factor."),
    "sectors": ("Sector structure", "The factors no longer move as one."),
    "names": ("Name concentration", "The real obligors replace infinitely many small ones."),
    "groups": ("Groups", "Obligors of one group share part of their own risk."),
    "guarantees": ("Guarantees", "A guaranteed amount is lost only if the guarantor defaults too."),
    "tails": ("Student t tails", "The t copula replaces the Gaussian one."),
    "recovery": ("Random recovery", "LGD varies around its mean, independently of defaults."),
    "wrong_way": ("Wrong-way risk", "LGD moves with the scenario."),
    "migration": ("Migration", "Loans that survive are revalued in their new ratings."),
    "parameters": ("Parameter uncertainty", "The fitted parameters are no longer taken as known."),
}
_WOULD_NEED = {
    "sectors": "sectors that move apart, by a correlation file or a fitted model",
    "recovery": "[recovery], or lgd_dispersion under [capital]",
    "wrong_way": "[dependence]",
    "migration": "curves under [inputs]",
    "parameters": "a model fitted with uncertainty = true",
}
_OUT, _END = "Expected loss out", "Economic capital"
_ORDER = (
    "The steps depend on their order: each is measured with those above it already taken. Another order "
    "would split the same total differently. Capital's wrong-way risk, for one, is measured last of all."
)


def step_name(key: str) -> str:
    return _STEPS[key][0]


def section(result: BridgeResult) -> Section:
    label, steps = level_label(result.level), result.steps
    renamed = {} if result.fitted else {"cycle": "Model's correlations"}
    renamed |= {} if result.has_sectors else {"sectors": "Further factors"}
    keys = [step.key for step in steps]
    if "wrong_way" in keys[:-1]:  # capital measures it with the later steps taken, so its figure is another
        renamed["wrong_way"] = "LGD tied to the cycle"
    names = [renamed.get(key, _STEPS[key][0]) for key in keys]
    first, last = steps[0].var, steps[-1].var
    largest = max(
        (i for i, key in enumerate(keys) if key != "expected_loss"),
        key=lambda i: abs(steps[i].var.change or 0.0),
    )
    headlines = [
        Headline("Basel IRB capital", amount(first.value), result.start, "irb_capital"),
        Headline(
            f"From IRB to economic capital {label}",
            with_error(result.economic_capital - first.value, last.error, signed=True),
            result.end,
        ),
        Headline("Largest step", _change(steps[largest].var), names[largest].lower()),
    ]
    rows = [
        [
            name,
            _change(step.var),
            amount(step.var.value),
            _change(step.es),
            amount(step.es.value) if step.es else "",
        ]
        for name, step in zip(names, steps, strict=True)
    ]
    out = with_error(-result.expected_loss, 0.0, signed=True)
    rows += [[_OUT, out, "", "", ""], [_END, "", amount(result.economic_capital), "", ""]]
    header = ["Step", "Change in VaR", f"VaR {label}", "Change in ES", f"ES {label}"]
    note = (
        f"± is one standard error, from {result.scenarios:,} scenarios that all steps share. "
        "ES begins with that of the model behind Basel's formula. Expected loss comes in as Basel's model "
        "has it, and goes out as the final model has it."
    )
    meanings = [[name, _STEPS[step.key][1]] for name, step in zip(names, steps, strict=True)]
    blocks: list[Table | Chart | str] = [
        Chart(
            "From Basel IRB capital to economic capital and ES",
            partial(_draw, result, names),
            height=1.3 + 0.34 * (len(steps) + 2),
        ),
        Table("Steps", header, rows, note),
        _ORDER,
        f"The step for name concentration rests on {result.end}, with a fixed LGD. The granularity "
        "adjustment of [concentration] has a model of its own, so the two differ.",
        Table("What each step changes", ["Step", "Meaning"], meanings, detail=True),
    ]
    absent = [
        f"{_STEPS[key][0].lower()} needs {need}" for key, need in _WOULD_NEED.items() if key not in keys
    ]
    if absent:
        blocks.append(f"Not in this study: {'; '.join(absent)}.")
    return Section("Capital bridge", headlines, blocks, result.warnings, result.assumptions)


def _change(figure: Figure | None) -> str:
    if figure is None or figure.change is None:
        return ""
    return with_error(figure.change, figure.change_error, signed=True)


def _draw(result: BridgeResult, names: Sequence[str], figure: mpl.Figure) -> None:
    var, es = figure.subplots(1, 2, sharex=True, sharey=True)
    capital = Figure(result.economic_capital)
    for axes, title, figures, further in (
        (
            var,
            "VaR",
            [s.var for s in result.steps],
            [replace(capital, change=-result.expected_loss), capital],
        ),
        (es, "ES", [s.es for s in result.steps], []),
    ):
        assert figures[-1] is not None
        draw_waterfall(axes, [*figures, Figure(figures[-1].value), *further])
        axes.set_title(f"{title} {level_label(result.level)}")
    top = max(shown.value for step in result.steps for shown in (step.var, step.es) if shown)
    var.set_xlim(right=1.3 * top or 1.0)
    var.set_yticks(range(len(names) + 3), [*names, "VaR and ES", _OUT, _END])
    var.invert_yaxis()
