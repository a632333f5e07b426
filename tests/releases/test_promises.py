"""Programs written against a release keep working, and what it stored keeps opening.

Each folder beside this file holds one release's record, made with that release and never edited.
"""

import json
import math
import re
import runpy
import shutil
import zipfile
from pathlib import Path

import polars as pl
import pytest

import obligor
from obligor.lib.io.plain import flatten, metrics

HERE = Path(__file__).parent
RELEASE = HERE / "daad04c"
# The figures of the stored study that have been corrected since, by the start of their key.
CORRECTED = {
    "cohorts are forecast by the law that capital simulates": (
        "defaults.forecast.",
        *(
            f"backtest.{key}{model}"
            for key in ("", "comparison.mean_quantile_loss.")
            for model in ("iid", "ar1")
        ),
        "backtest.comparison.confidence_set",
    ),
    "power is that of the verdict": tuple(
        f"backtest.{model}.0.9.power" for model in ("classical", "iid", "ar1", "probit")
    ),
    "valuation follows the correlation file": (
        *(f"valuation.{key}" for key in ("el", "sd", "var", "es", "capital")),
        *("valuation.default_loss", "valuation.migration_loss"),
    ),
}


def recorded(name):
    return json.loads((RELEASE / name).read_text())


def has_moved(key, then, now):
    """Capital and the bridge have another estimator of the same model, so they keep to their errors."""
    margin = max(1e-3 * abs(then[key]), 1e-5)
    if key.startswith(("capital.", "bridge.")):
        error = re.sub(r"\.((?:el|var|es)(?:_change)?)(?=$|\.0\.)", r".\1_se", key)
        if re.search(r"_se($|\.)", key):  # an error is itself noisy, and may well shrink
            return not then[key] / 4 - margin <= now[key] <= 2 * then[key] + margin
        if error != key and error in then:
            margin = max(margin, 4 * math.hypot(then[error], now[error]))
        elif key.endswith((".el", ".sd")):  # simulated, without an error of their own
            margin = 4 * then[key] * then["capital.el_se"] / then["capital.el"]
    return abs(now[key] - then[key]) > margin


@pytest.fixture
def stored(tmp_path):
    zipfile.ZipFile(RELEASE / "result.zip").extractall(tmp_path / "stored")
    return obligor.open_result(tmp_path / "stored")


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    shutil.copytree(RELEASE / "inputs", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def test_every_flag_study_key_and_argument_remains():
    then, now = recorded("interface.json"), runpy.run_path(str(HERE / "interface.py"))
    flags, keys, arguments = now["flags"](), now["study_keys"](), now["positional_arguments"]()
    for command, old in then["flags"].items():
        assert set(old) <= set(flags[command]), command
    for model, old in then["study"].items():
        assert {key: keys[model][key] for key in old} == old, model
    for name, old in then["python"].items():
        assert arguments[name][: len(old)] == old, name


def test_the_stored_result_opens_whole(stored):
    assert len(stored.summary) == 11
    for section, summary in stored.summary.items():
        dataset = stored[section].load()
        assert dataset.attrs["summary"] == summary
        assert all(array.notnull().any() for array in dataset.data_vars.values() if array.ndim > 1), section
    assert stored["capital"]["loss"].size == stored.summary["capital"]["scenarios"]


@pytest.mark.slow
@pytest.mark.usefixtures("inputs")
def test_the_commands_keep_their_json_keys(cli):
    for command, old in recorded("json_keys.json").items():
        found = cli(*command.split(), "--json").json
        kept = {key for key in old if not key.endswith(".reason")}  # given only where a test cannot be run
        assert kept <= {*found, *flatten(found)}, command
        assert isinstance(found["warnings"], list), command


@pytest.mark.slow
@pytest.mark.usefixtures("inputs", "prefect_server")
def test_the_program_and_its_study_give_the_same_figures(stored, capsys):
    runpy.run_path(str(RELEASE / "program.py"))
    found = json.loads(capsys.readouterr().out)
    figures = recorded("figures.json")
    figures["poisson"][1] = 130  # the cohorts' VaR, by that same correction
    for name, old in figures.items():
        near = {"rel": 0.05, "abs": 0.01 * max(old)} if name.startswith("simulated") else {"rel": 1e-4}
        assert found[name] == pytest.approx(old, **near), name

    fresh = obligor.open_result("out")
    assert set(flatten(stored.summary)) <= set(flatten(fresh.summary))
    # A backfill exports these figures, and capital's EL in any case.
    assert set(stored.manifest.headlines) - {"capital.el"} <= set(fresh.manifest.headlines)
    then, now = metrics(stored.summary), metrics(fresh.summary)
    corrected = tuple(start for starts in CORRECTED.values() for start in starts)
    kept = {key: value for key, value in then.items() if not key.startswith(corrected)}
    assert not {key: (then[key], now[key]) for key in kept if has_moved(key, then, now)}
    for section in stored.summary:
        assert set(stored[section].variables) <= set(fresh[section].variables), section
    for table in Path(stored.location).glob("*.csv"):
        old, new = (
            pl.read_csv(folder / table.name, n_rows=0).columns for folder in (table.parent, Path("out"))
        )
        assert new[: len(old)] == old, table.name
