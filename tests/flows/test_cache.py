"""What is computed again after a change, and what an edge that is left out costs: nothing."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from pathlib import Path

import fsspec
import numpy as np
import polars as pl
import pytest
import xarray as xr

import obligor
from obligor.lib.analysis import Context
from obligor.lib.errors import InputError
from obligor.lib.io.derived import conforming
from obligor.lib.io.plain import plain
from obligor.lib.io.settings import validated
from obligor.lib.io.study_file import read_study
from obligor.lib.loans.generate import generate_loan_files
from obligor.lib.portfolio import analysis
from obligor.lib.registry import ANALYSES, run_inline
from obligor.lib.runs.edges import inputs_used, sections_used
from obligor.lib.runs.inputs import KINDS, NAMED
from obligor.lib.runs.plan import plan_run
from obligor.schemas.settings.study import Study
from obligor.schemas.tables.portfolio import PortfolioSchema

DEMO = Path(__file__).parents[2] / "data" / "demo"


@pytest.mark.usefixtures("prefect_server")
def test_a_new_column_or_stress_repeats_nothing_and_damage_is_never_served(cli, study, monkeypatch, tmp_path):
    study.edit("model_risk = false", "")
    pl.read_csv(tmp_path / "portfolio.csv").head(60).write_csv(tmp_path / "portfolio.csv")
    first = cli("run", study, "--json").json["capital"]
    passes, run, contributions = [], analysis.run, analysis.contributions
    monkeypatch.setattr(analysis, "run", lambda *a, **k: passes.append(a[3:] or "base") or run(*a, **k))
    monkeypatch.setattr(analysis, "contributions", lambda *a: passes.append("shares") or contributions(*a))

    study.write_text(study.read_text() + 'by = ["rating"]\n[[capital.stress]]\nname = "up"\npd_scale = 2\n')
    second = cli("run", study, "--json").json["capital"]
    assert passes == [("up",)] and second["var"] == first["var"]
    whole = read_study(study)
    assert second == plain(
        run_inline(whole, Context.of(whole, None, ThreadPoolExecutor(1)))["capital"].summary()
    )

    for array in tmp_path.glob(".obligor/cache/capital-*/*.npy"):
        content = np.fromfile(array, np.uint8)
        content[max(len(content) - 16_384, 128) :] = 0
        content.tofile(array)
    del passes[:]
    assert cli("run", study, "--json").json["capital"] == second and "base" in passes


@pytest.mark.usefixtures("prefect_server")
def test_a_scenario_file_redoes_only_its_own_stress(cli, study, monkeypatch, tmp_path):
    pl.read_csv(tmp_path / "portfolio.csv").head(60).write_csv(tmp_path / "portfolio.csv")
    pl.read_csv(DEMO / "economy.csv").select("year", "unemployment").write_csv(tmp_path / "economy.csv")
    study.edit(
        "[defaults]\nfactors = 1", 'covariates = "economy.csv"\n[calibrate]\nlag = 0\nmethod = "laplace"'
    )
    base = cli("run", study, "--json").json["capital"]
    passes, run, found = [], analysis.run, []
    monkeypatch.setattr(analysis, "run", lambda *a, **k: passes.append(a[3:] or "base") or run(*a, **k))

    study.write_text(study.read_text() + '[[capital.stress]]\nname = "slump"\nscenario = "slump.csv"\n')
    for unemployment in (7, 9):
        (tmp_path / "slump.csv").write_text(f"year,unemployment\n1,{unemployment}\n")
        found.append(cli("run", study, "--json").json["capital"])
    assert passes == [("slump",)] * 2 and found[0]["var"] == found[1]["var"] == base["var"]
    assert found[0]["stress"] != found[1]["stress"]
    whole = read_study(study)
    assert found[1] == plain(
        run_inline(whole, Context.of(whole, None, ThreadPoolExecutor(1)))["capital"].summary()
    )


EVERY_FILE = dict.fromkeys(("portfolio", "history", "ratings", "matrix", "curves", "loans"), "file")
FITS = {"defaults": {}, "calibrate": {}, "recovery": {}, "dependence": {}}


@pytest.mark.parametrize(
    ("section", "settings", "inputs", "sections"),
    [
        ("capital", {}, "portfolio curves", "defaults calibrate dependence"),
        ("capital", {"model": "t", "lgd_dispersion": 0, "migration": False}, "portfolio matrix", ""),
        ("capital", {"model": "defaults", "lgd_law": "recovery"}, "portfolio curves", "defaults recovery"),
        ("defaults", {}, "history", ""),
        ("calibrate", {}, "ratings", ""),
        ("recovery", {}, "", "loans"),
        ("concentration", {}, "portfolio matrix", ""),
        ("stress", {"link": "ratings"}, "ratings portfolio", "recovery"),
    ],
)
def test_edges_follow_the_settings(section, settings, inputs, sections):
    study = validated(Study, {"name": "edges", "inputs": EVERY_FILE, **FITS, section: settings})
    assert (inputs_used(study, section), sections_used(study, section)) == (inputs.split(), sections.split())


def fingerprints(study, *days):
    return [plan_run(validated(Study, {"name": "dated", **study}), day).fingerprint for day in days]


@pytest.mark.parametrize("place", ["inputs", "stress"])
def test_later_covariates_count_for_a_stress_only_as_its_scenario(place, tmp_path):
    economy, file = pl.read_csv(DEMO / "economy.csv"), tmp_path / "economy.csv"
    found = []
    for last in (2018, 2022):
        economy.filter(pl.col("year") <= last).write_csv(file)
        study = {"inputs": {"history": DEMO / "defaults.csv"}, "stress": {}}
        study[place]["covariates"] = file
        found.append(fingerprints(study, date(2015, 12, 31)))
        study["stress"]["scenario"] = DEMO / "scenarios.csv"
        found[-1] += fingerprints(study, date(2015, 12, 31), date(2020, 12, 31))
    assert [before == after for before, after in zip(*found, strict=True)] == [False, True, False]


def test_later_months_of_loan_files_do_not_redo_a_date(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    generate_loan_files("loans", 400, years=range(2005, 2006), cut_off=date(2012, 12, 31), zipped=False)
    monthly, found = next(Path("loans").glob("*perf*")), []
    rows = monthly.read_text().splitlines(keepends=True)
    for last in ("200912", "201212"):
        monthly.write_text("".join(row for row in rows if row.split("|")[1] <= last))
        found.append(fingerprints({"inputs": {"loans": "loans"}}, date(2008, 12, 31), date(2010, 12, 31)))
    assert [before == after for before, after in zip(*found, strict=True)] == [True, False]


def test_loan_files_at_a_url_are_validated(tmp_path, monkeypatch):
    from obligor import tasks

    monkeypatch.chdir(tmp_path)
    [archive] = generate_loan_files("loans", 100, years=range(2005, 2006)).paths
    fsspec.filesystem("memory").put(str(archive), url := f"memory://{tmp_path.name}/{archive.name}")
    loans = tasks.validate(tasks.ingest("loans", url, as_of="2010-12-31"))
    assert tasks.read_loans(loans).summary()["loans"] == 100


def test_later_days_of_a_grid_do_not_redo_a_date(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = 20 + np.random.default_rng(1).normal(size=(60, 3, 3))
    days = np.arange("2020-01-01", "2020-03-01", dtype="datetime64[D]").astype("datetime64[ns]")
    found = []
    for length, change in ((40, 0), (60, 0), (60, 0.01)):
        values[10, 1, 1] += change  # too little for any summary to show
        axes = {"time": days[:length], "lat": [10.0, 10.25, 10.5], "lon": [30.0, 30.25, 30.5]}
        xr.Dataset({"sst": (list(axes), values[:length], {"units": "degC"})}, axes).to_netcdf("sst.nc")
        found += fingerprints({"inputs": {"grid": "sst.nc"}, "sst": {}}, date(2020, 1, 31))
    assert found[0] == found[1] != found[2]


def test_every_setting_that_names_a_file_can_be_ingested():
    models = Study.model_json_schema()["$defs"]
    keys = {
        key
        for name, model in models.items()
        for key, field in model.get("properties", {}).items()
        if name != "Inputs" and '/Source"' in json.dumps(field)
    }
    assert keys - set(KINDS) == set(NAMED)


def test_every_section_has_a_task():
    from obligor import tasks

    assert all(f"[{name}]" in getattr(tasks, name).description for name in ANALYSES)


@pytest.mark.parametrize("kind", [kind for kind, way in {**KINDS, **NAMED}.items() if way.open])
def test_each_kind_of_table_refuses_a_file_of_no_kind(kind, tmp_path):
    from obligor import tasks

    (tmp_path / "odd.csv").write_text("colour,shape\nred,round\nblue,square\n")
    with pytest.raises(obligor.InputError, match=r"odd\.csv"):
        tasks.validate(tasks.ingest(kind, tmp_path / "odd.csv"))


def test_a_derived_table_passes_its_schema():
    book = pl.DataFrame({"obligor": ["a", "b"], "ead": [1.0, -2.0]})
    with pytest.raises(InputError, match=r"In the live book, ead is -2\.0 for b"):
        conforming(book, PortfolioSchema, "the live book")
