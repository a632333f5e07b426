from datetime import date

from obligor.lib.io.settings import validated
from obligor.lib.report.charts import chart_uri
from obligor.lib.runs.outcome import DatedRun
from obligor.lib.runs.plan import manifest_of
from obligor.lib.runs.timeline import build_timeline
from obligor.schemas.settings.study import Study


def test_a_backfill_gathers_each_kind_of_warning_once():
    study = validated(Study, {"name": "book", "defaults": {}})
    warnings = {
        date(2020, 12, 31): ("Only 23 scenarios reach the VaR.", "Read as Windows-1252."),
        date(2021, 12, 31): ("Only 1,024 scenarios reach the VaR.",),
    }
    stored = [
        manifest_of("run", study, day, {}, {}).model_copy(update={"warnings": texts})
        for day, texts in warnings.items()
    ]
    runs = [DatedRun(day, "done", "run") for day in warnings]
    assert list(build_timeline(study, runs, stored, None).warnings) == [
        "2021-12-31 and 1 earlier date(s): Only 1,024 scenarios reach the VaR.",
        "2020-12-31: Read as Windows-1252.",
    ]


def test_a_backfill_leads_with_economic_capital_and_has_one_expected_loss():
    study = validated(Study, {"name": "book", "defaults": {}})
    headlines = {"capital.economic_capital.0.99": "Economic capital 99%", "capital.el_exact": "Expected loss"}
    stored = []
    for year, var in ((2020, 900.0), (2021, 700.0)):
        figures = {
            "el": 101.0,
            "el_exact": 100.0,
            "var": {"0.99": var},
            "economic_capital": {"0.99": var - 100},
        }
        manifest = manifest_of("run", study, date(year, 12, 31), {}, {})
        stored.append(manifest.model_copy(update={"summary": {"capital": figures}, "headlines": headlines}))
    runs = [DatedRun(manifest.as_of, "done", "run") for manifest in stored]
    section = build_timeline(study, runs, stored, None).layout()
    assert (section.headlines[0].label, float(section.headlines[0].value)) == ("Economic capital 99%", 600)
    chart, table = section.blocks[:2]
    assert len(chart_uri(chart)) > 5000
    assert table.header == ("As of", "Economic capital 99%", "VaR 99%", "Expected loss", "Status", "Run")
    assert [*map(float, table.rows[0][1:4])] == [800, 900, 100]
