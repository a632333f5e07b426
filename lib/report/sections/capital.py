"""What the terminal and the report show of `[capital]`."""

import math
from dataclasses import replace
from functools import partial

import polars as pl

from ....schemas.settings.capital import Stress
from ...credit.irb import IRB_LEVEL, RWA_PER_CAPITAL
from ...formats import SCALES, Amount, amount, level_key, level_label, number, percent
from ...numerics.sums import deterministic_total
from ...portfolio.result import CapitalResult, performing
from ..blocks import Chart, Headline, Section, Table, Verdict
from .book import basel_tables, reconciliation
from .capital_charts import draw_distribution, draw_shares
from .model_risk import model_risk_headline, model_risk_table
from .reverse import reverse_factors

_NAMES, _GROUPS = 10, 12  # rows shown
_NEGLIGIBLE = 1e-9  # of a column's total: shown as zero


def section(result: CapitalResult) -> Section:
    law, levels = result.distribution, result.settings.levels
    unit = "Loss" if result.book else "Defaults"
    blocks: list[Table | Chart | Verdict | str] = [
        _description(result),
        _measures(result),
        *model_risk_table(result),
        Chart(
            "Loss distribution",
            partial(draw_distribution, law, levels, f"{unit} over one {result.period}"),
            "The right panel shows the same tail on a logarithmic scale.",
        ),
        *_allocation(result),
    ]
    if result.book:
        blocks += [*basel_tables(result), *reconciliation(result.book.facts)]
    if result.stresses:
        blocks.append(_stresses(result))
    if result.reverse:
        blocks += reverse_factors(result.reverse, result.period)
    assumptions = (*result.assumptions, *result.conventions)
    return Section("Capital", _headlines(result), blocks, result.warnings, assumptions)


def with_error(value: float, error: float, signed: bool = False) -> str:
    """As `amount`, with the standard error to two digits in the same unit: "695.6 ± 0.69 m"."""
    if abs(value) < error:  # digits far below the error are noise
        value = round(value, 1 - math.floor(math.log10(error)))
    text = ("+" if signed and value > 0 else "") + amount(value)
    margin = _margin(value, error)
    return Amount.of(f"{text.split()[0]} {margin}", value, error) if margin else Amount.of(text, value)


def _margin(value: float, error: float) -> str:
    """Such as "± 0.69 m", or nothing for an exact value."""
    if not error > 1e-9 * abs(value):
        return ""
    _, space, unit = amount(value).partition(" ")
    scaled = float(f"{error / SCALES.get(unit, 1.0):.2g}")
    return f"± {number(scaled, 2)}{space}{unit}"


def _headlines(result: CapitalResult) -> list[Headline]:
    law, book, level = result.distribution, result.book, result.settings.levels[-1]
    key, label = level_key(level), level_label(level)

    def note(value: float, error: float) -> str:
        parts = [
            _margin(value, error),
            f"{percent(value / book.exposure)} of exposure" if book and book.exposure else "",
            "" if book else "defaults",
        ]
        return "; ".join(filter(None, parts))

    over = "" if result.period == "year" else f", one {result.period}"
    basis = f"{result.model_title} on {result.pds}"
    about_var = "; ".join(filter(None, [note(law.var(level), law.var_se(level)), basis]))
    headlines = [
        Headline(
            f"Economic capital {label}{over}",
            amount(result.economic_capital(level)),
            "VaR less the exact EL",
            f"economic_capital.{key}",
        ),
        Headline(f"VaR {label}{over}", amount(law.var(level)), about_var, f"var.{key}"),
        Headline(
            f"ES {label}{over}", amount(law.es(level)), note(law.es(level), law.es_se(level)), f"es.{key}"
        ),
        Headline(
            "Expected loss",
            amount(result.expected_loss),
            f"exact; simulated: {amount(law.mean)}" if result.plan else "",
            "el_exact",
        ),
    ]
    if book:
        beside = f"{book.formula} formula on {book.irb_pds}; RWA {amount(RWA_PER_CAPITAL * book.irb_capital)}"
        if IRB_LEVEL in result.settings.levels:
            beside += f"; economic capital at 99.9% is {amount(result.economic_capital(IRB_LEVEL))}"
            beside += "" if result.pds == book.irb_pds else f" on {result.pds}"
            beside += "" if result.period == "year" else f" over one {result.period}"
        headlines.append(Headline("Basel IRB capital", amount(book.irb_capital), beside, "irb_capital"))
        if book.unchanged_value is not None:
            mean, unchanged = book.unchanged_value - result.expected_loss, amount(book.unchanged_value)
            headlines.append(
                Headline("Mean value", amount(mean), f"{unchanged} if no rating moves", "mean_value")
            )
    headlines += model_risk_headline(result)
    headlines.append(Headline("Standard deviation", amount(law.sd), metric="sd"))
    if extra := result.wrong_way:
        added = with_error(extra["var"][key], extra["var_se"][key], signed=True)
        beside = f"VaR {label} over that with independent LGD"
        headlines.append(Headline("Wrong-way risk", added, beside, f"wrong_way.var.{key}"))
    return headlines


