"""The report's summary, scales and files."""

import base64
import re
from pathlib import Path

import polars as pl
import pytest

from obligor.lib.analysis import Context
from obligor.lib.formats import amount
from obligor.lib.io.export import write_workbook
from obligor.lib.io.settings import validated
from obligor.lib.portfolio.model_risk import ModelRisk, Rival
from obligor.lib.registry import run_inline
from obligor.lib.report.page import _by_section
from obligor.lib.report.scales import on_one_scale
from obligor.lib.report.sections.capital import with_error
from obligor.lib.runs.plan import manifest_of
from obligor.lib.runs.publish import publish
from obligor.schemas.settings.study import Study

DEMO = Path(__file__).parents[2] / "data" / "demo"


def published(folder, previous=None, **sections):
    inputs = {"portfolio": DEMO / "portfolio.csv", "history": DEMO / "defaults.csv"}
    capital = {"scenarios": 5_000, "levels": [0.99]} | sections.pop("capital", {})
    study = validated(Study, {"name": "a", "inputs": inputs, "defaults": {}, "capital": capital} | sections)
    results = run_inline(study, Context.of(study, None, None))
    return publish(manifest_of("0" * 32, study, None, {}, {}), results, str(folder), previous)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return published(tmp_path_factory.mktemp("report") / "out")


def facts(run):
    return {item.label: item.value for item in run.lead.facts}


def test_a_column_has_one_scale_and_other_cells_stay():
    rows = [["a", amount(3_219_000), amount(12)], ["b", amount(568_783), amount(3.5)], ["c", "-", "7"]]
    assert on_one_scale(rows) == [("a", "3.219 m", "12"), ("b", "0.569 m", "3.500"), ("c", "-", "7")]
    changes = [[with_error(2.5e9, 4e6, signed=True)], [with_error(-7e5, 2e4, signed=True)]]
    assert on_one_scale(changes) == [("+2,500.00 ± 4 m",), ("-0.70 ± 0.020 m",)]


def test_a_shared_warning_stands_once_under_all_its_sections():
    assert _by_section({"A": ["x", "y"], "B": ["y"], "C": []}) == {"A": ["x"], "A · B": ["y"]}


def test_a_rival_that_cannot_revalue_gets_the_charge_for_migration():
    def rival(capital, against):
        return Rival({"economic_capital": {"0.99": capital}}, against)

    rivals = {
        "through_the_cycle": rival(160, "headline"),
        "defaults_only": rival(110, "headline"),
        "defaults": rival(130, "defaults_only"),
    }
    assert ModelRisk(rivals, ()).like_for_like(0.99, 150) == {"through_the_cycle": 160, "defaults": 170}


def test_sheets_with_long_names_stay_apart(tmp_path):
    sheets = {f"contributions_by_business_line_{end}": pl.DataFrame({"x": [end]}) for end in "aA/"}
    write_workbook(sheets, tmp_path / "t.xlsx")
    assert [
        f["x"][0] for f in pl.read_excel(tmp_path / "t.xlsx", sheet_id=0, engine="openpyxl").values()
    ] == [*"aA/"]


@pytest.mark.slow
def test_the_summary_leads_with_economic_capital_and_its_range(first):
    capital = first.stored.summary["capital"]
    assert first.lead.value == amount(capital["var"]["0.99"] - capital["el_exact"])
    values = [each["economic_capital"]["0.99"] for each in (capital, *capital["model_risk"].values())]
    assert facts(first) == {
        "Level and horizon": "99%, one year",
        "Data date": "End of 2025",
        "Model": "Default model",
        "Since the last run": "First run",
        "Model and parameter range": f"{amount(min(values))} to {amount(max(values))}",
    }
    assert "was not backtested" in first.lead.verdicts[0].text


@pytest.mark.slow
def test_the_verdict_is_on_the_model_behind_the_figure(first, tmp_path):
    backtest = {"window": 46, "levels": [0.9], "simulations": 99}
    capital = {"model": "calibrate", "model_risk": False}
    run = published(
        tmp_path / "out", first.stored, calibrate={"method": "laplace"}, backtest=backtest, capital=capital
    )
    tested, untested = (verdict.text for verdict in run.lead.verdicts)
    assert "The probit model" in tested and "the 99% level" in untested
    cards = [key for key in run.stored.manifest.headlines if key.startswith("backtest.")]
    assert cards == ["backtest.probit.0.9.breaches", "backtest.iid.0.9.breaches"]
    now, then = (each.stored.summary["capital"]["economic_capital"]["0.99"] for each in (run, first))
    assert facts(run)["Since the last run"].endswith(f"{amount(abs(now - then))} ({now / then - 1:+.1%})")


@pytest.mark.slow
def test_a_run_in_another_currency_is_not_compared(first, tmp_path):
    run = published(tmp_path / "out", first.stored, book={"currency": "USD"}, capital={"model_risk": False})
    assert run.lead.value.endswith("USD") and facts(run)["Since the last run"] == "Not comparable"


@pytest.mark.slow
def test_the_page_carries_the_whole_tables(first):
    found = re.findall(r'download="([^"]+)" href="data:[^,]+,([^"]+)"', first.report)
    files = {name: base64.b64decode(content) for name, content in found}
    assert pl.read_csv(files["contributions_by_obligor.csv"]).height == 1000
    sheets, capital = (
        pl.read_excel(files["tables.xlsx"], sheet_id=0, engine="openpyxl"),
        first.stored.summary["capital"],
    )
    assert sheets["contributions_by_obligor"]["es"].to_numpy().sum() == pytest.approx(capital["es"]["0.99"])
    values = dict(sheets["Headlines"].select("figure", "value").iter_rows())
    for label in ("Economic capital", "Economic capital 99%"):
        assert values[label] == pytest.approx(capital["economic_capital"]["0.99"])
    rival = capital["model_risk"]["through_the_cycle"]
    assert values["Through the cycle"] == pytest.approx(rival["economic_capital"]["0.99"])
