"""The capital of rival models, beside the headline."""

from ...formats import amount, level_key, level_label, percent
from ...portfolio.model_risk import TITLES
from ...portfolio.result import CapitalResult
from ..blocks import Headline, Table


def model_risk_table(result: CapitalResult) -> list[Table]:
    if result.model_risk is None:
        return []
    level, rivals = result.settings.levels[-1], result.model_risk.rivals
    key, law = level_key(level), result.distribution
    rows = [
        ["Headline", *map(amount, (result.expected_loss, law.var(level), result.economic_capital(level))), ""]
    ]
    for name, rival in rivals.items():
        figures, gap = rival.figures, rival.figures["var_gap"][key]
        sums = figures["el"], figures["var"][key], figures["economic_capital"][key]
        rows.append([TITLES[name], *map(amount, sums), "" if gap is None else f"{gap:+z.0%}"])
    worst = max(r.figures["var_se"][key] / max(r.figures["var"][key], 1e-300) for r in rivals.values())
    note = (
        f"Each row changes one thing, in a shorter run whose VaR has an error of up to {percent(worst, 1)}."
    )
    if "basel_correlation" in rivals:
        note += " Basel's correlation is on one factor, with the headline's PDs."
    if any(rival.against != "headline" for rival in rivals.values()):
        note += " The rows below 'Defaults only' cannot revalue loans, and are compared with it."
    return [
        Table("Model risk", ["Model", "EL", f"VaR {level_label(level)}", "Capital", "VaR gap"], rows, note)
    ]


def model_risk_headline(result: CapitalResult) -> list[Headline]:
    if result.model_risk is None:
        return []
    level = result.settings.levels[-1]
    found = [rival.figures["var"][level_key(level)] for rival in result.model_risk.rivals.values()]
    value = amount(found[0]) if len(found) == 1 else f"{amount(min(found))} to {amount(max(found))}"
    return [
        Headline(
            f"Rival VaR {level_label(level)}", value, "under the other models of the table on model risk"
        )
    ]
