"""A recovery model of format version 1, which every later release must open and update.

Never write `format_1` again. It holds two loans from loan files read at 90 days and three from a table,
all invented, fitted with `OPTIONS`.
"""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest

import obligor
from obligor.lib.recovery.workouts.stored import read_stored
from obligor.lib.recovery.workouts.trajectories import COLUMNS, Workouts
from obligor.schemas.settings.recovery import RecoverySettings

FORMAT_1 = Path(__file__).parent / "format_1"
OPTIONS = {"steps": 4, "prior": "uniform", "discount_rate": 0.1, "by": "segment"}
STORED = [
    ("007", 24240, 24240, "workout", 6, True, 1000, 1000, None, "Retail", [2, 6], [0.25, 0.75]),
    ("B", 24241, 24241, "workout", 10, False, 500, 500, None, "Retail", [], []),
    ("C", 24245, 24245, "workout", 6, False, 200, 200, None, "Société", [6], [0.25]),
    ("F10Q10000001", 24123, 24120, "workout", 5, True, 1e5, 1e5, 700, None, [5], [0.6]),
    ("F10Q10000002", 24123, 24120, "cured", 2, True, 1e5, 1e5, 700, None, [2], [1.0]),
]


def test_the_workouts_and_settings_are_read_back():
    workouts, settings = read_stored(FORMAT_1, RecoverySettings())
    assert workouts.frame.rows() == STORED and workouts.default_days == 90
    assert settings == RecoverySettings(**OPTIONS)


def test_it_gives_the_figures_that_it_was_stored_with(cli):
    then, now = (
        obligor.open_result(FORMAT_1).summary["recovery"],
        cli("recovery", "--update", FORMAT_1, "--json").json,
    )
    for name in ("median_months", "mean_recovery", "mean_lgd", "workouts", "censored", "cures_left_out"):
        assert now[name] == pytest.approx(then[name])


def test_an_update_equals_a_fit_on_all(cli, tmp_path):
    (tmp_path / "new.csv").write_text(
        "loan,default_date,ead,date,amount,close_date,segment\n"
        "B,2020-02-01,500,2021-03-05,400,2021-03-31,Retail\n"
        "D,2021-01-10,100,,,,Retail\n"
    )
    new = [
        ("B", 24241, 24241, "workout", 13, True, 500, 500, None, "Retail", [13], [0.8]),
        ("D", 24252, 24252, "workout", 2, False, 100, 100, None, "Retail", [], []),
    ]
    rows = [row for row in STORED if row[0] != "B"] + new
    whole = obligor.fit_recovery(Workouts(pl.DataFrame(rows, COLUMNS, orient="row")), **OPTIONS).predict()
    answer = cli("recovery", "new.csv", "--update", FORMAT_1, "--json").json
    assert (answer["workouts"], answer["censored"]) == (5, 2)
    assert (answer["mean_months"], answer["mean_lgd"]) == pytest.approx((whole.mean_months, whole.mean_lgd))


@pytest.mark.parametrize("part", ["settings", "workout_months", "step_rates/c", "workout_ead/c"])
def test_a_damaged_model_is_refused(cli, tmp_path, part):
    group = shutil.copytree(FORMAT_1, tmp_path / "model") / "result.zarr" / "recovery"
    if part == "settings":
        described = json.loads((group / "zarr.json").read_text())
        described["attributes"]["settings"] = '{"steps": 0}'
        (group / "zarr.json").write_text(json.dumps(described))
    else:
        shutil.rmtree(group / part)
    assert "is damaged" in " ".join(cli("recovery", "--update", "model", expect=2).err.split())
