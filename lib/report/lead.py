"""The one figure that a run leads with, how sure it is, and how the run's other figures relate to it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ...schemas.manifest import Manifest
from ..analysis import Result
from ..backtest.analysis import ComparisonResult
from ..credit.forecasting import Backtestable
from ..formats import amount, level_key, level_label, percent
from ..portfolio.model_risk import DEFAULTS_ONLY, TITLES
from ..portfolio.result import CapitalResult
from .blocks import Headline, Lead, Table, Verdict
from .sections.bridge import step_name
from .sections.model_risk import RANGE, gap, model_risk_headline, rivals_of
from .sections.rolling_backtest import verdict_on


@dataclass(frozen=True)
class _Run:
    capital: CapitalResult
    results: Mapping[str, Result]
    manifest: Manifest

    @property
    def level(self) -> float:
        return self.capital.settings.levels[-1]

    @property
    def value(self) -> float:
        return self.capital.economic_capital(self.level)

    @property
    def fit(self) -> Backtestable | None:
        found = self.results.get(self.capital.model)
        return found if isinstance(found, Backtestable) else None


def lead_of(results: Mapping[str, Result], manifest: Manifest, previous: Manifest | None) -> Lead | None:
    capital = results.get("capital")
    if not isinstance(capital, CapitalResult):
        return None
    run = _Run(capital, results, manifest)
    currency = (capital.book.facts["currency"] or "") if capital.book else "defaults"
    rivals = rivals_of(capital)
    return Lead(
        "Economic capital",
        f"{amount(run.value)} {currency}".rstrip(),
        f"VaR of {amount(capital.distribution.var(run.level))} less the expected loss of "
        f"{amount(capital.expected_loss)}" + ("." if currency else ", in the book's own units."),
        [
            Headline("Level and horizon", f"{level_label(run.level)}, one {capital.period}"),
            _data_date(run),
            _model(run),
            _change(run, previous),
            _range(run),
        ],
        _backtested(run),
        [*_sensitivity(run, rivals), *_cross_checks(run)],
        f"capital.economic_capital.{level_key(run.level)}",
    )


def _data_date(run: _Run) -> Headline:
    history = run.fit and run.fit.history
    span = f"history of {history.labels[0]} to {history.labels[-1]}" if history else ""
    if run.manifest.as_of:
        return Headline("Data date", str(run.manifest.as_of), span)
    if history:
        return Headline("Data date", f"End of {history.labels[-1]}", f"{span}; no as-of date was given")
    return Headline("Data date", "Not given", "--as-of dates a run")


def _model(run: _Run) -> Headline:
    title, book = run.capital.model_title.removeprefix("the "), run.capital.book
    counted = "defaults and migration" if book and book.unchanged_value is not None else "defaults only"
    return Headline("Model", title[0].upper() + title[1:], f"{counted}, on {run.capital.pds}")


def _change(run: _Run, previous: Manifest | None) -> Headline:
    label, key = "Since the last run", level_key(run.level)
    if previous is None:
        return Headline(label, "First run")
    now, then = run.manifest.summary["capital"], previous.summary.get("capital", {})
    which = f"run {previous.run_id[:8]}" + (f", as of {previous.as_of}" if previous.as_of else "")
    if key not in then.get("var", {}):
        return Headline(label, "Not comparable", f"{which} has no VaR at this level")
    if differing := [name for name in ("period", "unit", "currency") if then.get(name) != now.get(name)]:
        return Headline(label, "Not comparable", f"{which} has another {' and '.join(differing)}")
    before = then["var"][key] - then.get("el_exact", then["el"])
    if before == run.value:
        return Headline(label, "Unchanged", which)
    share = f" ({run.value / before - 1:+z.1%})" if before > 0 else ""
    other = ", under another model" * (then.get("model") != now["model"])
    moved = f"{'▲' if run.value > before else '▼'} {amount(abs(run.value - before))}{share}"
    return Headline(label, moved, f"from {amount(before)} in {which}{other}")


def _range(run: _Run) -> Headline:
    error = run.capital.distribution.var_se(run.level)
    noise = f"; simulation error {percent(error / run.value, 1)}" if min(error, run.value) > 0 else ""
    if found := model_risk_headline(run.capital):
        return replace(found[0], note=f"over the choices below{noise}")
    return Headline(RANGE, "Not measured", f"it needs a fitted model, and model_risk left on{noise}")


def _backtested(run: _Run) -> list[Verdict]:
    backtest, name = run.results.get("backtest"), run.fit and run.fit.chosen_forecaster
    if not (isinstance(backtest, ComparisonResult) and name and name in backtest.models):
        if backtest is None:
            why = "This run has no [backtest]." if name else "It was not fitted to a history in this run."
        else:
            why = "This run's backtest is of other forecasts."
        return [Verdict(f"The model behind this figure was not backtested. {why}")]
    verdict, levels = verdict_on(backtest, name), ", ".join(map(level_label, backtest.levels))
    untested = [f"the {level_label(run.level)} level"] * (run.level not in backtest.levels)
    if book := run.capital.book:
        untested += ["the book's exposures, LGDs and concentrations"]
        untested += ["losses from migration"] * (book.unchanged_value is not None)
    tested = f"Backtested: the default counts of {run.capital.model_title} ({name}), at {levels}."
    return [
        Verdict(f"{tested} {verdict.text}", verdict.tone),
        *([Verdict(f"Not backtested: {'; '.join(untested)}.")] if untested else []),
    ]


def _sensitivity(run: _Run, rivals: Mapping[str, float]) -> Iterator[Table]:
    rows = [[TITLES[name], amount(value), gap(value, run.value)] for name, value in rivals.items()]
    note = "Each row changes one choice. The range spans them, and is not a confidence interval."
    if run.capital.model_risk and DEFAULTS_ONLY in run.capital.model_risk.rivals:
        note += " A model that cannot revalue loans is given the headline's charge for migration."
    if rows:
        yield Table("What the range rests on", ["Choice", "Like-for-like capital", "Gap"], rows, note)


def _cross_checks(run: _Run) -> Iterator[Table]:
    summary, key, rows = run.manifest.summary, level_key(run.level), []
    if book := run.capital.book:
        why = _from_basel(summary.get("bridge"))
        rows.append(["Basel IRB capital", amount(book.irb_capital), gap(book.irb_capital, run.value), why])
    if (value := summary.get("valuation", {}).get("capital", {}).get(key)) is not None:
        why = (
            "Reprices each loan's lifetime cash flows with its collateral, where the headline takes the "
            "book's LGDs. It leaves out groups, guarantees and parameter uncertainty, and never widens "
            "the cycle for sectors."
        )
        rows.append(["Lifetime-value capital", amount(value), gap(value, run.value), why])
    if found := summary.get("concentration"):
        var, level = found["loss"]["var"] * found["exposure"], found["level"]
        apart = gap(var, run.capital.distribution.var(level))
        why = (
            "A VaR, so its gap is to the headline model's VaR. It has one factor and a correlation of its "
            "own, and serves only to measure the granularity adjustment."
        )
        rows.append([f"Concentration model's VaR {level_label(level)}", amount(var), apart, why])
    if rows:
        header = ["Figure", "Value", "Gap", "Why it differs"]
        yield Table("Cross-checks", header, rows, "None of these is added to economic capital.")


def _from_basel(bridge: Mapping[str, Any] | None) -> str:
    if bridge is None:
        return (
            "The regulatory formula: one factor, set correlations, no single names. [bridge] reconciles it."
        )
    # Expected loss comes in on the way to VaR, and goes out again in economic capital.
    changes = {
        key: step["var_change"] or 0.0 for key, step in bridge["steps"].items() if key != "expected_loss"
    }
    largest = sorted(changes, key=lambda key: -abs(changes[key]))[:3]
    steps = "; ".join(
        f"{step_name(key).lower()} {'+' * (changes[key] > 0)}{amount(changes[key])}" for key in largest
    )
    return f"The regulatory formula. The bridge reconciles it, and its largest steps are: {steps}."