def _description(result: CapitalResult) -> str:
    book, what = result.book, "The number of defaults"
    if book:
        what = f"{book.obligors:,} obligors" if book.obligors > 1 else "One obligor"
        what += f" ({book.loans:,} loans)" * (book.loans != book.obligors)
        what += f" with an exposure of {amount(book.exposure)} {book.facts['currency'] or ''}".rstrip()
    how = "computed on a lattice, without simulation"
    if plan := result.plan:
        how = f"{plan.scenarios:,} scenarios {'with' if plan.proposal else 'without'} importance sampling"
        if plan.focus is not None and (small := int(plan.focus.granular.sum())):
            how += f", in which {small:,} small obligors follow their joint law given the factors"
    return " ".join([f"{what}, over one {result.period}; {how}.", *result.assumptions])


def _measures(result: CapitalResult) -> Table:
    law = result.distribution
    rows = [
        [
            level_label(level),
            with_error(law.var(level), law.var_se(level)),
            with_error(law.es(level), law.es_se(level)),
            amount(result.economic_capital(level)),
        ]
        for level in result.settings.levels
    ]
    note = "" if law.exact else "± is one standard error of the simulation."
    return Table("Risk measures", ["Level", "VaR", "ES", "Economic capital"], rows, note)


def _allocation(result: CapitalResult) -> list[Table | Chart]:
    blocks: list[Table | Chart] = []
    label = level_label(result.contribution_level)
    groups = [name for name in result.contributions if name != "obligor"]
    for name, table in result.contributions.items():
        title = "Largest names" if name == "obligor" else f"Contributions by {name.replace('_', ' ')}"
        most = _NAMES if name == "obligor" else _GROUPS
        export = next(stem for stem, frame in result.exports().items() if frame is table)
        shown_rows = _contributions(f"{title}, at {label}", table, most)
        blocks.append(replace(shown_rows, export=export * (table.height > most)))
    if result.book and result.contributions and result.book.exposure > 0:
        shown = {name: performing(result.contributions[name]) for name in ("obligor", *groups[:1])}
        if shown["obligor"]["ead"].gt(0).any():
            draw = partial(draw_shares, shown, result.book.exposure)
            blocks.insert(0, Chart(f"Who drives ES {label}", draw, height=3.4))
    return blocks


def _contributions(title: str, table: pl.DataFrame, most: int) -> Table:
    name = table.columns[0]
    headers = {
        "ead": "Exposure",
        "el": "EL",
        "var": "VaR",
        "es": "ES",
        "capital": "Capital",
        "irb": "IRB capital",
    }
    figures = [column for column in headers if column in table.columns]
    negligible = {column: _NEGLIGIBLE * deterministic_total(table[column].abs()) for column in figures}

    def cell(part: pl.DataFrame, column: str) -> str:
        value = deterministic_total(part[column])
        return amount(value if abs(value) > negligible[column] else 0.0)

    def row(label: str, part: pl.DataFrame) -> list[str]:
        sums = [cell(part, column) for column in figures]
        return [label, *sums, percent(deterministic_total(part["es_share"]), 1)]

    ranked = performing(table) if name == "obligor" else table
    rows = [row(ranked[name][i], ranked[i]) for i in range(min(most, ranked.height))]
    if ranked.height > most:
        rows.append(row(f"{ranked.height - most:,} more", ranked[most:]))
    if apart := table.height - ranked.height:
        rows.append(
            row(f"{apart:,} in default", table.join(ranked, on=name, how="anti", maintain_order="left"))
        )
    header = [name.replace("_", " ").capitalize(), *(headers[column] for column in figures), "Share of ES"]
    return Table(title, header, [*rows, row("Total", table)], _largest_errors(ranked.head(most)))


def _largest_errors(shown: pl.DataFrame) -> str:
    var, es = (float(shown[column].to_numpy().max(initial=0.0)) for column in ("var_se", "es_se"))
    if not (var > 0 or es > 0):
        return ""
    # On the scale of the table above it.
    scale = float(shown["es"].abs().to_numpy().max())
    var_text, es_text = (_margin(scale, error).removeprefix("± ") or "0" for error in (var, es))
    return f"No named row has a standard error above {var_text} for VaR, or {es_text} for ES."


def _stresses(result: CapitalResult) -> Table:
    law, level = result.distribution, result.settings.levels[-1]
    key, label = level_key(level), level_label(level)
    rows = [["Base case", "", amount(law.mean), amount(law.var(level)), "", amount(law.es(level)), ""]]
    for stress in result.settings.stress:
        case = result.stresses[stress.name].figures
        rows.append([stress.name, _described(stress), amount(case["el"])])
        for name in ("var", "es"):
            change = with_error(case[f"{name}_change"][key], case[f"{name}_change_se"][key], signed=True)
            rows[-1] += [amount(case[name][key]), change]
    mean = "EL" if law.exact else "Simulated EL"
    return Table(
        "Stresses", ["Case", "What changes", mean, f"VaR {label}", "Change", f"ES {label}", "Change"], rows
    )


def _described(stress: Stress) -> str:
    parts = [f"{name} at {value:g} sd" for name, value in stress.fix.items()]
    parts += [f"the economy of {stress.scenario.path.name}"] if stress.scenario else []
    parts += [f"{name} moved by {value:+g} sd" for name, value in stress.shift.items()]
    parts += [
        f"{name} times {by:g}" for name, by in (("PD", stress.pd_scale), ("LGD", stress.lgd_scale)) if by != 1
    ]
    return ", ".join(parts) or "nothing"
