"""Every model in one graph, on the generated example."""

import re
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

import obligor
from obligor.lib.registry import ANALYSES

SECTIONS = list(ANALYSES)


@pytest.mark.usefixtures("prefect_server", "charts")
def test_the_full_example_runs_as_of_a_date_and_repeats_with_and_without_the_cache(
    cli, tmp_path, monkeypatch
):
    cli("init", "example", "--full")
    study = tmp_path / "example" / "study.toml"
    (study.parent / "deals.csv").write_text(
        "obligor,ead,currency,lgd,rating,sector,maturity,coupon\nnew,2e6,EUR,0.45,BB,retail,3,0.06\n"
    )
    study.with_name("grades.csv").write_text("rating,obligors,defaults\nA,900,1\nB,400,19\n")
    book = study.with_name("facilities.csv")
    rows = book.read_text().splitlines(keepends=True)
    book.write_text("".join(rows[:60] + rows[-60:]))  # with groups, guarantees and pools
    for large, small in (
        ("100_000", "5_000\nmodel_risk = false"),
        ("window = 20", "window = 39"),
        ("months = 48", "months = 24"),
        ('"blend"', '"ensemble"'),
        ("[inputs]\n", '[price]\n[backtest_pd]\n[inputs]\ndeals = "deals.csv"\noutcomes = "grades.csv"\n'),
    ):
        study.write_text(study.read_text().replace(large, small))
    first = cli("run", study, "--as-of", "2018-12-31", "--json").json
    assert set(first) == {"run_id", "output", "warnings", "columns_read", *SECTIONS}
    assert (first["defaults"]["periods"], first["calibrate"]["periods"]) == (43, 43)
    assert first["capital"]["wrong_way"]
    assert first["bridge"]["economic_capital"] == pytest.approx(first["capital"]["economic_capital"]["0.999"])
    assert first["price"]["book"]["capital"] == pytest.approx(first["capital"]["economic_capital"]["0.999"])
    assert 0 < first["price"]["deals"]["new"]["capital"] < 0.45 * 2e6
    assert first["stress"]["periods"] == ["2019", "2020", "2021"]

    monkeypatch.setattr("obligor.lib.report.page.chart_uri", lambda chart: "data:,")  # all are drawn above
    again = cli("run", study, "--as-of", "2018-12-31", "--json")
    assert f"taken from the cache: {', '.join(SECTIONS)}" in again.err
    computed, cached = obligor.open_result(first["output"]), obligor.open_result(again.json["output"])
    assert computed.summary == cached.summary
    assert all(computed[name].equals(cached[name]) for name in SECTIONS)
    with threadpool_limits(2):  # as on a machine that sets its own
        assert cli("reproduce", first["output"], "--json").json["identical"]
    report = Path(computed.location, "report.html").read_text()
    assert set(SECTIONS) < set(re.findall(r'<section id="(\w+)"', report))
    assert "Opening RWA, reconciled" in report and "Opening provisions, reconciled" in report
    assert "Impairment charge, recession" in report.partition('<section id="capital"')[0]
    assert "The ar1 model" in report and "The probit model" in report
    assert not re.search(r'<script|(src|href)="(?!data:|#)', report)
