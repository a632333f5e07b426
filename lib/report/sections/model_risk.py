"""The capital of rival models, beside the headline."""

from ...formats import amount, level_key, level_label, percent
from ...portfolio.model_risk import DEFAULTS_ONLY, TITLES
from ...portfolio.result import CapitalResult
from ..blocks import Headline, Table

RANGE = "Model and parameter range"


def rivals_of(result: CapitalResult) -> dict[str, float]:
    level = result.settings.levels[-1]
    return result.model_risk.like_for_like(level, result.economic_capital(level)) if result.model_risk else {}


def gap(value: float, base: float) -> str:
    return f"{value / base - 1:+z.0%}" if base > 0 else "-"


def model_risk_table(result: CapitalResult) -> list[Table]:
    if result.model_risk is None:
        return []
    level, rivals, alike = result.settings.levels[-1], result.model_risk.rivals, rivals_of(result)
    key, capital = level_key(level), result.economic_capital(level)
    sums = result.expected_loss, result.distribution.var(level)
    rows = [["Headline", *map(amount, sums), "", amount(capital), ""]]
    for name, rival in rivals.items():
        figures, value = rival.figures, alike.get(name, capital)
        added = value - figures["economic_capital"][key]
        rows.append([TITLES[name], amount(figures["el"]), amount(figures["var"][key])])
        rows[-1] += [amount(added) if added else "", amount(value), gap(value, capital) * (name in alike)]
    worst = max(r.figures["var_se"][key] / max(r.figures["var"][key], 1e-300) for r in rivals.values())
    note = (
        f"Each row changes one thing, in a shorter run whose VaR has an error of up to {percent(worst, 1)}."
    )
    if "basel_correlation" in rivals:
        note += " Basel's correlation is on one factor, with the headline's PDs."
    if DEFAULTS_ONLY in rivals:
        note += (
            " From 'Defaults only' down, EL and VaR revalue no loan, so capital gets what migration adds to "
            "the headline's."
        )
    header = ["Model", "EL", f"VaR {level_label(level)}", "For migration", "Like-for-like capital", "Gap"]
    return [Table("Model risk", header, rows, note).without_blank_columns()]


def model_risk_headline(result: CapitalResult) -> list[Headline]:
    if not (rivals := rivals_of(result)):
        return []
    values = [result.economic_capital(result.settings.levels[-1]), *rivals.values()]
    return [Headline(RANGE, f"{amount(min(values))} to {amount(max(values))}", "of economic capital")]
