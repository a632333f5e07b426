from datetime import date

from obligor.lib.io.settings import validated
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
